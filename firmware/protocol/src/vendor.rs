//! What the device's own commands share, and those that are not about records.
//!
//! Parameters are `postcard` messages that open data-out; the CDB's `extension` is their length.
//! Bulk data follows them. A reply is a series of `postcard` items at the start of data-in, and the
//! CDB's `length` is its allocation. `Insert` has neither, and is laid out like WRITE.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Cause, ObjectId, Sense, Writer};

/// No message or item is longer than this.
pub const MAX_MESSAGE: usize = 128;

/// Appends a message.
#[inline]
pub fn put<T: Serialize>(out: &mut Writer<'_>, message: &T) {
    let mut buffer = [0; MAX_MESSAGE];
    out.put(postcard::to_slice(message, &mut buffer).expect("every message fits MAX_MESSAGE"));
}

/// Takes a message off the front of `bytes`.
#[inline]
pub fn take<T: DeserializeOwned>(bytes: &mut &[u8]) -> Result<T, Sense> {
    let (message, rest) =
        postcard::take_from_bytes(bytes).map_err(|_| Cause::MalformedParameters)?;
    *bytes = rest;
    Ok(message)
}

/// Reads `bytes` as exactly one message.
pub fn decode<T: DeserializeOwned>(mut bytes: &[u8]) -> Result<T, Sense> {
    let message = take(&mut bytes)?;
    if bytes.is_empty() { Ok(message) } else { Err(Cause::MalformedParameters.into()) }
}

/// The parameters of `Upload`, which replaces a user object's data with any amount of new data,
/// whole or not at all. Every step addresses the object.
///
/// An upload is dropped when its connection ends or the device restarts, and when it lies idle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Upload {
    /// Starts an upload. The reply is its token, a `u64`.
    Begin {
        /// The size to come, for preallocation and an early refusal; 0 if it is unknown.
        informed_size: u64,
    },
    /// Adds `length` bytes, as the CDB gives it, at `start`, which is the size so far.
    Write(u64),
    /// Swaps the data in and closes the object, creating it and its partition as needed. Only
    /// this step can carry attributes.
    Commit(u64),
    /// Drops the upload.
    Abort(u64),
}

/// Where `Check` or `Extents` goes on; it is their only parameter. The default starts them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor(pub heapless::Vec<u8, 48>);

/// An item of the reply to `Check`, which addresses the root and needs 1 KiB of allocation.
/// The first step checks the structure, and later ones read all data.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum CheckItem {
    /// Something is wrong.
    Damage(Damage),
    /// The last item.
    End {
        /// The bytes that this step verified.
        verified: u64,
        /// Where to go on, unless the check is complete.
        next: Option<Cursor>,
    },
}

/// What a check can find.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Damage {
    /// A block of an object fails its checksum. An object may be reported more than once.
    #[error("{0}: damaged data")]
    Data(ObjectId),
    /// A node of the tree is unreadable; it describes objects from this one on.
    #[error("damaged metadata of {0} and the objects next to it")]
    Metadata(ObjectId),
    /// The map of free space is unreadable, or disagrees with what is stored.
    #[error("the map of free space is damaged, or disagrees with what is stored")]
    SpaceMap,
    /// One of the two copies of the superblock is unreadable. The next change rewrites it.
    #[error("one copy of the superblock is damaged; the next change rewrites it")]
    Superblock,
}

/// An item of the reply to `Extents`, which addresses the root, a partition or a user object.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ExtentItem {
    /// An extent. They come in the order of object, fork and record.
    Extent(Extent),
    /// The last item: where to go on, if anything may be left.
    End(Option<Cursor>),
}

/// Successive data of a fork that lies in one stretch of the medium.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Extent {
    /// The object.
    pub id: ObjectId,
    /// The fork; 0 is the object's data.
    pub fork: u64,
    /// The first record, which in fork 0 is the byte offset.
    pub first: u64,
    /// The bytes of data.
    pub bytes: u64,
    /// The byte address on the medium, or `None` for small data that lies in the tree.
    pub address: Option<u64>,
}

impl Extent {
    #[doc(hidden)]
    pub fn new(id: ObjectId, fork: u64, first: u64, bytes: u64, address: Option<u64>) -> Self {
        Self { id, fork, first, bytes, address }
    }
}
