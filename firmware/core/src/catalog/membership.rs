//! Which objects are in which collections.
//!
//! A collection has a record for each member. In a linked collection it holds the number of the
//! member's collection pointer, and a pointer counts only while that record confirms it. In a
//! tracking collection it holds the member's incarnation, and counts only while that object exists.
//! So removing a collection never has to visit its members, nor an object its tracking collections.

use osd_protocol::attribute::{AttributeId, page};
use osd_protocol::{Cause, ObjectId, ObjectKind};
use osd_store::{Address, Region};

use super::{Catalog, Object, Quota, members, one_record};
use crate::limits::{MAX_MEMBERSHIPS, at_most};
use crate::refusal::{Result, ensure};

/// Sets incarnations apart from pointer numbers.
const TRACKED: u64 = 1 << 32;

fn member_record(collection: u64, member: &Object) -> Address {
    let fork = members(ObjectId::new(member.id.partition, collection));
    Address { fork, record: member.id.object }
}

fn pointer(object: &Object, number: u32) -> Address {
    object.attribute(AttributeId::new(page::COLLECTIONS, number))
}

impl Catalog<'_, '_> {
    fn word(&mut self, at: Address) -> Result<Option<u64>> {
        let mut bytes = [0; 8];
        Ok(self.small_record(at, &mut bytes)?.then(|| u64::from_le_bytes(bytes)))
    }

    /// The collection that an object's pointer `number` puts it in.
    pub fn collection_of(&mut self, object: &Object, number: u32) -> Result<Option<u64>> {
        let Some(collection) = self.word(pointer(object, number))? else { return Ok(None) };
        let confirmed = self.word(member_record(collection, object))? == Some(number.into());
        Ok(confirmed.then_some(collection))
    }

    /// The numbers of an object's stored pointers, stale ones included.
    fn pointers(&mut self, object: &Object) -> Result<heapless::Vec<u32, MAX_MEMBERSHIPS>> {
        let (fork, mut numbers, mut from) = (pointer(object, 0).fork, heapless::Vec::new(), 0);
        while let Some(run) = self.store.first_run(Region::records(fork, from, u32::MAX.into()))? {
            ensure(numbers.push(run.first as u32).is_ok(), Cause::DamagedMetadata)?;
            from = run.first + 1;
        }
        Ok(numbers)
    }

    /// The linked collections that an object is in, in the order of its pointers.
    pub fn collections(&mut self, object: &Object) -> Result<heapless::Vec<u64, MAX_MEMBERSHIPS>> {
        let pointers = self.pointers(object)?.into_iter();
        pointers.filter_map(|number| self.collection_of(object, number).transpose()).collect()
    }

    /// Points an object's pointer `number` at a linked collection, or at none.
    pub fn set_membership(
        &mut self,
        object: &Object,
        number: u32,
        collection: Option<u64>,
    ) -> Result<()> {
        let Some(collection) = collection else { return self.leave(object, number) };
        let joined =
            self.expect(ObjectKind::Collection, ObjectId::new(object.id.partition, collection))?;
        ensure(!joined.header.tracking && !joined.is_spontaneous(), Cause::WrongObjectType)?;
        let (mut others, mut dropped) = (0, self.pointers(object)?);
        for other in dropped.clone().into_iter().filter(|other| *other != number) {
            if let Some(current) = self.collection_of(object, other)? {
                ensure(current != collection, Cause::AlreadyMember)?;
                dropped.retain(|number| *number != other);
                others += 1;
            }
        }
        let quota = self.partition(object.id.partition)?.header.quota(Quota::Memberships);
        at_most(others + 1, quota.min(MAX_MEMBERSHIPS as u64), Cause::QuotaExceeded)?;

        dropped.into_iter().try_for_each(|number| self.leave(object, number))?;
        self.list_changed(object.id.partition);
        self.put(pointer(object, number), &collection.to_le_bytes())?;
        self.put(member_record(collection, object), &u64::from(number).to_le_bytes())
    }

    fn leave(&mut self, object: &Object, number: u32) -> Result<()> {
        if let Some(collection) = self.collection_of(object, number)? {
            self.untrack(collection, object)?;
        }
        Ok(self.store.erase(one_record(pointer(object, number)))?)
    }

    pub fn leave_collections(&mut self, object: &Object) -> Result<()> {
        self.pointers(object)?.into_iter().try_for_each(|number| self.leave(object, number))
    }

    /// Adds an object to a tracking collection.
    pub fn track(&mut self, collection: u64, member: &Object) -> Result<()> {
        self.list_changed(member.id.partition);
        let mark = TRACKED | u64::from(member.header.incarnation);
        self.put(member_record(collection, member), &mark.to_le_bytes())
    }

    /// Drops a collection's record of a member.
    pub fn untrack(&mut self, collection: u64, member: &Object) -> Result<()> {
        self.list_changed(member.id.partition);
        Ok(self.store.erase(one_record(member_record(collection, member)))?)
    }

    /// The first member whose ID is at least `from`.
    pub fn next_member(&mut self, collection: &Object, from: u64) -> Result<Option<u64>> {
        let partition = collection.id.partition;
        if collection.is_spontaneous() {
            return self.next_object(ObjectKind::User, partition, from);
        }
        let all = Region::records(members(collection.id), from, u64::MAX);
        let mut rest = Some(all);
        while let Some(region) = rest
            && let Some(run) = self.store.first_run(region)?
        {
            if !collection.header.tracking {
                return Ok(Some(run.first));
            }
            if let Some(member) =
                self.find(ObjectKind::User, ObjectId::new(partition, run.first))?
                && self.word(run.end())? == Some(TRACKED | u64::from(member.header.incarnation))
            {
                return Ok(Some(run.first));
            }
            rest = all.after(run.end());
        }
        Ok(None)
    }

    /// The members whose ID is at least `from`. A tracking collection counts removed ones too.
    pub fn member_count(&mut self, collection: &Object, from: u64) -> Result<u64> {
        if collection.is_spontaneous() {
            return self.count(ObjectKind::User, collection.id.partition, from);
        }
        Ok(self.store.usage(Region::records(members(collection.id), from, u64::MAX))?.counted)
    }
}
