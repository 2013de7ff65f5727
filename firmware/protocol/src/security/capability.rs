//! What a client may do, as CDB bytes 80 to 183 state it.

use core::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::{ObjectId, ObjectKind};

const OSD_2: u8 = 2;

/// How commands are signed, from the weakest to the strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Method {
    /// Not at all.
    NoSec = 0,
    /// The connection is signed, once for all its commands.
    CapKey = 1,
    /// Each command and its status are signed, and run at most once.
    CmdRsp = 2,
    /// Their data is signed too.
    AllData = 3,
}

impl Method {
    /// The method with this code.
    pub fn from_code(code: u8) -> Option<Self> {
        [Self::NoSec, Self::CapKey, Self::CmdRsp, Self::AllData].get(usize::from(code)).copied()
    }
}

bitflags::bitflags! {
    /// Bytes 49 and 50 of a capability.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Permissions: u16 {
        /// Read data and records, and list.
        const READ = 0x8000;
        /// Change data and records.
        const WRITE = 0x4000;
        /// Get attributes.
        const GET_ATTR = 0x2000;
        /// Set attributes.
        const SET_ATTR = 0x1000;
        /// Create objects.
        const CREATE = 0x0800;
        /// Remove objects.
        const REMOVE = 0x0400;
        /// Flush.
        const OBJ_MGMT = 0x0200;
        /// Write at the end.
        const APPEND = 0x0100;
        /// Check the device, and with `POL_SEC` set keys.
        const DEV_MGMT = 0x0080;
        /// With others: format, and set the root and master keys.
        const GLOBAL = 0x0040;
        /// Change security settings and functions' associations, and read their parameters.
        const POL_SEC = 0x0020;
        /// Work on all members of a collection or partition in one command.
        const M_OBJECT = 0x0010;
        /// Query.
        const QUERY = 0x0008;
        /// With `REMOVE`: remove a partition's or container's contents at once.
        const GBL_REM = 0x0004;
        /// Make accesses that run functions.
        const FUN_EXE = 0x0002;
    }
}

/// What a capability applies to. The first four are T10's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Scope {
    /// The root object.
    Root,
    /// A partition itself, without what is in it.
    Partition(u64),
    /// A collection, and through the member commands its members.
    Collection(ObjectId),
    /// A user object, or any object of the record model.
    Object(ObjectId),
    /// All that is in a partition or container. The partition itself can only be looked at.
    Container(u64),
    /// A function partition and its functions.
    Functions(u64),
    /// Everything.
    Device,
    /// Everything, signed with the master key itself.
    Master,
}

/// A capability, field by field as it is on the wire.
#[derive(Clone, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Capability {
    format: u8,
    key_version_and_algorithm: u8,
    method: u8,
    reserved: u8,
    expiry: [u8; 6],
    /// For the security manager's own use.
    pub audit: [u8; 20],
    /// Makes the capability, and so its key, unique.
    pub discriminator: [u8; 12],
    created: [u8; 6],
    object_type: u8,
    permissions: U16,
    more_permissions: [u8; 4],
    descriptor_type: u8,
    attributes_access: U32,
    tag: U32,
    boot_epoch: U16,
    padding: [u8; 6],
    partition: U64,
    object: U64,
    range_length: U64,
    range_start: U64,
}

pub(super) fn time(bytes: [u8; 6]) -> u64 {
    bytes.iter().fold(0, |time, byte| time << 8 | u64::from(*byte))
}

/// A time past 48 bits becomes the latest that there is.
pub(super) fn time_bytes(time: u64) -> [u8; 6] {
    let [_, _, bytes @ ..] = time.min((1 << 48) - 1).to_be_bytes();
    bytes
}

impl Capability {
    /// A capability for working key 0 with no expiry, tag or range.
    pub fn new(scope: Scope, permissions: Permissions, method: Method) -> Self {
        use ObjectKind::*;
        let (descriptor, kind, id) = match scope {
            Scope::Root => (0x2, Root, ObjectId::ROOT),
            Scope::Partition(partition) => (0x2, Partition, ObjectId::partition(partition)),
            Scope::Collection(id) => (0x3, Collection, id),
            Scope::Object(id) => (0x1, User, id),
            Scope::Container(container) => (0xc, Partition, ObjectId::partition(container)),
            Scope::Functions(partition) => (0xd, Partition, ObjectId::partition(partition)),
            Scope::Device => (0xe, Root, ObjectId::ROOT),
            Scope::Master => (0xf, Root, ObjectId::ROOT),
        };
        Self {
            format: OSD_2,
            method: method as u8,
            object_type: kind as u8,
            permissions: permissions.bits().into(),
            descriptor_type: descriptor << 4,
            partition: id.partition.into(),
            object: id.object.into(),
            range_length: u64::MAX.into(),
            ..Self::new_zeroed()
        }
    }

