//! Reading and writing many ranges of an object with few commands.

use std::borrow::Cow;
use std::ops::Range;

use osd_protocol::cdb::Action;
use osd_protocol::continuation::{self, SCATTER_GATHER};
use osd_protocol::segments::{COUNT_LENGTH, Distribution, ENTRY_LENGTH, entry};

use crate::command::Command;
use crate::error::must_fit;
use crate::objects::continuation;
use crate::{Cause, Error, ObjectId, Osd, Result, Sense};

/// How a list of ranges is put to the device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Form {
    /// The most compact of the next three, after joining ranges that touch.
    #[default]
    Auto,
    /// A command for each range.
    Contiguous,
    /// A stride and a length. The ranges must ascend at one distance and have one length, though
    /// the last may be shorter.
    Strided,
    /// A list of offsets and lengths.
    List,
    /// That list in OSD-2's own scatter/gather continuation.
    Continuation,
}

impl Form {
    /// The bytes of the header: in all, and for each range.
    fn cost(self) -> (usize, usize) {
        match self {
            Self::Contiguous => (0, 0),
            Self::Strided => (ENTRY_LENGTH, 0),
            Self::Auto | Self::List => (COUNT_LENGTH, ENTRY_LENGTH),
            Self::Continuation => {
                (continuation::HEADER_LENGTH + continuation::DESCRIPTOR_HEADER_LENGTH, ENTRY_LENGTH)
            }
        }
    }

    fn most_compact(ranges: &[Range<u64>]) -> Self {
        match ranges {
            [] | [_] => Self::Contiguous,
            _ if stride(ranges).is_some() => Self::Strided,
            _ => Self::List,
        }
    }
}

impl Osd {
    /// Reads `ranges`, in their order, into `buffer`, which is as long as all of them. Returns the
    /// number of bytes: reading stops at the first byte past the end of the object. One command
    /// does it all unless the ranges pass its limits.
    pub fn read_ranges(
        &mut self,
        id: ObjectId,
        ranges: &[Range<u64>],
        buffer: &mut [u8],
        form: Form,
    ) -> Result<usize> {
        let (mut ranges, mut form, mut done, mut stalled) = (Cow::from(ranges), form, 0, None);
        loop {
            let (length, unfinished) =
                self.read_some_ranges(id, &ranges, &mut buffer[done..], form)?;
            done += length;
            if !unfinished {
                return Ok(done);
            }
            self.wait_for_filters(length, &mut stalled)?;
            let mut passed = length as u64;
            ranges.to_mut().retain_mut(|range| {
                let step = passed.min(range.end - range.start);
                (range.start, passed) = (range.start + step, passed - step);
                !range.is_empty()
            });
            // What is left of a stride is none.
            form = Form::Auto;
        }
    }

    /// Also returns whether it stopped because filters paused.
    fn read_some_ranges(
        &mut self,
        id: ObjectId,
        ranges: &[Range<u64>],
        buffer: &mut [u8],
        form: Form,
    ) -> Result<(usize, bool)> {
        let mut plan = Plan::new(self, Action::Read, id, ranges, buffer.len(), form)?;
        loop {
            let part = plan.next_part();
            let target = &mut buffer[part.data.clone()];
            let (length, unfinished) =
                match self.run(part.command(Action::Read, id).receiving(target)) {
                    // Only some forms have a starting address, and the result must not depend on that.
                    Err(error) if error.cause() == Some(Cause::StartBeyondEnd) => (0, false),
                    reply => reply.map(|reply| (reply.length, reply.unfinished))?,
                };
            if part.last || length < part.data.len() {
                return Ok((part.data.start + length, unfinished));
            }
        }
    }

    /// Writes `data`, which is as long as all `ranges`, to them in their order; where they overlap
    /// the later one wins. It is one atomic command unless the ranges pass its limits.
    pub fn write_ranges(
        &mut self,
        id: ObjectId,
        ranges: &[Range<u64>],
        data: &[u8],
        form: Form,
    ) -> Result<()> {
        self.scatter(Action::Write, id, ranges, data, form).map(drop)
    }

