//! The replies of LIST, LIST COLLECTION, QUERY and READ MAP.

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::ObjectKind;

/// What opens the reply of LIST and LIST COLLECTION. Eight-byte IDs follow, or with attributes
/// [object entries](crate::attribute_list::objects); only whole ones are sent.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct ListHeader {
    /// The bytes after this field that the whole remaining list needs. With attributes, objects
    /// that were not sent count only their 16-byte headers.
    pub additional_length: U64,
    /// The ID to go on from, or 0 at the end.
    pub continuation: U64,
    /// To be sent back with the continuation, so that the device can tell of changes.
    pub identifier: U32,
    /// Zero.
    pub reserved: [u8; 3],
    /// [`format`] and [`CHANGED`].
    pub flags: u8,
}

/// In [`ListHeader::flags`]: objects may have come or gone since the list was begun.
pub const CHANGED: u8 = 0x02;

/// The flags that say what a list holds.
pub fn format(kind: ObjectKind, with_attributes: bool) -> u8 {
    let format = match kind {
        ObjectKind::Root | ObjectKind::Partition => 0x01,
        ObjectKind::Collection => 0x11,
        ObjectKind::User => 0x21,
    };
    (format + u8::from(with_attributes)) << 2
}

/// The size of what opens the reply of QUERY: a count of the bytes after its first eight, then
/// the [`format`] in byte 11. Eight-byte IDs follow.
pub const QUERY_HEADER_LENGTH: usize = 12;

/// A stretch of an object in the reply of READ MAP. Entries follow an eight-byte count of the
/// bytes that the whole map needs.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct MapEntry {
    /// Zero.
    pub reserved: U16,
    /// [`MAP_DATA`] or [`MAP_HOLE`].
    pub kind: U16,
    /// Its length. A longer stretch takes several entries.
    pub length: U32,
    /// Where it starts.
    pub offset: U64,
}

/// The map type that asks for data and holes alike.
pub const MAP_ALL: u16 = 0;
/// The map type of written data.
pub const MAP_DATA: u16 = 1;
/// The map type of holes.
pub const MAP_HOLE: u16 = 2;
