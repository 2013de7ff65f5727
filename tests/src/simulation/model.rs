//! What the device should do, said as plainly as possible: a fork is an array of records.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;

use osd_initiator::{Cause, ObjectId};
use osd_protocol::FIRST_ID;
use osd_protocol::record::{Condition, Outcome, Position, Records, Run, Scope, Versioning};

use super::snapshot::{ForkName, Snapshot};

type Verdict<T = ()> = Result<T, Cause>;

/// What a record operation answers: its outcome, and the runs and bytes that it read.
pub type Answer = (Outcome, Vec<Run>, Vec<u8>);

#[derive(Clone, Default)]
struct Record {
    version: u64,
    /// The data of the write that made it, and its own part of that.
    source: Option<Rc<[u8]>>,
    part: Range<usize>,
}

impl Record {
    fn bytes(&self) -> &[u8] {
        self.source.as_ref().map_or(&[], |source| &source[self.part.clone()])
    }
}

fn records(data: &[u8], count: usize, version: u64) -> impl Iterator<Item = Record> + use<> {
    let (source, length) = (Some(Rc::<[u8]>::from(data)), data.len() / count.max(1));
    (0..count).map(move |index| Record {
        version,
        source: source.clone(),
        part: index * length..(index + 1) * length,
    })
}

fn runs(fork: &[Record], range: Range<usize>) -> (Vec<Run>, Vec<u8>) {
    let (mut runs, mut data) = (Vec::<Run>::new(), Vec::new());
    for (index, record) in fork.iter().enumerate().take(range.end).skip(range.start) {
        let (index, length, version) = (index as u64, record.part.len() as u32, record.version);
        data.extend(record.bytes());
        match runs.last_mut() {
            Some(run) if (run.last + 1, run.length, run.version) == (index, length, version) => {
                run.last += 1
            }
            _ if version > 0 => runs.push(Run { first: index, last: index, length, version }),
            _ => {}
        }
    }
    (runs, data)
}

fn require(condition: bool, otherwise: Cause) -> Verdict {
    if condition { Ok(()) } else { Err(otherwise) }
}

/// A device for small record numbers. A method that fails may leave it half changed.
#[derive(Clone, Default)]
pub struct Model {
    partitions: BTreeSet<u64>,
    objects: BTreeMap<ObjectId, (u64, BTreeMap<u32, Vec<u8>>)>,
    collections: BTreeMap<ObjectId, BTreeSet<u64>>,
    /// Shared, so that a copy of the model is cheap.
    forks: BTreeMap<ForkName, Rc<Vec<Record>>>,
}

impl Model {
    /// What a device in this state holds.
    pub fn snapshot(&self) -> Snapshot {
        let forks = self.forks.iter().map(|(name, fork)| (*name, runs(fork, 0..fork.len())));
        Snapshot {
            partitions: self.partitions.clone(),
            objects: self.objects.clone(),
            collections: self.collections.clone(),
            forks: forks.filter(|(_, (runs, _))| !runs.is_empty()).collect(),
        }
    }

    /// A fork, lengthened with untouched records to at least `length`.
    fn fork(&mut self, name: ForkName, length: u64) -> &mut Vec<Record> {
        let fork = Rc::make_mut(self.forks.entry(name).or_default());
        fork.resize(fork.len().max(length as usize), Record::default());
        fork
    }

    fn data(&mut self, id: ObjectId, length: u64) -> &mut Vec<Record> {
        self.fork((id.partition, id.object, 0), length)
    }

    pub(super) fn length(&self, id: ObjectId) -> Verdict<u64> {
        self.partition(id.partition)?;
        self.objects.get(&id).map(|object| object.0).ok_or(Cause::NoSuchObject)
    }

    fn partition(&self, partition: u64) -> Verdict {
        require(self.partitions.contains(&partition), Cause::NoSuchPartition)
    }

    fn set_logical_length(&mut self, id: ObjectId, length: u64) {
        self.objects.entry(id).or_default().0 = length;
    }

    pub(super) fn create_partition(&mut self, partition: u64) -> Verdict {
        require(self.partitions.insert(partition), Cause::PartitionExists)
    }

    pub(super) fn remove_partition(&mut self, partition: u64, force: bool) -> Verdict {
        self.partition(partition)?;
        let before = self.snapshot();
        self.empty(partition);
        require(force || before == self.snapshot(), Cause::NotEmpty)?;
        self.partitions.remove(&partition);
        Ok(())
    }

    fn empty(&mut self, container: u64) {
        self.objects.retain(|id, _| id.partition != container);
        self.collections.retain(|id, _| id.partition != container);
        self.forks.retain(|name, _| name.0 != container);
    }

