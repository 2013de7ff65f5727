//! T10's objects in the store's records: finding, saving and counting them, and all else that the
//! device keeps there. `layout` says where each thing lies.

mod bindings;
mod layout;
mod membership;
mod memo;
mod policy;
mod preallocation;
mod quota;
mod times;
mod uploads;
pub mod versions;

use osd_protocol::attribute::ALL_USER_OBJECTS;
use osd_protocol::{Cause, FIRST_ID, ObjectId, ObjectKind};
use osd_store::{Address, Placement, Region, Run};

pub use self::bindings::{Chain, Link};
use self::layout::home;
pub use self::layout::{
    Header, Object, Quota, Time, is_user_id, mark, members, numbered, objects_from, one_record,
    owner, realm, space, user_fork,
};
pub use self::memo::Memo;
pub use self::policy::{KeySlot, MethodSlot};
pub use self::preallocation::{POLICIES, sizes};
use self::quota::Budget;
pub use self::uploads::{is_upload_intact, list_upload, upload_fork};
use crate::records::{Pace, Records};
use crate::refusal::{Refusal, Result, ensure};
use crate::shared::{Uploads, Watches};

const MAX_HEADER: usize = 160;

/// The objects, as one command sees them.
pub struct Catalog<'a, 'm> {
    pub store: Records<'a, 'm>,
    memo: &'a mut Memo,
    /// The command asks that timestamps stay as they are.
    pub keeps_times: bool,
    now: Option<u64>,
    budget: Option<Budget>,
    /// The bytes that all records took when the command began.
    pub stored_before: u64,
    /// Whether the last abort had anything to undo.
    pub has_undone: bool,
}

impl<'a, 'm> Catalog<'a, 'm> {
    /// `memo` must be of the state that `store` sees.
    #[inline]
    pub fn new(store: Records<'a, 'm>, memo: &'a mut Memo) -> Self {
        let (keeps_times, now, budget, stored_before, has_undone) = Default::default();
        Self { store, memo, keeps_times, now, budget, stored_before, has_undone }
    }

    /// Runs `work` as one transaction, whole or not at all. If memory cannot undo that, it runs
    /// again on a frozen tree, and at worst right after a checkpoint.
    #[inline]
    pub fn transact<T>(&mut self, mut work: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        // Others read beside a long one, so that needs a frozen tree anyway.
        let mut overflows = u32::from(self.store.pace() == Pace::Long && self.store.is_writer());
        loop {
            if overflows > 0 {
                self.store.expect_large();
            }
            (self.budget, self.stored_before) = (None, self.store.stored_bytes());
            let result = work(self).and_then(|done| self.commit().map(|()| done));
            if result.is_ok() {
                return result;
            }
            self.abort();
            if overflows == 2 || !self.store.take_overflow() {
                return result;
            }
            overflows += 1;
            if overflows == 2 {
                self.store.checkpoint()?;
            }
        }
    }

    #[inline]
    fn commit(&mut self) -> Result<()> {
        self.store.commit().inspect_err(|_| self.memo.forget())?;
        self.memo.publish_lists();
        Ok(())
    }

    fn abort(&mut self) {
        self.has_undone = self.store.in_transaction();
        if self.has_undone {
            self.memo.forget();
        }
        self.memo.withdraw_lists();
        self.store.abort();
    }

    #[inline]
    pub fn uploads(&mut self) -> &mut Uploads {
        &mut self.store.shared().uploads
    }

    #[inline]
    pub fn watches(&mut self) -> &mut Watches {
        &mut self.store.shared().watches
    }

    pub fn random(&mut self) -> u64 {
        self.store.platform().random()
    }

    pub fn random_bytes<const N: usize>(&mut self) -> [u8; N] {
        let mut bytes = [0; N];
        for part in bytes.chunks_mut(8) {
            part.copy_from_slice(&self.random().to_le_bytes()[..part.len()]);
        }
        bytes
    }

    /// Erases whole objects.
    pub fn erase_objects(&mut self, region: Region) -> Result<()> {
        self.memo.forget_headers(region);
        self.watches()
            .disturb(|id| (region.first..=region.last).contains(&home(ObjectKind::User, id)));
        Ok(self.store.erase(region)?)
    }

    /// For a change that goes past the catalog, straight to the store.
    pub fn forget_lookups(&mut self) {
        self.memo.forget();
    }

    /// A list identifier that holds until the partition's objects, or for 0 the partitions, change.
    pub fn generation(&self, partition: u64) -> u32 {
        self.memo.generation(partition)
    }

    pub fn list_changed(&mut self, partition: u64) {
        self.memo.list_changed(partition);
    }

    pub fn new_incarnation(&mut self) -> u32 {
        self.memo.new_incarnation()
    }

    #[inline]
    fn header(&mut self, home: Address) -> Result<Option<Header>> {
        if let Some(header) = self.memo.header(home.fork) {
            return Ok(header);
        }
        let mut bytes = [0; MAX_HEADER];
        let header = match self.small_record(home, &mut bytes)? {
            true => Some(postcard::from_bytes(&bytes).map_err(|_| Cause::DamagedMetadata)?),
            false => None,
        };
        self.memo.note_header(home.fork, header);
        Ok(header)
    }

