//! How T10's objects lie in the store's records.
//!
//! Every object has a *header* record in the store's counted space, so that it exists exactly when
//! that record does and the store can count objects. Realms and spaces that are not named here are
//! free for later features.

use osd_protocol::attribute::{ALL_USER_OBJECTS, AttributeId};
use osd_protocol::{Cause, FIRST_ID, ObjectId, ObjectKind};
use osd_store::{Address, ForkId, Medium, Placement, Region, Run, Store};
use serde::{Deserialize, Serialize};

use crate::functions::Watches;
use crate::refusal::{Refusal, Result, ensure};

pub mod realm {
    /// Container 0 holds the root as object 0, and the list of uploads as object 1.
    pub const DEVICE: u8 = 0;
    /// Container 0 holds the partitions as objects.
    pub const PARTITIONS: u8 = 1;
    pub const COLLECTIONS: u8 = 2;
    /// Under each collection, a counted record for each member.
    pub const MEMBERS: u8 = 3;
    /// User objects, and all that record commands can name.
    pub const OBJECTS: u8 = 4;
    /// Under each function, a record for each user object or collection that depends on it.
    pub const USES: u8 = 5;
    /// The same for the root and for partitions, in container 0.
    pub const UPPER_USES: u8 = 6;
    /// Function objects. A format erases the realms up to this one.
    pub const FUNCTIONS: u8 = 7;
    /// Security methods, and in container 0 trusted vendors and the horizon of nonces.
    pub const POLICY: u8 = 8;
    pub const KEYS: u8 = 9;
    pub const TAGS: u8 = 10;
    /// The realms in which a container is a partition's contents.
    pub const CONTENTS: [u8; 4] = [COLLECTIONS, MEMBERS, OBJECTS, USES];
}

/// The store's marks. Without one, there is no need to look, and so no damage can be in the way.
pub mod mark {
    /// A key has been set.
    pub const KEYS: u32 = 1;
    /// A function has been bound.
    pub const BINDINGS: u32 = 2;
}

pub mod space {
    pub const HEADER: u8 = osd_store::ForkId::COUNTED;
    /// A fork for each page, and a record for each attribute.
    pub const ATTRIBUTES: u8 = 1;
    /// Fork 0 of the record model is the fork in here that the header names. The others belong to
    /// uploads, so that committing one changes only the header.
    pub const DATA: u8 = 2;
    /// The record model's forks from 1 on.
    pub const FORKS: u8 = 3;
    /// A record for each upload, which goes when the object does.
    pub const UPLOADS: u8 = 4;
    /// In place of [`DATA`], for data that has gone through codecs.
    pub const CHUNKS: u8 = 5;
}

const MAX_HEADER: usize = 160;
const CACHED_HEADERS: usize = 32;
const GENERATIONS: usize = 16;

/// The indices of [`Header::times`], which are the attribute numbers less one.
#[derive(Clone, Copy)]
pub enum Time {
    Created,
    AttributesAccessed,
    AttributesModified,
    DataAccessed,
    DataModified,
}

/// The indices of [`Header::quotas`].
#[derive(Clone, Copy)]
pub enum Quota {
    Length,
    Capacity,
    Objects,
    Memberships,
    Partitions,
}

/// What every type of object stores about itself. Zero is each field's default, and trailing zeros
/// are not stored, so fields can be added at the end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub times: [u64; 5],
    /// The logical length. No record of the data lies at or behind it.
    pub length: u64,
    /// The fork of [`space::DATA`] that holds the data.
    pub stream: u64,
    /// Tells the object from an earlier one with its ID.
    pub incarnation: u32,
    pub informed_size: u64,
    pub closed: bool,
    pub tracking: bool,
    /// Complemented, so that zero is no limit.
    quotas: [u64; 5],
    /// Complemented, so that zero is "obey the CDB".
    timestamp_bypass: u8,
    /// Functions are bound to it.
    pub bound: bool,
    /// Its data lies in [`space::CHUNKS`].
    pub encoded: bool,
    /// Of a partition: a function has been bound to one of its collections.
    pub bound_collections: bool,
}

impl Header {
    pub fn quota(&self, quota: Quota) -> u64 {
        !self.quotas[quota as usize]
    }