    pub(super) fn create(&mut self, id: ObjectId) -> Verdict {
        self.partition(id.partition)?;
        require(self.objects.insert(id, Default::default()).is_none(), Cause::ObjectExists)
    }

    pub(super) fn remove(&mut self, id: ObjectId) -> Verdict {
        self.length(id)?;
        self.forget(id);
        Ok(())
    }

    fn forget(&mut self, id: ObjectId) {
        self.objects.remove(&id);
        self.forks.retain(|name, _| (name.0, name.1) != (id.partition, id.object));
        for (_, members) in
            self.collections.iter_mut().filter(|(own, _)| own.partition == id.partition)
        {
            members.remove(&id.object);
        }
    }

    pub(super) fn set_attribute(&mut self, id: ObjectId, number: u32, value: &[u8]) -> Verdict {
        self.length(id)?;
        let attributes = &mut self.objects.entry(id).or_default().1;
        attributes.insert(number, value.to_vec());
        attributes.retain(|_, value| !value.is_empty());
        Ok(())
    }

    pub(super) fn read(&mut self, id: ObjectId, ranges: &[Range<u64>]) -> Verdict<Vec<u8>> {
        let length = self.length(id)?;
        let data = self.data(id, length);
        let offsets = ranges.iter().cloned().flatten().take_while(|offset| *offset < length);
        let byte = |record: &Record| match (record.version, record.bytes()) {
            (0, _) => Ok(0),
            (_, [byte]) => Ok(*byte),
            _ => Err(Cause::NotByteRecords),
        };
        offsets.map(|offset| byte(&data[offset as usize])).collect()
    }

    pub(super) fn write(&mut self, id: ObjectId, ranges: &[Range<u64>], bytes: &[u8]) -> Verdict {
        let end = ranges.iter().map(|range| range.end).fold(self.length(id)?, u64::max);
        self.set_logical_length(id, end);
        let data = self.data(id, end);
        let offsets = || ranges.iter().cloned().flatten().map(|offset| offset as usize);
        let version = offsets().map(|offset| data[offset].version).max().unwrap_or(0) + 1;
        offsets()
            .zip(records(bytes, bytes.len(), version))
            .for_each(|(at, record)| data[at] = record);
        Ok(())
    }

    /// Its version is above those that `read` has.
    pub(super) fn put(&mut self, id: ObjectId, bytes: &[u8], read: &Self) -> Verdict {
        self.partitions.insert(id.partition);
        self.set_logical_length(id, bytes.len() as u64);
        let version = read.clone().data(id, 0).iter().map(|it| it.version).max().unwrap_or(0) + 1;
        *self.data(id, 0) = records(bytes, bytes.len(), version).collect();
        Ok(())
    }

    /// Cuts `removed` bytes out at `offset`, and inserts `bytes` there.
    pub(super) fn splice(
        &mut self,
        id: ObjectId,
        offset: u64,
        removed: u64,
        bytes: &[u8],
    ) -> Verdict {
        let length = self.length(id)?;
        require(offset <= length, Cause::StartBeyondEnd)?;
        let end = length.min(offset + removed);
        self.data(id, length).splice(offset as usize..end as usize, records(bytes, bytes.len(), 1));
        self.set_logical_length(id, length - (end - offset) + bytes.len() as u64);
        Ok(())
    }

    pub(super) fn clear(&mut self, id: ObjectId, range: Range<u64>) -> Verdict {
        self.set_logical_length(id, self.length(id)?.max(range.end));
        self.data(id, range.end)[range.start as usize..range.end as usize].fill(Record::default());
        Ok(())
    }

    pub(super) fn set_length(&mut self, id: ObjectId, length: u64) -> Verdict {
        self.length(id)?;
        self.set_logical_length(id, length);
        self.data(id, 0).truncate(length as usize);
        Ok(())
    }

    /// The source is as `read` has it.
    pub(super) fn copy(&mut self, target: ObjectId, source: ObjectId, read: &Self) -> Verdict {
        let (length, mut read) = (read.length(source)?, read.clone());
        self.create(target)?;
        read.read(source, std::slice::from_ref(&(0..length)))?;
        self.objects.insert(target, read.objects[&source].clone());
        let renewed = |record: &Record| Record { version: record.version.min(1), ..record.clone() };
        *self.data(target, 0) = read.data(source, 0).iter().map(renewed).collect();
        Ok(())
    }

    pub(super) fn create_collection(&mut self, id: ObjectId) -> Verdict {
        self.partition(id.partition)?;
        require(self.collections.insert(id, BTreeSet::new()).is_none(), Cause::ObjectExists)
    }

    fn members(&mut self, id: ObjectId) -> Verdict<&mut BTreeSet<u64>> {
        self.partition(id.partition)?;
        self.collections.get_mut(&id).ok_or(Cause::NoSuchCollection)
    }

