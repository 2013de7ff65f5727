//! What partitions use, and the quotas on that.

use osd_protocol::{Cause, FIRST_ID, ObjectId, ObjectKind};
use osd_store::{Medium, Region};

use crate::catalog::{Catalog, Object, Quota, realm};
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
    /// Refuses early what is sure to pass the quota.
    pub fn admit(&self, growth: u64) -> Result<()> {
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

impl<M: Medium> Catalog<'_, M> {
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
    pub fn budget(&mut self, partition: u64) -> Result<Option<Budget>> {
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

    /// Refuses a command that has grown its partition past the quota.
    pub fn settle(&mut self, budget: Budget) -> Result<()> {
        budget.admit(self.partition_usage(budget.partition)?.saturating_sub(budget.used))
    }
}