    pub fn set_quota(&mut self, quota: Quota, limit: u64) {
        self.quotas[quota as usize] = !limit;
    }

    pub fn timestamp_bypass(&self) -> u8 {
        !self.timestamp_bypass
    }

    pub fn set_timestamp_bypass(&mut self, bypass: u8) {
        self.timestamp_bypass = !bypass;
    }
}

/// An object and its header, which [`Catalog::save`] stores.
#[derive(Clone, Copy, Debug)]
pub struct Object {
    pub id: ObjectId,
    pub kind: ObjectKind,
    pub header: Header,
}

impl Object {
    #[inline]
    pub fn data(&self) -> ForkId {
        let space = if self.header.encoded { space::CHUNKS } else { space::DATA };
        ForkId { space, fork: self.header.stream, ..home(ObjectKind::User, self.id).fork }
    }

    #[inline]
    pub fn data_at(&self, record: u64) -> Address {
        Address { fork: self.data(), record }
    }

    pub fn attribute(&self, id: AttributeId) -> Address {
        let home = home(self.kind, self.id).fork;
        let fork = ForkId { space: space::ATTRIBUTES, fork: id.page.into(), ..home };
        Address { fork, record: id.number.into() }
    }

    /// All that is stored under the object's own name.
    pub fn region(&self) -> Region {
        Region::object_of(home(self.kind, self.id).fork)
    }

    /// Whether this is the collection of all user objects, which is not stored.
    pub fn is_spontaneous(&self) -> bool {
        self.kind == ObjectKind::Collection && self.id.object == ALL_USER_OBJECTS
    }
}

/// Whether T10 commands can name the object of the record model.
#[inline]
pub fn is_user_id(id: ObjectId) -> bool {
    id.partition >= FIRST_ID && id.object >= FIRST_ID
}

#[inline]
pub fn user_fork(id: ObjectId, space: u8, fork: u64) -> ForkId {
    ForkId { realm: realm::OBJECTS, container: id.partition, object: id.object, space, fork }
}

/// The fork whose records are the members of a collection.
pub fn members(collection: ObjectId) -> ForkId {
    ForkId { realm: realm::MEMBERS, ..user_fork(collection, ForkId::COUNTED, 0) }
}

/// The object that a fork of any realm belongs to.
pub fn owner(fork: ForkId) -> ObjectId {
    match fork.realm {
        realm::DEVICE | realm::UPPER_USES => ObjectId::ROOT,
        realm::USES | realm::POLICY | realm::KEYS => ObjectId::partition(fork.container),
        realm::PARTITIONS => ObjectId::partition(fork.object),
        _ => ObjectId::new(fork.container, fork.object),
    }
}

/// Where an object's header lies.
#[inline]
fn home(kind: ObjectKind, id: ObjectId) -> Address {
    let (realm, container, object) = match kind {
        ObjectKind::Root => (realm::DEVICE, 0, 0),
        ObjectKind::Partition => (realm::PARTITIONS, 0, id.partition),
        ObjectKind::Collection => (realm::COLLECTIONS, id.partition, id.object),
        ObjectKind::User if id.in_function_partition() => {
            (realm::FUNCTIONS, id.partition, id.object)
        }
        ObjectKind::User => (realm::OBJECTS, id.partition, id.object),
    };
    Address { fork: ForkId { realm, container, object, space: space::HEADER, fork: 0 }, record: 0 }
}

/// The ID of the object of `kind` that is number `number` in `partition`, or among partitions.
pub fn numbered(kind: ObjectKind, partition: u64, number: u64) -> ObjectId {
    match kind {
        ObjectKind::Partition => ObjectId::partition(number),
        _ => ObjectId::new(partition, number),
    }
}

/// All objects of `kind` in `partition` whose number is at least `from`.
pub fn objects_from(kind: ObjectKind, partition: u64, from: u64) -> Region {
    let first = home(kind, numbered(kind, partition, from.max(FIRST_ID)));
    Region { first, ..Region::container(first.fork.realm, first.fork.container) }
}

pub fn one_record(at: Address) -> Region {
    Region { first: at, last: at }
}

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
