//! Timestamps.

use osd_protocol::cdb::KEEP_TIMESTAMPS;
use osd_protocol::{ObjectId, ObjectKind};

use super::{Catalog, Object, Time};
use crate::limits::MAX_LATE_STAMPS;
use crate::refusal::Result;
use crate::shared::Stamp;

impl Catalog<'_, '_> {
    /// The time of this command.
    pub fn now(&mut self) -> u64 {
        *self.now.get_or_insert_with(|| self.store.platform().now() & 0xffff_ffff_ffff)
    }

    /// Updates a timestamp, unless that is bypassed, and saves the object.
    pub fn touch(&mut self, object: &mut Object, time: Time) -> Result<()> {
        if matches!((object.kind, time), (ObjectKind::User, Time::DataModified)) {
            self.watches().disturb(|id| id == object.id);
        }
        if self.updates_timestamps(object.kind, object.id)? {
            object.header.times[time as usize] = self.now();
        }
        self.save(object)
    }

    /// Notes that an object was read, in a transaction of its own. No read fails or waits for that:
    /// the stamp is dropped on a full or read-only device, and kept for later on a busy one.
    #[inline]
    pub fn stamp_access(&mut self, kind: ObjectKind, id: ObjectId, time: Time) {
        if self.updates_timestamps(kind, id).is_ok_and(|updates| updates) {
            let stamp = Stamp { kind, id, which: time as usize, time: self.now() };
            if !self.store_stamp(stamp) {
                let late = &mut self.store.shared().stamps;
                late.retain(|other| (other.kind, other.id, other.which) != (kind, id, stamp.which));
                late.extend(Some(stamp).filter(|_| late.len() < MAX_LATE_STAMPS));
            }
        }
        self.store.take_halt();
    }

    /// Stores the stamps that were kept for later, until the command halts.
    pub fn store_late_stamps(&mut self) {
        while let Some(&stamp) = self.store.shared().stamps.last()
            && self.store_stamp(stamp)
        {
            self.store.shared().stamps.pop();
        }
    }

    /// Returns false if the command has halted.
    fn store_stamp(&mut self, Stamp { kind, id, which, time }: Stamp) -> bool {
        let is_late = !self.store.shared().stamps.is_empty();
        self.transact(|catalog| {
            let Some(mut object) = catalog.find(kind, id)? else { return Ok(()) };
            let times = &mut object.header.times;
            // A later read may have come first, or another object have taken the ID.
            if is_late && time < times[which].max(times[Time::Created as usize]) {
                return Ok(());
            }
            times[which] = time;
            catalog.save(&object)
        })
        .ok();
        !self.store.has_halted()
    }

    fn updates_timestamps(&mut self, kind: ObjectKind, id: ObjectId) -> Result<bool> {
        let governor = match kind {
            ObjectKind::Root => Some(self.root()?),
            _ => self.find(ObjectKind::Partition, ObjectId::partition(id.partition))?,
        };
        Ok(match governor.map(|governor| governor.header.timestamp_bypass()) {
            Some(bypass @ (0 | KEEP_TIMESTAMPS)) => bypass == 0,
            _ => !self.keeps_times,
        })
    }
}
