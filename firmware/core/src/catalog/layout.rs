//! How T10's objects lie in the store's records.
//!
//! Every object has a *header* record in the store's counted space, so that it exists exactly when
//! that record does and the store can count objects. Realms and spaces that are not named here are
//! free for later features.

use osd_protocol::attribute::{ALL_USER_OBJECTS, AttributeId};
use osd_protocol::{FIRST_ID, ObjectId, ObjectKind};
use osd_store::{Address, ForkId, Region};
use serde::{Deserialize, Serialize};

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

/// An object and its header, which [`Catalog::save`](super::Catalog::save) stores.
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
pub(super) fn home(kind: ObjectKind, id: ObjectId) -> Address {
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
