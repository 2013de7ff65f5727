//! What a queue can be asked to do, and what comes back.

use osd_protocol::cdb::Action;
use osd_protocol::record::{BatchItem, Condition, Operation, Outcome, Records, Versioning};

use crate::command::Command;
use crate::device::SCOPE_WIDE;
use crate::records::{records_command, take_answer};
use crate::vendor::Message;
use crate::{ObjectId, Result};

/// A command for a [`Queue`](crate::Queue). One that writes takes its data from the start of
/// [`Queue::buffer`](crate::Queue::buffer).
#[derive(Clone, Copy, Debug)]
pub struct Io {
    action: Action,
    id: ObjectId,
    offset: u64,
    pub(super) length: usize,
    operation: Option<Operation>,
    pub(super) fua: bool,
}

impl Io {
    fn new(action: Action, id: ObjectId, offset: u64, length: usize) -> Self {
        Self { action, id, offset, length, operation: None, fua: false }
    }

    fn on_records(container: u64, operation: Operation, length: usize) -> Self {
        let io = Self::new(Action::Records, ObjectId::partition(container), 0, length);
        Self { operation: Some(operation), ..io }
    }

    /// Reads bytes of a user object.
    pub fn read(id: ObjectId, offset: u64, length: usize) -> Self {
        Self::new(Action::Read, id, offset, length)
    }

    /// Writes bytes of a user object.
    pub fn write(id: ObjectId, offset: u64, length: usize) -> Self {
        Self::new(Action::Write, id, offset, length)
    }

    /// Writes at the end of a user object.
    pub fn append(id: ObjectId, length: usize) -> Self {
        Self::new(Action::Append, id, 0, length)
    }

    /// Reads one record, which must fit the queue's buffers.
    pub fn read_record(container: u64, object: u64, fork: u64, record: u64) -> Self {
        let records = Records { object, fork, first: record, last: record };
        let operation = Operation::Read { records, condition: Condition::None, paged: false };
        Self::on_records(container, operation, 0)
    }

    /// Divides `length` bytes evenly among the records.
    pub fn write_records(
        container: u64,
        records: Records,
        versioning: Versioning,
        length: usize,
    ) -> Self {
        let operation = Operation::Write { records, versioning, length: length as u64 };
        Self::on_records(container, operation, length)
    }

    /// Makes all commands durable that have completed.
    pub fn flush() -> Self {
        Self::new(Action::FlushOsd, ObjectId::ROOT, 0, 0)
    }

    /// The same command, which completes only once it is durable.
    pub fn fua(self) -> Self {
        Self { fua: true, ..self }
    }

    pub(super) fn parameters(&self) -> Option<Message> {
        self.operation.as_ref().map(Message::new)
    }

    /// The command without its data, and how many bytes that is, in a queue of buffers of `size`.
    pub(super) fn command<'a>(&self, parameters: &'a [u8], size: usize) -> (Command<'a>, usize) {
        let command = Command::new(self.action, self.id).start(self.offset);
        let records = |room| records_command(self.id.partition, parameters, &[], room);
        match (self.action, self.operation) {
            (_, Some(Operation::Read { .. })) => {
                (Command { changes: false, ..records(size + 2 * BatchItem::MAX_SIZE) }, 0)
            }
            (_, Some(_)) => (records(BatchItem::MAX_SIZE), self.length),
            (Action::Read, _) => (command.allocating(self.length), 0),
            (Action::FlushOsd, _) => (command.flags(SCOPE_WIDE), 0),
            _ => (command.length(self.length as u64), self.length),
        }
    }
}

/// A command that has ended.
#[derive(Debug)]
#[non_exhaustive]
pub struct Completed<'a> {
    /// What it was submitted with.
    pub tag: u64,
    /// What it did, or why the device refused it.
    pub result: Result<Done<'a>>,
}

/// What a command did.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Done<'a> {
    /// What was read, in the buffer that the device put it in.
    pub data: &'a [u8],
    /// For records: their count and version.
    pub outcome: Outcome,
    /// A read is short because its functions need more time, and not because the data ends.
    pub unfinished: bool,
}

impl<'a> Done<'a> {
    pub(super) fn of_records(mut reply: &'a [u8]) -> Result<Self> {
        let mut data = &[][..];
        let outcome = take_answer(&mut reply, |_, bytes| {
            data = bytes;
            Ok(())
        })?;
        Ok(Self { data, outcome, unfinished: false })
    }
}
