//! A user object's data as bytes: reading, writing, inserting and cutting.

use core::ops::Range;

use osd_protocol::attribute::{self, user};
use osd_protocol::cdb::Action;
use osd_protocol::listing::{MAP_ALL, MAP_DATA, MAP_HOLE, MapEntry};
use osd_protocol::segments::Segments;
use osd_protocol::{Cause, ObjectKind, Writer};
use osd_store::{ForkId, Medium, Placement, Region, Run};
use zerocopy::IntoBytes;

use super::versions::next_version;
use crate::catalog::{Object, Time};
use crate::functions::{Change, Encoded};
use crate::refusal::{Result, ensure, unsupported_option};
use crate::task::Task;

/// How many runs READ MAP counts behind a full reply.
const MAP_LOOKAHEAD: u32 = 4096;

impl<M: Medium> Task<'_, '_, M> {
    fn addressed_object(&mut self) -> Result<Object> {
        self.catalog.expect(ObjectKind::User, self.command.id)
    }

    fn changed_object(&mut self) -> Result<Object> {
        let object = self.addressed_object()?;
        ensure(!object.id.in_function_partition(), Cause::FunctionImmutable)?;
        Ok(object)
    }

    /// Makes a change of encoded data, and returns false if the data is plain.
    fn change_encoded(&mut self, object: &mut Object, change: Change<'_>) -> Result<bool> {
        let Some(edit) = self.encode_change(object.id, Some(object), change)? else {
            return Ok(false);
        };
        self.apply_edit(object, &edit, Placement::Anywhere).map(|()| true)
    }

    /// Writes one-byte records, which the caller has made sure do not overflow.
    pub fn write_bytes(
        &mut self,
        fork: ForkId,
        offset: u64,
        version: u64,
        data: &[u8],
        placement: Placement,
    ) -> Result<()> {
        let Some(extra) = (data.len() as u64).checked_sub(1) else { return Ok(()) };
        let run = Run { fork, first: offset, last: offset + extra, length: 1, version };
        Ok(self.catalog.store.write(run, data, placement)?)
    }

    pub fn read(&mut self, reply: &mut Writer<'_>) -> Result<()> {
        let segments = self.command.read_segments()?;
        let object = self.addressed_object()?;
        self.afterwards.data_accessed = Some((object.kind, object.id));
        let filters = self.catalog.chain(object.id, Some(&object))?.filters;
        if !filters.is_empty() {
            self.short_read = self.read_filtered(&object, &filters, segments, reply)?;
            return Ok(());
        }
        let start = segments.clone().next().map_or(self.command.start(), |(offset, _)| offset);
        ensure(start <= object.header.length, Cause::StartBeyondEnd)?;
        self.short_read = match object.header.encoded {
            true => self.read_encoded(&object, segments, reply)?,
            false => self.read_plain(&object, segments, reply)?.then_some(Cause::ReadPastEnd),
        };
        Ok(())
    }