    /// As [`Self::write_ranges`], creating the object first. With object 0, the device chooses
    /// the ID.
    pub fn create_and_write_ranges(
        &mut self,
        requested: ObjectId,
        ranges: &[Range<u64>],
        data: &[u8],
        form: Form,
    ) -> Result<ObjectId> {
        self.scatter(Action::CreateAndWrite, requested, ranges, data, form)
    }

    /// As [`Self::write_ranges`], with offsets that count from the end of the object. Returns
    /// where that was. This is never split, and has no [`Form::Continuation`].
    pub fn append_ranges(
        &mut self,
        id: ObjectId,
        ranges: &[Range<u64>],
        data: &[u8],
        form: Form,
    ) -> Result<u64> {
        // APPEND has no starting address, so only a list can leave a gap at the front.
        let gap = ranges.first().is_some_and(|first| first.start > 0);
        let form = match form {
            Form::Auto if gap => Form::List,
            Form::Contiguous | Form::Strided if gap => {
                return Err(Error::Invalid("in this form an append's first range must start at 0"));
            }
            form => form,
        };
        let mut plan = Plan::new(self, Action::Append, id, ranges, data.len(), form)?;
        let part = plan.next_part();
        must_fit("an append", data.len(), part.data.len())?;
        self.run_append(part.sending(Action::Append, id, data))
    }

    fn scatter(
        &mut self,
        mut action: Action,
        mut id: ObjectId,
        ranges: &[Range<u64>],
        data: &[u8],
        form: Form,
    ) -> Result<ObjectId> {
        let mut plan = Plan::new(self, action, id, ranges, data.len(), form)?;
        loop {
            let part = plan.next_part();
            let command = part.sending(action, id, data);
            match action {
                Action::CreateAndWrite => id = self.run_creation(command)?,
                _ => self.perform(command)?,
            }
            if part.last {
                return Ok(id);
            }
            action = Action::Write;
            plan.action = action;
        }
    }
}

/// Deals checked ranges out to commands.
struct Plan<'a> {
    action: Action,
    ranges: Cow<'a, [Range<u64>]>,
    /// Never `Auto`.
    form: Form,
    /// Whether a part may take a more compact form than the whole.
    automatic: bool,
    max_segments: usize,
    max_data: usize,
    room_out: usize,
    /// The ranges that are dealt out, the bytes of the next that are, and the bytes in all.
    next: usize,
    begun: u64,
    done: usize,
}

/// One command's share of the ranges.
struct Part {
    form: Form,
    start: u64,
    header: Vec<u8>,
    data: Range<usize>,
    last: bool,
}

impl<'a> Plan<'a> {
    fn new(
        osd: &Osd,
        action: Action,
        id: ObjectId,
        ranges: &'a [Range<u64>],
        length: usize,
        form: Form,
    ) -> Result<Self> {
        let refuse = |cause| Err(Sense::new(cause).about(id).into());
        if ranges.iter().any(Range::is_empty) {
            return refuse(Cause::EmptySegment);
        }
        if ranges.iter().map(|range| u128::from(size(range))).sum::<u128>() != length as u128 {
            return refuse(Cause::SegmentDataMismatch);
        }
        if form == Form::Strided && !ranges.is_empty() && stride(ranges).is_none() {
            return Err(Error::Invalid("the ranges do not have one stride and one length"));
        }
        let automatic = form == Form::Auto;
        let ranges = if automatic { joined(ranges) } else { Cow::Borrowed(ranges) };
        let form = if automatic { Form::most_compact(&ranges) } else { form };
        let limits = osd.limits();
        let room_in = if action == Action::Read { osd.room_in() } else { usize::MAX };
        Ok(Self {
            action,
            ranges,
            form,
            automatic,
            max_segments: if form == Form::Contiguous { 1 } else { limits.max_segments },
            max_data: limits.max_data.min(room_in),
            room_out: osd.room_out(),
            next: 0,
            begun: 0,
            done: 0,
        })
    }

    /// The most data that fits beside a header for `count` ranges.
    fn room(&self, count: usize) -> usize {
        let (fixed, each) = self.form.cost();
        match self.room_out.checked_sub(fixed + each * count) {
            None => 0,
            Some(_) if self.action == Action::Read => self.max_data,
            Some(left) => left.min(self.max_data),
        }
    }