    /// The bytes on the wire, for storing it.
    pub fn bytes(&self) -> &[u8] {
        self.as_bytes()
    }

    /// Reads [`Self::bytes`].
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Self::read_from_bytes(bytes).ok()
    }

    /// 0 if the command has no capability, 1 for OSD-1 and 2 for OSD-2.
    #[doc(hidden)]
    pub fn format(&self) -> u8 {
        self.format & 0xf
    }

    /// Whether the device can honour all that it says. It has one algorithm, HMAC-SHA-256, and
    /// neither boot epochs nor lists of allowed attributes.
    #[doc(hidden)]
    pub fn is_supported(&self) -> bool {
        self.format() == OSD_2
            && self.key_version_and_algorithm & 0xf == 0
            && self.attributes_access == 0
            && self.boot_epoch == 0
    }

    /// How it signs.
    pub fn method(&self) -> Option<Method> {
        Method::from_code(self.method & 0xf)
    }

    /// What it applies to.
    pub fn scope(&self) -> Option<Scope> {
        use ObjectKind::*;
        let id = ObjectId::new(self.partition.get(), self.object.get());
        Some(match (self.descriptor_type >> 4, ObjectKind::from_code(self.object_type)?) {
            (0x1, User) => Scope::Object(id),
            (0x2, Root) => Scope::Root,
            (0x2, Partition) => Scope::Partition(id.partition),
            (0x3, Collection) => Scope::Collection(id),
            (0xc, Partition) => Scope::Container(id.partition),
            (0xd, Partition) => Scope::Functions(id.partition),
            (0xe, Root) => Scope::Device,
            (0xf, Root) => Scope::Master,
            _ => return None,
        })
    }

    /// What it allows.
    pub fn permissions(&self) -> Permissions {
        Permissions::from_bits_retain(self.permissions.get())
    }

    /// Which of the 16 working keys signs it.
    pub fn key_version(&self) -> u8 {
        self.key_version_and_algorithm >> 4
    }

    /// Sets [`Self::key_version`], modulo 16.
    pub fn set_key_version(&mut self, version: u8) {
        self.key_version_and_algorithm = version << 4;
    }

    /// The policy access tag that its scope must have; 0 for any, which cannot be revoked.
    pub fn tag(&self) -> u32 {
        self.tag.get()
    }

    /// Sets [`Self::tag`].
    pub fn set_tag(&mut self, tag: u32) {
        self.tag.set(tag);
    }

    /// The last millisecond since 1970 in which it holds; 0 for no end.
    pub fn expiry(&self) -> u64 {
        time(self.expiry)
    }

    /// Sets [`Self::expiry`].
    pub fn set_expiry(&mut self, expiry: u64) {
        self.expiry = time_bytes(expiry);
    }

    /// The creation time that its object must have; 0 for any.
    pub fn created(&self) -> u64 {
        time(self.created)
    }

    /// Sets [`Self::created`].
    pub fn set_created(&mut self, created: u64) {
        self.created = time_bytes(created);
    }

    /// The bytes of an object's data that it covers. T10 has a range only for user objects, so
    /// other scopes cover all.
    pub fn range(&self) -> RangeInclusive<u64> {
        let start = self.range_start.get();
        match (self.scope(), self.range_length.get()) {
            (Some(Scope::Object(_)), u64::MAX) => start..=u64::MAX,
            (Some(Scope::Object(_)), 0) => RangeInclusive::new(1, 0),
            (Some(Scope::Object(_)), length) => start..=start.saturating_add(length - 1),
            _ => 0..=u64::MAX,
        }
    }

    /// Sets [`Self::range`]. A length of all ones reaches to the end.
    pub fn set_range(&mut self, start: u64, length: u64) {
        (self.range_start, self.range_length) = (start.into(), length.into());
    }
}