    /// Returns whether the object's end cut it short.
    fn read_plain(
        &mut self,
        object: &Object,
        segments: Segments<'_>,
        reply: &mut Writer<'_>,
    ) -> Result<bool> {
        for (offset, length) in segments {
            let present = length.min(object.header.length.saturating_sub(offset));
            self.catalog.store.read(object.data_at(offset), 1, reply.advance(present as usize))?;
            if present < length {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// WRITE and APPEND.
    pub fn write(&mut self) -> Result<()> {
        let object = self.changed_object()?;
        let mut start = self.command.start();
        if self.command.action == Action::Append {
            (start, self.append_address) = (object.header.length, object.header.length);
        }
        let (segments, data) = self.command.write_segments(start)?;
        let edit =
            self.encode_change(object.id, Some(&object), Change::Write(segments.clone(), data))?;
        self.write_segments(object, segments, data, edit.as_deref(), object.header.informed_size)
    }

    /// Unless it is informed otherwise, the object is taken to be complete. Reserving more for each
    /// of many small objects would scatter them over the medium.
    pub fn create_and_write(&mut self) -> Result<()> {
        let (segments, data) = self.command.write_segments(self.command.start())?;
        self.admit(data.len() as u64)?;
        let edit =
            self.encode_change(self.command.id, None, Change::Write(segments.clone(), data))?;
        let object = self.create_requested(ObjectKind::User)?;
        self.write_segments(object, segments, data, edit.as_deref(), data.len() as u64)
    }

    fn write_segments(
        &mut self,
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
                highest = highest.max(self.catalog.highest_version(region)?);
            }
        }
        let version = next_version(highest)?;
        object.admit_length(end)?;
        self.admit(if highest == 0 { data.len() as u64 } else { 0 })?;

        // An informed size that rides on this command is set after it, yet is meant for it.
        let riding = self.command.sets().find(|(id, _)| *id == user::INFORMED_SIZE);
        let informed_size =
            riding.and_then(|(_, value)| attribute::number(value)).unwrap_or(informed_size);
        let grows = !data.is_empty() && (highest == 0 || end > size);
        let placement =
            if grows { Placement::Growing { size, informed_size } } else { Placement::Anywhere };
        if let Some(edit) = edit {
            self.apply_edit(&mut object, edit, placement)?;
        } else {
            let segments = segments.map(|(offset, length)| {
                (offset, data.split_off(..length as usize).unwrap_or_default())
            });
            self.catalog.store.write_segments(fork, version, segments, placement)?;
        }
        object.header.length = end;
        object.header.closed &= !grows;
        self.touch(&mut object, Time::DataModified)
    }

    pub fn insert(&mut self) -> Result<()> {
        let (start, count) = (self.command.start(), self.command.length());
        let data = self.command.data(count)?;
        let mut object = self.changed_object()?;
        ensure(start <= object.header.length, Cause::StartBeyondEnd)?;
        let length = object.header.length.checked_add(count).ok_or(Cause::RangeOverflow)?;
        object.admit_length(length)?;
        self.admit(count)?;
        if count > 0 && !self.change_encoded(&mut object, Change::Insert(start, data))? {
            self.catalog.store.open_gap(object.data_at(start), count)?;
            self.write_bytes(object.data(), start, 1, data, Placement::Anywhere)?;
        }
        object.header.length = length;
        self.touch(&mut object, Time::DataModified)
    }

    pub fn punch(&mut self) -> Result<()> {
        let (start, count) = (self.command.start(), self.command.length());
        let mut object = self.changed_object()?;
        let behind = object.header.length.checked_sub(start).ok_or(Cause::StartBeyondEnd)?;
        start.checked_add(count).ok_or(Cause::RangeOverflow)?;
        if count >= behind {
            return self.set_length(&mut object, start);
        }
        if count > 0 && !self.change_encoded(&mut object, Change::Cut(start..start + count))? {
            self.catalog.store.close_gap(object.data_at(start), count)?;
        }
        object.header.length -= count;
        self.touch(&mut object, Time::DataModified)
    }

    pub fn clear(&mut self) -> Result<()> {
        let (start, count) = (self.command.start(), self.command.length());
        let mut object = self.changed_object()?;
        let end = start.checked_add(count).ok_or(Cause::RangeOverflow)?;
        if count > 0 {
            object.admit_length(end)?;
            if !self.change_encoded(&mut object, Change::Clear(start..end))? {
                self.catalog.store.erase(Region::records(object.data(), start, end - 1))?;
            }
            object.header.length = object.header.length.max(end);
        }
        self.touch(&mut object, Time::DataModified)
    }

    /// Truncates, or extends with a hole.
    pub fn set_length(&mut self, object: &mut Object, length: u64) -> Result<()> {
        object.admit_length(length)?;
        if length < object.header.length
            && !self.change_encoded(object, Change::Clear(length..u64::MAX))?
        {
            self.catalog.store.erase(Region::records(object.data(), length, u64::MAX))?;
        }
        object.header.length = length;
        self.touch(object, Time::DataModified)
    }

    /// The first stored bytes from `at` on, before the object's end.
    fn next_data(&mut self, object: &Object, at: u64) -> Result<Option<Range<u64>>> {
        let (fork, end) = (object.data(), object.header.length);
        let found = match object.header.encoded {
            true => self.catalog.chunk_from(fork, at)?.map(|chunk| chunk.range),
            false => self
                .catalog
                .store
                .first_run(Region::records(fork, at, end - 1))?
                .map(|run| run.first..run.last + 1),
        };
        Ok(found.map(|data| data.start.max(at)..data.end.min(end)).filter(|data| !data.is_empty()))
    }

    pub fn read_map(&mut self, reply: &mut Writer<'_>) -> Result<()> {
        let wanted = (self.command.cdb.extension() >> 16) as u16;
        ensure(matches!(wanted, MAP_ALL | MAP_DATA | MAP_HOLE), unsupported_option(48))?;
        let object = self.addressed_object()?;
        let (end, mut at) = (object.header.length, self.command.start());
        ensure(at <= end, Cause::StartBeyondEnd)?;

        reply.zeros(8);
        let (mut entries, mut lookahead) = (0u64, MAP_LOOKAHEAD);
        while at < end && lookahead > 0 {
            let mut next = self.next_data(&object, at)?;
            let (start, kind) = (
                at,
                if next.as_ref().is_some_and(|data| data.start == at) {
                    MAP_DATA
                } else {
                    MAP_HOLE
                },
            );
            if kind == MAP_HOLE {
                at = next.take().map_or(end, |data| data.start);
            }
            while let Some(data) = next.filter(|data| data.start == at) {
                at = data.end;
                next = self.next_data(&object, at)?;
            }
            if wanted == MAP_ALL || wanted == kind {
                lookahead -= u32::from(reply.room() == 0);
                entries += put_map_entries(reply, kind, start..at);
            }
        }
        reply.patch(0, &(entries * size_of::<MapEntry>() as u64).to_be_bytes());
        Ok(())
    }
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
