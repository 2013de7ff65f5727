//! A user object's data as bytes: reading, writing, inserting and cutting.

use core::ops::Range;

use osd_protocol::attribute::{self, user};
use osd_protocol::cdb::Action;
use osd_protocol::listing::{MAP_ALL, MAP_DATA, MAP_HOLE, MapEntry};
use osd_protocol::segments::Segments;
use osd_protocol::{Cause, FIRST_ID, ObjectId, ObjectKind, Writer};
use osd_store::{Placement, Region};
use zerocopy::IntoBytes;

use crate::catalog::versions::next_version;
use crate::catalog::{Catalog, Object, Time};
use crate::command::Command;
use crate::effects::Effects;
use crate::functions::{Change, Encoded, Runner, apply_edit, chunk_from};
use crate::limits::MAX_SCATTERED;
use crate::objects::{change_encoded, create_requested, set_length, write_bytes};
use crate::refusal::{Result, ensure, unsupported_option};
use crate::security::Rights;

/// How many runs READ MAP counts behind a full reply.
const MAP_LOOKAHEAD: u32 = 4096;
/// A read is scattered if it takes at least so many runs of blocks, of fewer bytes than this each.
const SCATTERED_RUNS: usize = 4;
const SCATTERED_RUN: usize = 64 << 10;

fn addressed_object(catalog: &mut Catalog<'_, '_>, command: &Command<'_>) -> Result<Object> {
    catalog.expect(ObjectKind::User, command.id)
}

fn changed_object(catalog: &mut Catalog<'_, '_>, command: &Command<'_>) -> Result<Object> {
    let object = addressed_object(catalog, command)?;
    ensure(!object.id.in_function_partition(), Cause::FunctionImmutable)?;
    Ok(object)
}

/// Returns why it moved less than was asked, if it did.
pub fn read(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    runner: &mut Runner<'_>,
    effects: &mut Effects,
    reply: &mut Writer<'_>,
) -> Result<Option<Cause>> {
    let segments = command.read_segments()?;
    let object = addressed_object(catalog, command)?;
    effects.data_accessed = Some((object.kind, object.id));
    let filters = catalog.chain(object.id, Some(&object))?.filters;
    if !filters.is_empty() {
        return runner.read_filtered(catalog, &object, &filters, segments, reply);
    }
    let start = segments.clone().next().map_or(command.start(), |(offset, _)| offset);
    ensure(start <= object.header.length, Cause::StartBeyondEnd)?;
    if object.header.encoded {
        return runner.read_encoded(catalog, &object, segments, reply);
    }
    let is_one_range = segments.clone().nth(1).is_none();
    let is_short = read_plain(catalog, &object, segments, reply)?;
    if is_one_range {
        note_if_scattered(catalog, object.id);
    }
    Ok(is_short.then_some(Cause::ReadPastEnd))
}

/// Remembers an object whose neighbouring bytes have just been found far apart.
fn note_if_scattered(catalog: &mut Catalog<'_, '_>, id: ObjectId) {
    let (runs, bytes) = catalog.store.planned_reads();
    if runs >= SCATTERED_RUNS && bytes / runs < SCATTERED_RUN {
        let known = &mut catalog.store.shared().scattered;
        if known.len() < MAX_SCATTERED && !known.contains(&id) {
            known.push(id);
        }
    }
}

/// Returns whether the object's end cut it short.
fn read_plain(
    catalog: &mut Catalog<'_, '_>,
    object: &Object,
    segments: Segments<'_>,
    reply: &mut Writer<'_>,
) -> Result<bool> {
    for (offset, length) in segments {
        let present = length.min(object.header.length.saturating_sub(offset));
        catalog.store.read_reply(object.data_at(offset), 1, reply, present as usize)?;
        if present < length {
            return Ok(true);
        }
    }
    Ok(false)
}

