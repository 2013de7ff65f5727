//! ASG records: read, write, reset, probe, and atomic batches.

use std::io;

use osd_protocol::cdb::Action;
use osd_protocol::record::{
    BatchItem, Condition, Level, Operation, Outcome, Probe, ProbeItem, Records, Run, Scope,
    Versioning,
};
use osd_protocol::vendor;

use crate::command::{Command, append};
use crate::error::must_fit;
use crate::paged::{NO_PROGRESS, advance};
use crate::vendor::{Message, UNKNOWN_ITEM, take_item};
use crate::{Cause, Error, ObjectId, Osd, Paged, Result};

/// The room that reads get at first. Over `/dev/sg` unused room costs as much as data.
const FIRST_ALLOCATION: usize = 64 << 10;

/// Reads, writes and resets in one container. They run in order, each seeing those before it,
/// and all take effect or none does.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    parameters: Vec<u8>,
    data: Vec<u8>,
    operations: usize,
    reads: bool,
    changes: bool,
}

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a read.
    pub fn read(&mut self, records: Records, condition: Condition) -> &mut Self {
        self.reads = true;
        self.push(&Operation::Read { records, condition, paged: false })
    }

    /// Adds a write, which divides `data` evenly among the records.
    pub fn write(&mut self, records: Records, versioning: Versioning, data: &[u8]) -> &mut Self {
        self.changes = true;
        self.data.extend_from_slice(data);
        self.push(&Operation::Write { records, versioning, length: data.len() as u64 })
    }

    /// Adds a reset.
    pub fn reset(&mut self, scope: Scope, condition: Condition) -> &mut Self {
        self.changes = true;
        self.push(&Operation::Reset { scope, condition })
    }

    /// Empties the batch, and keeps its memory for the next.
    pub fn clear(&mut self) {
        self.parameters.clear();
        self.data.clear();
        (self.operations, self.reads, self.changes) = (0, false, false);
    }

    fn push(&mut self, operation: &Operation) -> &mut Self {
        append(&mut self.parameters, vendor::MAX_MESSAGE, |out| vendor::put(out, operation));
        self.operations += 1;
        self
    }
}

/// What an operation did, and for a read what it found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer {
    /// The count, the version, and where UNTIL stopped.
    pub outcome: Outcome,
    /// The records that hold a version, with like neighbours joined.
    pub runs: Vec<Run>,
    /// Their bytes, back to back.
    pub data: Vec<u8>,
}

impl Answer {
    fn add(&mut self, run: Run, bytes: &[u8]) {
        self.data.extend_from_slice(bytes);
        match self.runs.last_mut() {
            Some(last)
                if last.last.checked_add(1) == Some(run.first)
                    && (last.length, last.version) == (run.length, run.version) =>
            {
                last.last = run.last;
            }
            _ => self.runs.push(run),
        }
    }
}

/// What a probe found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Probed {
    /// A container, object or fork.
    #[non_exhaustive]
    Entity {
        /// Its number.
        id: u64,
        /// The bytes of the medium that it takes.
        used: u64,
    },
    /// A run of records.
    Run(Run),
}

impl Osd {
    /// Runs a batch as one command, and returns an answer for each operation. When a condition
    /// fails, the sense's `detail` is the index of its operation.
    pub fn batch(&mut self, container: u64, batch: &Batch) -> Result<Vec<Answer>> {
        if batch.operations == 0 {
            return Ok(Vec::new());
        }
        must_fit("a batch's data", batch.data.len(), self.limits().max_data)?;
        must_fit("a batch", batch.parameters.len() + batch.data.len(), self.room_out())?;
        let for_reads = if batch.reads { FIRST_ALLOCATION } else { 0 };
        let first = batch.operations * BatchItem::MAX_SIZE + for_reads;
        self.with_growing_room(first, |osd, allocation| {
            let command = records_command(container, &batch.parameters, &batch.data, allocation);
            let mut reply = osd.run(Command { changes: batch.changes, ..command })?.data;
            let answers = (0..batch.operations).map(|_| {
                let mut answer = Answer::default();
                answer.outcome = take_answer(&mut reply, |run, bytes| {
                    answer.add(run, bytes);
                    Ok(())
                })?;
                Ok(answer)
            });
            answers.collect()
        })
    }

    /// Divides `data` evenly among the records. Only a write with [`Versioning::None`] is split,
    /// between records, if one command cannot hold it.
    pub fn write_records(
        &mut self,
        container: u64,
        records: Records,
        versioning: Versioning,
        data: &[u8],
    ) -> Result<Outcome> {
        let room = self.limits().max_data.min(self.room_out().saturating_sub(vendor::MAX_MESSAGE));
        let mut write = |records, data: &[u8], last| {
            let operation = Operation::Write { records, versioning, length: data.len() as u64 };
            self.change(container, &operation, data, last)
        };
        if data.len() <= room {
            return write(records, data, true);
        }
        if !matches!(versioning, Versioning::None(_)) {
            let what = "a conditional or automatic write";
            return Err(Error::TooLarge { what, size: data.len(), limit: room });
        }
        let others = records.last.checked_sub(records.first).ok_or(Cause::RangeOverflow)?;
        let count = usize::try_from(others).ok().and_then(|others| others.checked_add(1));
        let count = count.filter(|count| data.len().is_multiple_of(*count));
        let each = data.len() / count.ok_or(Cause::UnevenRecords)?;
        must_fit("a record", each, room)?;

        let mut total = Outcome::default();
        let at_once = room / each;
        for (index, piece) in data.chunks(at_once * each).enumerate() {
            let first = records.first + (index * at_once) as u64;
            let last = first + (piece.len() / each - 1) as u64;
            let mut outcome =
                write(Records { first, last, ..records }, piece, last == records.last)?;
            outcome.count = total.count.saturating_add(outcome.count);
            total = outcome;
        }
        Ok(total)
    }