    /// Reads one of the device's own records into the start of `out`, if it is written.
    pub fn small_record(&mut self, at: Address, out: &mut [u8]) -> Result<bool> {
        match self.store.read_record(at, out) {
            Err(osd_store::Error::RecordLength) => Err(Cause::DamagedMetadata.into()),
            record => Ok(record?.is_some()),
        }
    }

    /// Writes one of the device's own records, whose versions mean nothing.
    pub fn put(&mut self, at: Address, bytes: &[u8]) -> Result<()> {
        let Address { fork, record } = at;
        let run = Run { fork, first: record, last: record, length: bytes.len() as u32, version: 1 };
        Ok(self.store.write(run, bytes, Placement::Anywhere)?)
    }

    pub fn find(&mut self, kind: ObjectKind, id: ObjectId) -> Result<Option<Object>> {
        let header = self.header(home(kind, id)).map_err(|refusal| refusal.about(id))?;
        // The root and partition zero always exist, and are stored only once they differ.
        let header = header.or((id == ObjectId::ROOT).then(Header::default));
        Ok(header.map(|header| Object { id, kind, header }))
    }

    pub fn save(&mut self, object: &Object) -> Result<()> {
        let home = home(object.kind, object.id);
        if self.header(home)? == Some(object.header) {
            return Ok(());
        }
        let mut bytes = [0; MAX_HEADER];
        let bytes = postcard::to_slice(&object.header, &mut bytes).expect("every header fits");
        let length = bytes.iter().rposition(|byte| *byte != 0).map_or(1, |last| last + 1);
        self.put(home, &bytes[..length])?;
        self.memo.note_header(home.fork, Some(object.header));
        Ok(())
    }

    /// The object of `kind` at `id`, or the exact reason why there is none.
    pub fn expect(&mut self, kind: ObjectKind, id: ObjectId) -> Result<Object> {
        let addressable = match kind {
            ObjectKind::Root => id == ObjectId::ROOT,
            ObjectKind::Partition => id.object == 0,
            _ => is_user_id(id),
        };
        if addressable && let Some(object) = self.find(kind, id)? {
            return Ok(object);
        }
        // A command for the root or a partition has no right to learn what else the ID may name.
        let inner = matches!(kind, ObjectKind::User | ObjectKind::Collection);
        ensure(addressable || inner, Refusal::from(Cause::WrongObjectType).about(id))?;
        match self.any(id) {
            Ok(object) if object.kind == kind => Ok(object),
            Ok(_) => Err(Cause::WrongObjectType.into()),
            Err(refusal)
                if (kind, refusal.0.cause) == (ObjectKind::Collection, Cause::NoSuchObject) =>
            {
                Err(Cause::NoSuchCollection.into())
            }
            Err(refusal) => Err(refusal),
        }
        .map_err(|refusal: Refusal| refusal.about(id))
    }

    /// The object at `id`, of whichever type.
    pub fn any(&mut self, id: ObjectId) -> Result<Object> {
        if id == ObjectId::ROOT {
            return self.root();
        }
        if id.in_function_partition() {
            return match id.object {
                // Function partitions are always there, and have no header.
                0 => Ok(Object { id, kind: ObjectKind::Partition, header: Header::default() }),
                FIRST_ID.. => Ok(self.find(ObjectKind::User, id)?.ok_or(Cause::NoSuchFunction)?),
                _ => Err(Cause::ReservedPartitionId.into()),
            };
        }
        ensure(id.partition >= FIRST_ID, Cause::ReservedPartitionId)?;
        if id.object >= FIRST_ID {
            for kind in [ObjectKind::User, ObjectKind::Collection] {
                if let Some(object) = self.find(kind, id)? {
                    return Ok(object);
                }
            }
        }
        let partition = self.find(ObjectKind::Partition, ObjectId::partition(id.partition))?;
        let partition = partition.ok_or(Cause::NoSuchPartition)?;
        match id.object {
            0 => Ok(partition),
            ALL_USER_OBJECTS => {
                Ok(Object { id, kind: ObjectKind::Collection, header: Header::default() })
            }
            FIRST_ID.. => Err(Cause::NoSuchObject.into()),
            _ => Err(Cause::ReservedObjectId.into()),
        }
    }

    pub fn root(&mut self) -> Result<Object> {
        let header = self.header(home(ObjectKind::Root, ObjectId::ROOT))?.unwrap_or_default();
        Ok(Object { id: ObjectId::ROOT, kind: ObjectKind::Root, header })
    }

    pub fn partition(&mut self, partition: u64) -> Result<Object> {
        self.expect(ObjectKind::Partition, ObjectId::partition(partition))
    }

    /// The first object of `kind` in `partition` whose number is at least `from`.
    pub fn next_object(
        &mut self,
        kind: ObjectKind,
        partition: u64,
        from: u64,
    ) -> Result<Option<u64>> {
        let all = objects_from(kind, partition, from);
        let mut rest = Some(all);
        while let Some(region) = rest
            && let Some(Run { fork, .. }) = self.store.first_run(region)?
        {
            if fork.space == space::HEADER {
                return Ok(Some(fork.object));
            }
            // An upload to an object that does not exist yet.
            rest = all.after(Region::object_of(fork).last);
        }
        Ok(None)
    }

    /// How many objects of `kind` in `partition` have a number of at least `from`.
    pub fn count(&mut self, kind: ObjectKind, partition: u64, from: u64) -> Result<u64> {
        Ok(self.store.usage(objects_from(kind, partition, from))?.counted)
    }
}