/// WRITE and APPEND. Returns where an APPEND started.
pub fn write(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    runner: &mut Runner<'_>,
) -> Result<u64> {
    let object = changed_object(catalog, command)?;
    let appends = command.action == Action::Append;
    let start = if appends { object.header.length } else { command.start() };
    let (segments, data) = command.write_segments(start)?;
    let edit = runner.encode_change(
        catalog,
        object.id,
        Some(&object),
        Change::Write(segments.clone(), data),
    )?;
    write_segments(
        catalog,
        command,
        object,
        segments,
        data,
        edit.as_deref(),
        object.header.informed_size,
    )?;
    Ok(if appends { start } else { 0 })
}

/// Unless it is informed otherwise, the object is taken to be complete. Reserving more for each
/// of many small objects would scatter them over the medium.
pub fn create_and_write(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    rights: Rights,
    runner: &mut Runner<'_>,
) -> Result<ObjectId> {
    let (segments, data) = command.write_segments(command.start())?;
    catalog.admit(data.len() as u64)?;
    let edit =
        runner.encode_change(catalog, command.id, None, Change::Write(segments.clone(), data))?;
    ensure(command.id.partition >= FIRST_ID, Cause::ReservedPartitionId)?;
    let object = create_requested(catalog, rights, ObjectKind::User, command.id)?;
    write_segments(catalog, command, object, segments, data, edit.as_deref(), data.len() as u64)?;
    Ok(object.id)
}

fn write_segments(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    mut object: Object,
    segments: Segments<'_>,
    mut data: &[u8],
    edit: Option<&Encoded>,
    informed_size: u64,
) -> Result<()> {
    let (fork, size) = (object.data(), object.header.length);
    let (mut end, mut highest) = (size, 0);
    for (offset, length) in segments.clone() {
        end = end.max(offset + length);
        if offset < size {
            let region = Region::records(fork, offset, offset + length - 1);
            highest = highest.max(catalog.highest_version(region)?);
        }
    }
    let version = next_version(highest)?;
    object.admit_length(end)?;
    catalog.admit(if highest == 0 { data.len() as u64 } else { 0 })?;

    // An informed size that rides on this command is set after it, yet is meant for it.
    let riding = command.sets().find(|(id, _)| *id == user::INFORMED_SIZE);
    let informed_size =
        riding.and_then(|(_, value)| attribute::number(value)).unwrap_or(informed_size);
    let grows = !data.is_empty() && (highest == 0 || end > size);
    let placement =
        if grows { Placement::Growing { size, informed_size } } else { Placement::Anywhere };
    if let Some(edit) = edit {
        apply_edit(catalog, &mut object, edit, placement)?;
    } else {
        let segments = segments.map(|(offset, length)| {
            (offset, data.split_off(..length as usize).unwrap_or_default())
        });
        catalog.store.write_segments(fork, version, segments, placement)?;
    }
    object.header.length = end;
    object.header.closed &= !grows;
    catalog.touch(&mut object, Time::DataModified)
}

pub fn insert(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    runner: &mut Runner<'_>,
) -> Result<()> {
    let (start, count) = (command.start(), command.length());
    let data = command.data(count)?;
    let mut object = changed_object(catalog, command)?;
    ensure(start <= object.header.length, Cause::StartBeyondEnd)?;
    let length = object.header.length.checked_add(count).ok_or(Cause::RangeOverflow)?;
    object.admit_length(length)?;
    catalog.admit(count)?;
    if count > 0 && !change_encoded(catalog, runner, &mut object, Change::Insert(start, data))? {
        catalog.store.open_gap(object.data_at(start), count)?;
        write_bytes(catalog, object.data(), start, 1, data, Placement::Anywhere)?;
    }
    object.header.length = length;
    catalog.touch(&mut object, Time::DataModified)
}

