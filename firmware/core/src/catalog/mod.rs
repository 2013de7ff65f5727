//! Finding, saving and counting objects. `layout` says where they lie.

mod layout;

use osd_protocol::attribute::ALL_USER_OBJECTS;
use osd_protocol::{Cause, FIRST_ID, ObjectId, ObjectKind};
use osd_store::{Address, ForkId, Medium, Placement, Region, Run, Store};

use self::layout::home;
pub use self::layout::{
    Header, Object, Quota, Time, is_user_id, mark, members, numbered, objects_from, one_record,
    owner, realm, space, user_fork,
};
use crate::functions::Watches;
use crate::refusal::{Refusal, Result, ensure};

const MAX_HEADER: usize = 160;
const CACHED_HEADERS: usize = 32;
const GENERATIONS: usize = 16;

/// The store, with the headers that were used last.
pub struct Catalog<'m, M> {
    pub store: Store<'m, M>,
    pub watches: Watches,
    /// A partition whose objects are known to inherit no functions.
    pub plain_partition: Option<u64>,
    cache: [Option<(ForkId, Option<Header>)>; CACHED_HEADERS],
    /// By partition, folded: changes whenever an object comes or goes.
    generations: [u32; GENERATIONS],
    next_incarnation: u32,
}

impl<'m, M: Medium> Catalog<'m, M> {
    pub fn new(store: Store<'m, M>, random: u32) -> Self {
        let (cache, generations) = ([None; CACHED_HEADERS], [random; GENERATIONS]);
        let mut catalog = Self {
            store,
            watches: Watches::default(),
            plain_partition: None,
            cache,
            generations,
            next_incarnation: random,
        };
        catalog.apply_preallocation();
        catalog
    }

    pub fn commit(&mut self) -> Result<()> {
        self.store.commit().inspect_err(|_| self.forget_headers())?;
        Ok(())
    }

    pub fn abort(&mut self) {
        if self.store.in_transaction() {
            self.forget_headers();
        }
        self.store.abort();
    }

    /// Erases whole objects.
    pub fn erase_objects(&mut self, region: Region) -> Result<()> {
        self.cache.fill(None);
        self.watches
            .disturb(|id| (region.first..=region.last).contains(&home(ObjectKind::User, id)));
        Ok(self.store.erase(region)?)
    }

    pub fn forget_headers(&mut self) {
        self.cache.fill(None);
        self.plain_partition = None;
    }

    /// A list identifier that holds until the partition's objects, or for 0 the partitions, change.
    pub fn generation(&self, partition: u64) -> u32 {
        self.generations[partition as usize % GENERATIONS] | 1
    }

    pub fn list_changed(&mut self, partition: u64) {
        let generation = &mut self.generations[partition as usize % GENERATIONS];
        *generation = generation.wrapping_add(2);
    }

    pub fn new_incarnation(&mut self) -> u32 {
        self.next_incarnation = self.next_incarnation.wrapping_add(1);
        self.next_incarnation
    }

    #[inline]
    fn cached(&mut self, fork: ForkId) -> &mut Option<(ForkId, Option<Header>)> {
        let mixed = (fork.container.rotate_left(17) ^ fork.object ^ u64::from(fork.realm) << 40)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15);
        &mut self.cache[(mixed >> (64 - CACHED_HEADERS.ilog2())) as usize]
    }

    fn header(&mut self, home: Address) -> Result<Option<Header>> {
        if let Some((fork, header)) = self.cached(home.fork)
            && *fork == home.fork
        {
            return Ok(*header);
        }
        let mut bytes = [0; MAX_HEADER];
        let header = match self.small_record(home, &mut bytes)? {
            true => Some(postcard::from_bytes(&bytes).map_err(|_| Cause::DamagedMetadata)?),
            false => None,
        };
        *self.cached(home.fork) = Some((home.fork, header));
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
        *self.cached(home.fork) = Some((home.fork, Some(object.header)));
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