    /// Returns records to version 0 and no bytes.
    pub fn reset_records(
        &mut self,
        container: u64,
        scope: Scope,
        condition: Condition,
    ) -> Result<Outcome> {
        self.change(container, &Operation::Reset { scope, condition }, &[], true)
    }

    /// Reads records. With [`Condition::None`] any amount is read, page by page; a conditional
    /// read is one command, and fails with [`Cause::ReplyTooLarge`] if that cannot hold it.
    pub fn read_records(
        &mut self,
        container: u64,
        records: Records,
        condition: Condition,
    ) -> Result<Answer> {
        let mut answer = Answer::default();
        answer.outcome = self.visit_records(container, records, condition, |run, bytes| {
            answer.add(run, bytes);
            Ok(())
        })?;
        Ok(answer)
    }

    /// As [`Self::read_records`], but shows each run and its bytes to `visit` and keeps nothing.
    /// A long run can come in several parts.
    pub fn visit_records(
        &mut self,
        container: u64,
        mut records: Records,
        condition: Condition,
        mut visit: impl FnMut(Run, &[u8]) -> io::Result<()>,
    ) -> Result<Outcome> {
        let paged = condition == Condition::None;
        let mut total = Outcome::default();
        let mut first = FIRST_ALLOCATION;
        loop {
            let message = Message::new(&Operation::Read { records, condition, paged });
            let mut runs = 0;
            let mut outcome = self.with_growing_room(first, |osd, allocation| {
                let command = records_command(container, message.bytes(), &[], allocation);
                let mut reply = osd.run(Command { changes: false, ..command })?.data;
                take_answer(&mut reply, |run, bytes| {
                    runs += 1;
                    visit(run, bytes).map_err(Error::Stream)
                })
            })?;
            outcome.count = total.count.saturating_add(outcome.count);
            outcome.version = total.version.max(outcome.version);
            total = outcome;
            if !outcome.paused {
                return Ok(total);
            }
            let next = outcome.stopped.map(|stopped| stopped.record);
            let next = next.filter(|next| paged && runs > 0 && *next <= records.last);
            advance(&mut records.first, Some(next.ok_or(NO_PROGRESS)?))?;
            first = usize::MAX;
        }
    }

    /// Lists, in ascending order from `from`, the containers, objects or forks that hold records,
    /// or a fork's runs. For [`Level::Containers`], `container` does not matter.
    pub fn probe(&mut self, container: u64, level: Level, mut from: u64) -> Paged<'_, Probed> {
        Paged::new(self, move |osd| {
            let message = Message::new(&Probe { level, from, limit: u32::MAX });
            let command = Command::new(Action::Probe, ObjectId::partition(container));
            let command = command.parameters(message.bytes()).allocating(osd.page_size());
            let mut reply = osd.run(command)?.data;
            let mut found = Vec::new();
            loop {
                match take_item(&mut reply)? {
                    ProbeItem::Entity { id, used } => found.push(Probed::Entity { id, used }),
                    ProbeItem::Run(run) => found.push(Probed::Run(checked(run)?)),
                    ProbeItem::End(next) => return Ok((found, advance(&mut from, next)?)),
                    _ => return Err(UNKNOWN_ITEM),
                }
            }
        })
    }

    fn change(
        &mut self,
        container: u64,
        operation: &Operation,
        data: &[u8],
        last: bool,
    ) -> Result<Outcome> {
        let message = Message::new(operation);
        let command = records_command(container, message.bytes(), data, BatchItem::MAX_SIZE);
        take_answer(&mut self.run(command.last(last))?.data, |_, _| Err(UNKNOWN_ITEM))
    }

    /// A refused command changes nothing, so it can be sent again with all the room there is.
    fn with_growing_room<T>(
        &mut self,
        first: usize,
        mut attempt: impl FnMut(&mut Self, usize) -> Result<T>,
    ) -> Result<T> {
        let most = self.room_in();
        match attempt(self, first.min(most)) {
            Err(error) if error.cause() == Some(Cause::ReplyTooLarge) && first < most => {
                attempt(self, most)
            }
            result => result,
        }
    }
}

#[inline]
pub(crate) fn records_command<'a>(
    container: u64,
    parameters: &'a [u8],
    data: &'a [u8],
    allocation: usize,
) -> Command<'a> {
    let command = Command::new(Action::Records, ObjectId::partition(container));
    Command { data, ..command.parameters(parameters).allocating(allocation) }
}

/// Takes one operation's runs and outcome off the front of `reply`.
pub(crate) fn take_answer<'a>(
    reply: &mut &'a [u8],
    mut visit: impl FnMut(Run, &'a [u8]) -> Result<()>,
) -> Result<Outcome> {
    loop {
        match take_item(reply)? {
            BatchItem::Done(outcome) => return Ok(outcome),
            BatchItem::Run(run) => {
                let length = usize::try_from(checked(run)?.bytes()).ok();
                let bytes = length.and_then(|length| reply.split_off(..length));
                visit(run, bytes.ok_or(Error::BadReply("a run is longer than its data"))?)?;
            }
            _ => return Err(UNKNOWN_ITEM),
        }
    }
}

fn checked(run: Run) -> Result<Run> {
    if run.first <= run.last {
        Ok(run)
    } else {
        Err(Error::BadReply("a run ends before it starts"))
    }
}