pub fn punch(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    runner: &mut Runner<'_>,
) -> Result<()> {
    let (start, count) = (command.start(), command.length());
    let mut object = changed_object(catalog, command)?;
    let behind = object.header.length.checked_sub(start).ok_or(Cause::StartBeyondEnd)?;
    start.checked_add(count).ok_or(Cause::RangeOverflow)?;
    if count >= behind {
        return set_length(catalog, runner, &mut object, start);
    }
    if count > 0
        && !change_encoded(catalog, runner, &mut object, Change::Cut(start..start + count))?
    {
        catalog.store.close_gap(object.data_at(start), count)?;
    }
    object.header.length -= count;
    catalog.touch(&mut object, Time::DataModified)
}

pub fn clear(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    runner: &mut Runner<'_>,
) -> Result<()> {
    let (start, count) = (command.start(), command.length());
    let mut object = changed_object(catalog, command)?;
    let end = start.checked_add(count).ok_or(Cause::RangeOverflow)?;
    if count > 0 {
        object.admit_length(end)?;
        if !change_encoded(catalog, runner, &mut object, Change::Clear(start..end))? {
            catalog.store.erase(Region::records(object.data(), start, end - 1))?;
        }
        object.header.length = object.header.length.max(end);
    }
    catalog.touch(&mut object, Time::DataModified)
}

/// The first stored bytes from `at` on, before the object's end.
fn next_data(
    catalog: &mut Catalog<'_, '_>,
    object: &Object,
    at: u64,
) -> Result<Option<Range<u64>>> {
    let (fork, end) = (object.data(), object.header.length);
    let found = match object.header.encoded {
        true => chunk_from(catalog, fork, at)?.map(|chunk| chunk.range),
        false => catalog
            .store
            .first_run(Region::records(fork, at, end - 1))?
            .map(|run| run.first..run.last + 1),
    };
    Ok(found.map(|data| data.start.max(at)..data.end.min(end)).filter(|data| !data.is_empty()))
}

pub fn read_map(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    reply: &mut Writer<'_>,
) -> Result<()> {
    let wanted = (command.cdb.extension() >> 16) as u16;
    ensure(matches!(wanted, MAP_ALL | MAP_DATA | MAP_HOLE), unsupported_option(48))?;
    let object = addressed_object(catalog, command)?;
    let (end, mut at) = (object.header.length, command.start());
    ensure(at <= end, Cause::StartBeyondEnd)?;

    reply.zeros(8);
    let (mut entries, mut lookahead) = (0u64, MAP_LOOKAHEAD);
    while at < end && lookahead > 0 {
        let mut next = next_data(catalog, &object, at)?;
        let (start, kind) = (
            at,
            if next.as_ref().is_some_and(|data| data.start == at) { MAP_DATA } else { MAP_HOLE },
        );
        if kind == MAP_HOLE {
            at = next.take().map_or(end, |data| data.start);
        }
        while let Some(data) = next.filter(|data| data.start == at) {
            at = data.end;
            next = next_data(catalog, &object, at)?;
        }
        if wanted == MAP_ALL || wanted == kind {
            lookahead -= u32::from(reply.room() == 0);
            entries += put_map_entries(reply, kind, start..at);
        }
    }
    reply.patch(0, &(entries * size_of::<MapEntry>() as u64).to_be_bytes());
    Ok(())
}

/// Appends the entries for a stretch as far as they fit, and returns how many it takes.
fn put_map_entries(reply: &mut Writer<'_>, kind: u16, stretch: Range<u64>) -> u64 {
    const LONGEST: u64 = u32::MAX as u64;
    let count = (stretch.end - stretch.start).div_ceil(LONGEST);
    let fitting = reply.room().div_ceil(size_of::<MapEntry>()) as u64;
    for offset in (0..count.min(fitting)).map(|index| stretch.start + index * LONGEST) {
        let length = (stretch.end - offset).min(LONGEST) as u32;
        let entry = MapEntry {
            reserved: 0.into(),
            kind: kind.into(),
            length: length.into(),
            offset: offset.into(),
        };
        reply.put(entry.as_bytes());
    }
    count
}
