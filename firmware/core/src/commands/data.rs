//! A user object's data as bytes: reading, writing, inserting and cutting.

use osd_protocol::attribute::{self, user};
use osd_protocol::cdb::Action;
use osd_protocol::listing::{MAP_ALL, MAP_DATA, MAP_HOLE, MapEntry};
use osd_protocol::segments::Segments;
use osd_protocol::{Cause, ObjectKind, Writer};
use osd_store::{ForkId, Medium, Placement, Region, Run};
use zerocopy::IntoBytes;

use super::versions::next_version;
use crate::catalog::{Object, Time};
use crate::refusal::{Result, ensure, unsupported_option};
use crate::task::Task;

/// How many runs READ MAP counts behind a full reply.
const MAP_LOOKAHEAD: u32 = 4096;

impl<M: Medium> Task<'_, '_, M> {
    fn addressed_object(&mut self) -> Result<Object> {
        self.catalog.expect(ObjectKind::User, self.command.id)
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
        let end = object.header.length;
        let start = segments.clone().next().map_or(self.command.start(), |(offset, _)| offset);
        ensure(start <= end, Cause::StartBeyondEnd)?;
        for (offset, length) in segments {
            let present = length.min(end.saturating_sub(offset));
            self.catalog.store.read(object.data_at(offset), 1, reply.advance(present as usize))?;
            if present < length {
                self.short_read = Some(reply.position() as u64);
                break;
            }
        }
        self.afterwards.data_accessed = Some((object.kind, object.id));
        Ok(())
    }

    /// WRITE and APPEND.
    pub fn write(&mut self) -> Result<()> {
        let object = self.addressed_object()?;
        let mut start = self.command.start();
        if self.command.action == Action::Append {
            (start, self.append_address) = (object.header.length, object.header.length);
        }
        let (segments, data) = self.command.write_segments(start)?;
        self.write_segments(object, segments, data, object.header.informed_size)
    }

    /// Unless it is informed otherwise, the object is taken to be complete. Reserving more for each
    /// of many small objects would scatter them over the medium.
    pub fn create_and_write(&mut self) -> Result<()> {
        let (segments, data) = self.command.write_segments(self.command.start())?;
        self.admit(data.len() as u64)?;
        let object = self.create_requested(ObjectKind::User)?;
        self.write_segments(object, segments, data, data.len() as u64)
    }

    fn write_segments(
        &mut self,
        mut object: Object,
        segments: Segments<'_>,
        mut data: &[u8],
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
        for (offset, length) in segments {
            let segment;
            (segment, data) = data.split_at(length as usize);
            self.write_bytes(fork, offset, version, segment, placement)?;
        }
        object.header.length = end;
        object.header.closed &= !grows;
        self.touch(&mut object, Time::DataModified)
    }

    pub fn insert(&mut self) -> Result<()> {
        let (start, count) = (self.command.start(), self.command.length());
        let data = self.command.data(count)?;
        let mut object = self.addressed_object()?;
        ensure(start <= object.header.length, Cause::StartBeyondEnd)?;
        let length = object.header.length.checked_add(count).ok_or(Cause::RangeOverflow)?;
        object.admit_length(length)?;
        self.admit(count)?;
        if count > 0 {
            self.catalog.store.open_gap(object.data_at(start), count)?;
            self.write_bytes(object.data(), start, 1, data, Placement::Anywhere)?;
        }
        object.header.length = length;
        self.touch(&mut object, Time::DataModified)
    }

    pub fn punch(&mut self) -> Result<()> {
        let (start, count) = (self.command.start(), self.command.length());
        let mut object = self.addressed_object()?;
        let behind = object.header.length.checked_sub(start).ok_or(Cause::StartBeyondEnd)?;
        start.checked_add(count).ok_or(Cause::RangeOverflow)?;
        if count >= behind {
            return self.set_length(&mut object, start);
        }
        self.catalog.store.close_gap(object.data_at(start), count)?;
        object.header.length -= count;
        self.touch(&mut object, Time::DataModified)
    }

    pub fn clear(&mut self) -> Result<()> {
        let (start, count) = (self.command.start(), self.command.length());
        let mut object = self.addressed_object()?;
        let end = start.checked_add(count).ok_or(Cause::RangeOverflow)?;
        if count > 0 {
            object.admit_length(end)?;
            self.catalog.store.erase(Region::records(object.data(), start, end - 1))?;
            object.header.length = object.header.length.max(end);
        }
        self.touch(&mut object, Time::DataModified)
    }

    /// Truncates, or extends with a hole.
    pub fn set_length(&mut self, object: &mut Object, length: u64) -> Result<()> {
        object.admit_length(length)?;
        if length < object.header.length {
            self.catalog.store.erase(Region::records(object.data(), length, u64::MAX))?;
        }
        object.header.length = length;
        self.touch(object, Time::DataModified)
    }

    pub fn read_map(&mut self, reply: &mut Writer<'_>) -> Result<()> {
        let wanted = (self.command.cdb.extension.get() >> 16) as u16;
        ensure(matches!(wanted, MAP_ALL | MAP_DATA | MAP_HOLE), unsupported_option(48))?;
        let object = self.addressed_object()?;
        let (fork, end, mut at) = (object.data(), object.header.length, self.command.start());
        ensure(at <= end, Cause::StartBeyondEnd)?;

        reply.zeros(8);
        let (mut entries, mut lookahead) = (0u64, MAP_LOOKAHEAD);
        while at < end && lookahead > 0 {
            let mut next = self.catalog.store.first_run(Region::records(fork, at, end - 1))?;
            let (start, kind) =
                (at, if next.is_some_and(|run| run.first == at) { MAP_DATA } else { MAP_HOLE });
            if kind == MAP_HOLE {
                at = next.map_or(end, |run| run.first);
            }
            while let Some(run) = next.filter(|run| kind == MAP_DATA && run.first == at) {
                at = run.last + 1;
                next = self.catalog.store.first_run(Region::records(fork, at, end - 1))?;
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
fn put_map_entries(reply: &mut Writer<'_>, kind: u16, stretch: core::ops::Range<u64>) -> u64 {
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