    pub(super) fn remove_collection(&mut self, id: ObjectId, force: bool) -> Verdict {
        require(self.members(id)?.is_empty() || force, Cause::NotEmpty)?;
        self.collections.remove(&id);
        Ok(())
    }

    pub(super) fn set_membership(
        &mut self,
        id: ObjectId,
        collection: ObjectId,
        member: bool,
    ) -> Verdict {
        self.length(id)?;
        if member {
            self.members(collection)?.insert(id.object);
        } else if let Ok(members) = self.members(collection) {
            members.remove(&id.object);
        }
        Ok(())
    }

    pub(super) fn member_ids(&mut self, collection: ObjectId) -> Verdict<Vec<ObjectId>> {
        Ok(self
            .members(collection)?
            .iter()
            .map(|object| ObjectId::new(collection.partition, *object))
            .collect())
    }

    /// The part of `range` that the condition lets an operation work on.
    fn admitted(
        &mut self,
        container: u64,
        range: Records,
        condition: Condition,
    ) -> Verdict<(Range<usize>, Outcome)> {
        let Records { object, fork, first, last } = range;
        let records = self.fork((container, object, fork), last + 1);
        let offender =
            (first..=last).find(|record| match (condition, records[*record as usize].version) {
                (Condition::None, _) => false,
                (Condition::All(given) | Condition::Until(given), version) => given <= version,
                (Condition::Equal(given), version) => given != version,
                _ => panic!("the model lacks {condition:?}"),
            });
        require(
            offender.is_none() || matches!(condition, Condition::Until(_)),
            Cause::VersionConflict,
        )?;
        let mut outcome = Outcome::default();
        outcome.stopped = offender.map(|record| Position { object, fork, record });
        Ok((first as usize..offender.unwrap_or(last + 1) as usize, outcome))
    }

    pub(super) fn read_records(
        &mut self,
        container: u64,
        range: Records,
        condition: Condition,
    ) -> Verdict<Answer> {
        let (part, mut outcome) = self.admitted(container, range, condition)?;
        let (runs, data) = runs(self.fork((container, range.object, range.fork), 0), part);
        outcome.version = runs.iter().map(|run| run.version).max().unwrap_or(0);
        outcome.count = runs.iter().map(Run::count).sum();
        Ok((outcome, runs, data))
    }

    pub(super) fn write_records(
        &mut self,
        container: u64,
        range: Records,
        versioning: Versioning,
        data: &[u8],
    ) -> Verdict<Answer> {
        let (condition, version) = versioning.parts();
        let (part, mut outcome) = self.admitted(container, range, condition)?;
        if !part.is_empty() {
            let written = &mut self.fork((container, range.object, range.fork), 0)[part.clone()];
            let automatic = written.iter().map(|record| record.version).max().unwrap_or(0) + 1;
            (outcome.count, outcome.version) = (part.len() as u128, version.unwrap_or(automatic));
            let new = records(data, (range.last - range.first + 1) as usize, outcome.version);
            written.iter_mut().zip(new).for_each(|(record, new)| *record = new);
            if container >= FIRST_ID {
                self.partitions.insert(container);
            }
            if container >= FIRST_ID && range.object >= FIRST_ID {
                let (length, _) =
                    self.objects.entry(ObjectId::new(container, range.object)).or_default();
                *length = if range.fork == 0 { (part.end as u64).max(*length) } else { *length };
            }
        }
        Ok((outcome, Vec::new(), Vec::new()))
    }

    /// Scopes above a range take no condition here.
    pub(super) fn reset(
        &mut self,
        container: u64,
        scope: Scope,
        condition: Condition,
    ) -> Verdict<Answer> {
        let written =
            |records: &[Record]| records.iter().filter(|record| record.version > 0).count();
        let total = |model: &Self| model.forks.values().map(|fork| written(fork)).sum::<usize>();
        let (before, mut outcome) = (total(self), Outcome::default());
        match scope {
            Scope::Container => self.empty(container),
            Scope::Object(object) => self.forget(ObjectId::new(container, object)),
            Scope::Fork(object, fork) => {
                self.forks.remove(&(container, object, fork));
                if let (0, Some(object)) =
                    (fork, self.objects.get_mut(&ObjectId::new(container, object)))
                {
                    object.0 = 0;
                }
            }
            Scope::Records(range) => {
                let part;
                (part, outcome) = self.admitted(container, range, condition)?;
                self.fork((container, range.object, range.fork), 0)[part].fill(Record::default());
            }
            _ => panic!("the model lacks {scope:?}"),
        }
        let gone = (before - total(self)) as u128;
        outcome.count = if matches!(scope, Scope::Records(_)) { gone } else { gone.min(1) };
        Ok((outcome, Vec::new(), Vec::new()))
    }
}
