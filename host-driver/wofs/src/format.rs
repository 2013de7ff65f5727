//! What the devices hold.
//!
//! File data is T10 user objects. All else is records of the first device, in objects below
//! 0x10000 of the same partition. Inodes, nodes, slots, locks and objects take their numbers from
//! one space: the number of the session that made them, then 32 bits that the session counts up.

use std::fmt;
use std::ops::Range;

use osd_models::{Directory, Fork, Key};
use serde::{Deserialize, Serialize};

/// The kind of the devices' labels, with the version of this format.
pub const KIND: &str = "wofs 1";

/// The most bytes in an object.
pub const MAX_OBJECT: u64 = 1 << 20;
/// Neighbours that are both shorter than this are merged.
pub const SMALL_OBJECT: u64 = MAX_OBJECT / 4;
/// The most bytes in a file.
pub const MAX_SIZE: u64 = i64::MAX as u64;
/// The most new bytes in one change. Their map must fit one batch, even in a guest.
pub const MAX_CHANGE: u64 = 8 << 30;

const fn table(object: u64) -> Fork {
    Fork { object, fork: 1 }
}

pub const INODES: Fork = table(1);
/// Apart from the inodes, so that writers can set them without reading, and so without conflict.
pub const TIMES: Fork = table(2);
pub const MAPS: Fork = table(3);
pub const NODES: Fork = table(4);
/// The [`Place`] of each entry of a leaf. Apart from the leaves, so that replacing an object
/// changes no record that the writer of another object needs.
pub const SLOTS: Fork = table(5);
/// When each session's lease ends, on the first device's clock.
pub const SESSIONS: Fork = table(6);
pub const LAST_SESSION: Key = table(7).key(0);
/// Lists of [`Garbage`].
pub const GARBAGE: Fork = table(8);

pub const fn entries(directory: Ino) -> Directory {
    Directory::new(Fork { object: 9, fork: directory.0 })
}

/// A file's [`Claim`]s.
pub const fn claims(file: Ino) -> Fork {
    Fork { object: 10, fork: file.0 }
}

/// The number of a file, directory or link. It is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ino(pub u64);

impl Ino {
    /// The top directory.
    pub const ROOT: Self = Self(1);
}

impl fmt::Display for Ino {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "inode {}", self.0)
    }
}

/// What an inode is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A named pipe.
    Fifo,
    /// A socket.
    Socket,
    /// A character device, and its number.
    CharacterDevice(u32),
    /// A block device, and its number.
    BlockDevice(u32),
}

/// Nanoseconds since 1970.
pub type Time = i128;

#[derive(Clone, Serialize, Deserialize)]
pub struct Inode {
    pub kind: Kind,
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub accessed: Time,
    /// Of a directory.
    pub parent: Ino,
    /// Of a symbolic link.
    pub target: Vec<u8>,
    /// Of a file without links: the session that has it open.
    pub keeper: u64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Times {
    pub modified: Time,
    pub changed: Time,
}

/// The root of a file's tree, and its latest changes of length.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Map {
    /// 0 if the root is a leaf.
    pub height: u8,
    pub root: Vec<Entry>,
    /// The number of shifts there have ever been.
    pub epoch: u64,
    /// The last of them, back to the oldest lock.
    pub shifts: Vec<Shift>,
}

/// A stretch of a file. Its offset within its node is the sum of the lengths before it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub length: u64,
    /// A node, or in a leaf a slot or [`HOLE`].
    pub id: u64,
}

pub const HOLE: u64 = 0;

/// Where a stretch starts. All places are one size, so that many new slots are one write.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Place {
    #[serde(with = "postcard::fixint::le")]
    pub device: u16,
    #[serde(with = "postcard::fixint::le")]
    pub object: u64,
    #[serde(with = "postcard::fixint::le")]
    pub start: u32,
}

/// Stored bytes, or with no place zeros. No two extents share a byte of an object.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Extent {
    pub length: u64,
    pub place: Option<Place>,
}

impl Extent {
    pub fn slice(self, range: Range<u64>) -> Self {
        let moved =
            |place: Place| Place { start: place.start.saturating_add(range.start as u32), ..place };
        Self { length: range.end - range.start, place: self.place.map(moved) }
    }
}

/// A change of length: `removed` bytes at `at` gave way to `inserted`.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Shift {
    pub at: u64,
    pub removed: u64,
    pub inserted: u64,
}

/// A lock that is held or waited for.
#[derive(Clone, Serialize, Deserialize)]
pub struct Claim {
    pub session: u64,
    /// The offsets are those of this epoch. An end of `u64::MAX` takes in the end of the file.
    pub epoch: u64,
    pub range: Range<u64>,
}

/// What no file refers to any more, and is yet to be freed.
#[derive(Serialize, Deserialize)]
pub enum Garbage {
    Bytes(Extent),
    /// Entries of a node at this height, and all beneath them.
    Entries(u8, Vec<Entry>),
}