    fn next_part(&mut self) -> Part {
        let rest = &self.ranges[self.next..];
        let (mut count, mut bytes) = (0, 0);
        while self.begun == 0
            && count < rest.len().min(self.max_segments)
            && bytes + size(&rest[count]) <= self.room(count + 1) as u64
        {
            bytes += size(&rest[count]);
            count += 1;
        }
        let piece;
        let ranges = match rest.first() {
            // A range that no command can hold goes by itself, piece by piece.
            Some(range) if count == 0 => {
                let start = range.start + self.begun;
                bytes = (range.end - start).min(self.room(1).max(1) as u64);
                piece = start..start + bytes;
                (count, self.begun) =
                    if piece.end == range.end { (1, 0) } else { (0, self.begun + bytes) };
                std::slice::from_ref(&piece)
            }
            _ => &rest[..count],
        };
        let compact = self.automatic || ranges.is_empty();
        let form = if compact { Form::most_compact(ranges) } else { self.form };
        let (start, header) = encode(form, self.action, ranges);
        let data = self.done..self.done + bytes as usize;
        self.next += count;
        self.done = data.end;
        Part { form, start, header, data, last: self.next == self.ranges.len() }
    }
}

impl Part {
    fn command(&self, action: Action, id: ObjectId) -> Command<'_> {
        let mut command = Command::new(action, id).start(self.start);
        let distribution = match self.form {
            Form::Continuation => return command.parameters(&self.header),
            Form::Contiguous => Distribution::Contiguous,
            Form::Strided => Distribution::Strided,
            Form::Auto | Form::List => Distribution::List,
        };
        command.cdb.options |= distribution as u8;
        Command { prefix: &self.header, ..command }
    }

    fn sending<'a>(&'a self, action: Action, id: ObjectId, data: &'a [u8]) -> Command<'a> {
        // A write's length counts the header of a distribution, but not a continuation.
        let counted = if self.form == Form::Continuation { 0 } else { self.header.len() };
        let command = self.command(action, id).sending(&data[self.data.clone()]);
        command.length((counted + self.data.len()) as u64).last(self.last)
    }
}

/// The starting address and the header.
fn encode(form: Form, action: Action, ranges: &[Range<u64>]) -> (u64, Vec<u8>) {
    let first = ranges.first().unwrap_or(&(0..0));
    let entries = ranges.iter().flat_map(|range| entry(range.start, size(range)));
    match form {
        Form::Contiguous => (first.start, Vec::new()),
        Form::Strided => {
            let stride = ranges.get(1).map_or(size(first), |second| second.start - first.start);
            (first.start, entry(stride, size(first)).to_vec())
        }
        Form::Auto | Form::List => {
            (0, (ranges.len() as u64).to_be_bytes().into_iter().chain(entries).collect())
        }
        Form::Continuation => {
            (0, continuation(action, SCATTER_GATHER, &[entries.collect::<Vec<_>>()]))
        }
    }
}

fn size(range: &Range<u64>) -> u64 {
    range.end - range.start
}

/// The distance between the ranges, if the strided form can express them.
fn stride(ranges: &[Range<u64>]) -> Option<u64> {
    let (last, others) = ranges.split_last()?;
    let Some(first) = others.first() else { return Some(size(last)) };
    let stride = ranges[1].start.checked_sub(first.start)?;
    let regular = size(last) <= size(first)
        && others.iter().all(|range| size(range) == size(first))
        && ranges.windows(2).all(|pair| pair[1].start.checked_sub(pair[0].start) == Some(stride));
    regular.then_some(stride)
}

fn joined(ranges: &[Range<u64>]) -> Cow<'_, [Range<u64>]> {
    let touch = |left: &Range<u64>, right: &Range<u64>| left.end == right.start;
    if !ranges.windows(2).any(|pair| touch(&pair[0], &pair[1])) {
        return Cow::Borrowed(ranges);
    }
    ranges.chunk_by(touch).map(|run| run[0].start..run[run.len() - 1].end).collect()
}
