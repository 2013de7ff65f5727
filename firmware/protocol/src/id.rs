//! How objects are addressed.

use core::fmt;

use serde::{Deserialize, Serialize};

/// The lowest ID that a partition, collection or user object can have.
pub const FIRST_ID: u64 = 0x1_0000;

/// The address of the root (0, 0), a partition (P, 0), or a user object or collection (P, O).
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct ObjectId {
    /// The partition, which record commands call the container.
    pub partition: u64,
    /// The object inside the partition.
    pub object: u64,
}

impl ObjectId {
    /// The root object, which stands for the device.
    pub const ROOT: Self = Self::new(0, 0);

    /// The address of a user object or collection.
    pub const fn new(partition: u64, object: u64) -> Self {
        Self { partition, object }
    }

    /// The address of a partition itself.
    pub const fn partition(partition: u64) -> Self {
        Self::new(partition, 0)
    }

    /// Whether T10 commands find functions at this address, or their partition.
    pub const fn in_function_partition(self) -> bool {
        0 < self.partition && self.partition < FIRST_ID
    }

    /// Partition and object, big-endian.
    pub fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.partition) << 64 | u128::from(self.object)).to_be_bytes()
    }

    /// Reads [`Self::to_bytes`].
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let both = u128::from_be_bytes(bytes.try_into().ok()?);
        Some(Self::new((both >> 64) as u64, both as u64))
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}/{:#x}", self.partition, self.object)
    }
}

/// The four types of T10 object, with their type codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum ObjectKind {
    /// The device.
    Root = 0x01,
    /// A name space of collections and user objects.
    Partition = 0x02,
    /// A set of user objects.
    Collection = 0x40,
    /// An object with data.
    User = 0x80,
}

impl ObjectKind {
    /// The type that a type code stands for.
    pub fn from_code(code: u8) -> Option<Self> {
        [Self::Root, Self::Partition, Self::Collection, Self::User]
            .into_iter()
            .find(|kind| *kind as u8 == code)
    }

    /// The first of the attribute pages that belong to this type.
    pub const fn first_page(self) -> u32 {
        match self {
            Self::User => 0,
            Self::Partition => 0x3000_0000,
            Self::Collection => 0x6000_0000,
            Self::Root => 0x9000_0000,
        }
    }

    /// The type that owns `page`, if one type does.
    pub fn of_page(page: u32) -> Option<Self> {
        [Self::User, Self::Partition, Self::Collection, Self::Root]
            .get((page / 0x3000_0000) as usize)
            .copied()
    }
}
