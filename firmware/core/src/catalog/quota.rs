//! What partitions use, and the quotas on that.

use osd_protocol::{Cause, FIRST_ID, ObjectId, ObjectKind};
use osd_store::{Intent, Region};

use super::{Catalog, Object, Quota, realm};
use crate::limits::at_most;
use crate::refusal::Result;

/// A partition that has a capacity quota, and what it used when the command began.
#[derive(Clone, Copy)]
pub struct Budget {
    partition: u64,
    quota: u64,
    used: u64,
}

impl Budget {
    fn admit(&self, growth: u64) -> Result<()> {
        if growth == 0 {
            return Ok(());
        }
        at_most(self.used.saturating_add(growth), self.quota, Cause::QuotaExceeded)
    }
}

impl Object {
    pub fn admit_length(&self, length: u64) -> Result<()> {
        if length <= self.header.length {
            return Ok(());
        }
        at_most(length, self.header.quota(Quota::Length), Cause::QuotaExceeded)
    }
}

impl Catalog<'_, '_> {
    /// The bytes that a partition's objects and collections take.
    pub fn partition_usage(&mut self, partition: u64) -> Result<u64> {
        if ObjectId::partition(partition).in_function_partition() {
            return Ok(self.store.usage(Region::container(realm::FUNCTIONS, partition))?.bytes);
        }
        realm::CONTENTS.into_iter().try_fold(0u64, |sum, realm| {
            Ok(sum.saturating_add(self.store.usage(Region::container(realm, partition))?.bytes))
        })
    }

    /// The user objects and collections of a partition, or the partitions of partition zero.
    pub fn object_count(&mut self, partition: u64) -> Result<u64> {
        if partition == 0 {
            return self.count(ObjectKind::Partition, 0, 0);
        }
        let collections = self.count(ObjectKind::Collection, partition, 0)?;
        Ok(collections.saturating_add(self.count(ObjectKind::User, partition, 0)?))
    }

    /// Refuses `count` new objects in `parent`, the root or a partition, past its quota.
    pub fn admit_objects(&mut self, parent: &Object, count: u64) -> Result<()> {
        let quota =
            if parent.kind == ObjectKind::Root { Quota::Partitions } else { Quota::Objects };
        match parent.header.quota(quota) {
            u64::MAX => Ok(()),
            limit => {
                let total = self.object_count(parent.id.partition)?.saturating_add(count);
                at_most(total, limit, Cause::QuotaExceeded)
            }
        }
    }

    /// For a partition that is yet to be made, the quota is the one that it will inherit.
    fn find_budget(&mut self, partition: u64) -> Result<Option<Budget>> {
        if partition < FIRST_ID {
            return Ok(None);
        }
        let holder = match self.find(ObjectKind::Partition, ObjectId::partition(partition))? {
            Some(partition) => partition,
            None => self.root()?,
        };
        match holder.header.quota(Quota::Capacity) {
            u64::MAX => Ok(None),
            quota => Ok(Some(Budget { partition, quota, used: self.partition_usage(partition)? })),
        }
    }

    /// Says how much of the last free space the command may take. Only one that stores is held to
    /// the quota of `partition`.
    pub fn intend(&mut self, intent: Intent, partition: u64) -> Result<()> {
        self.store.intend(intent);
        if matches!(intent, Intent::Store(_)) {
            self.budget = self.find_budget(partition)?;
        }
        Ok(())
    }

    /// Refuses early what is sure to pass the quota.
    #[inline]
    pub fn admit(&self, growth: u64) -> Result<()> {
        self.budget.map_or(Ok(()), |budget| budget.admit(growth))
    }

    /// Refuses a command that has grown its partition past the quota.
    #[inline]
    pub fn settle(&mut self) -> Result<()> {
        let Some(budget) = self.budget else { return Ok(()) };
        budget.admit(self.partition_usage(budget.partition)?.saturating_sub(budget.used))
    }

    /// Refuses a command whose data was stored ahead of it, if the partition is past its quota.
    pub fn admit_stored(&mut self) -> Result<()> {
        let Some(Budget { partition, quota, .. }) = self.budget else { return Ok(()) };
        at_most(self.partition_usage(partition)?, quota, Cause::QuotaExceeded)
    }

    /// As [`Self::settle`], between the steps of a command that only grows from here on. It costs
    /// nothing while the quota is far.
    pub fn settle_early(&mut self) -> Result<()> {
        let growth = self.store.stored_bytes().saturating_sub(self.stored_before);
        if self.admit(growth).is_ok() { Ok(()) } else { self.settle() }
    }
}
