//! Creating, copying and removing partitions and user objects.

use std::ops::RangeInclusive;

use osd_protocol::attribute::{current, page};
use osd_protocol::cdb::{self, Action};
use osd_protocol::continuation::{self, CopySource};

use crate::command::{Command, append};
use crate::{Error, ObjectId, Osd, Result};

impl Osd {
    /// Creates a partition and returns its ID. With 0, the device chooses one.
    pub fn create_partition(&mut self, requested: u64) -> Result<u64> {
        let command = Command::new(Action::CreatePartition, ObjectId::partition(requested));
        if requested != 0 {
            return self.perform(command).map(|()| requested);
        }
        self.run(command.getting(&[current::PARTITION_ID]))?.number(current::PARTITION_ID)
    }

    /// Removes a partition, which must be empty.
    pub fn remove_partition(&mut self, partition: u64) -> Result<()> {
        self.perform(Command::new(Action::RemovePartition, ObjectId::partition(partition)))
    }

    /// Removes a partition with all that is in it.
    pub fn force_remove_partition(&mut self, partition: u64) -> Result<()> {
        let command = Command::new(Action::RemovePartition, ObjectId::partition(partition));
        self.perform(command.flags(cdb::FORCE))
    }

    /// Creates an empty user object and returns its ID. With object 0, the device chooses one.
    pub fn create(&mut self, requested: ObjectId) -> Result<ObjectId> {
        self.run_creation(Command::new(Action::Create, requested))
    }

    /// Creates `count` empty user objects in one command, and returns their consecutive IDs.
    /// Riders can set attributes of each, but get only those of the current command.
    pub fn create_many(&mut self, partition: u64, count: u16) -> Result<RangeInclusive<u64>> {
        let others = count.checked_sub(1).ok_or(Error::Invalid("the count must be at least 1"))?;
        if others > 0 && self.riding.riders.get.iter().any(|id| id.page != page::CURRENT_COMMAND) {
            return Err(Error::Invalid("riders cannot get attributes of several new objects"));
        }
        let command = Command::new(Action::Create, ObjectId::partition(partition));
        let last = self.run_creation(command.length(u64::from(count) << 48))?.object;
        let first = last.checked_sub(others.into()).ok_or(Error::BadReply("an impossible ID"))?;
        Ok(first..=last)
    }

    /// Removes a user object, with its attributes and memberships.
    pub fn remove(&mut self, id: ObjectId) -> Result<()> {
        self.perform(Command::new(Action::Remove, id))
    }

    /// Creates a user object that holds the data of `sources`, one after another, without moving
    /// it to the host. With object 0, the device chooses the ID.
    pub fn copy(&mut self, requested: ObjectId, sources: &[CopySource]) -> Result<ObjectId> {
        let bodies: Vec<_> = sources.iter().map(|source| source.encode()).collect();
        let segment = continuation(Action::CopyUserObjects, continuation::COPY_SOURCE, &bodies);
        self.run_creation(Command::new(Action::CopyUserObjects, requested).parameters(&segment))
    }

    /// Runs a command that creates an object, and asks for the ID only if the device chooses it.
    pub(crate) fn run_creation(&mut self, command: Command<'_>) -> Result<ObjectId> {
        let requested = command.cdb.id();
        if requested.object != 0 {
            return self.perform(command).map(|()| requested);
        }
        let object =
            self.run(command.getting(&[current::OBJECT_ID]))?.number(current::OBJECT_ID)?;
        Ok(ObjectId { object, ..requested })
    }
}

/// A continuation segment with one descriptor for each body.
pub(crate) fn continuation(action: Action, kind: u16, bodies: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let size =
        |body: &[u8]| continuation::DESCRIPTOR_HEADER_LENGTH + body.len().next_multiple_of(8);
    let descriptors: usize = bodies.iter().map(|body| size(body.as_ref())).sum();
    let mut segment = Vec::new();
    append(&mut segment, continuation::HEADER_LENGTH + descriptors, |out| {
        continuation::put_header(out, action);
        bodies.iter().for_each(|body| continuation::put_descriptor(out, kind, body.as_ref()));
    });
    segment
}
