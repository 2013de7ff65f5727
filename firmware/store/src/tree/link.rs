//! What a branch knows of a child.

use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::node::SLOT;
use crate::error::Result;
use crate::key::{self, Key};
use crate::pages::Pointer;
use crate::piece::Piece;

/// What a part of the store holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// The bytes of the medium that it takes: its blocks, and its entries in the tree.
    pub bytes: u64,
    /// Its records in the space [`ForkId::COUNTED`](crate::ForkId::COUNTED).
    pub counted: u64,
}

/// Sums wrap, so that a difference can be carried up a path as an addition.
impl Usage {
    #[inline]
    pub(crate) fn plus(self, other: Self) -> Self {
        let (bytes, counted) = (self.bytes, self.counted);
        Self {
            bytes: bytes.wrapping_add(other.bytes),
            counted: counted.wrapping_add(other.counted),
        }
    }

    #[inline]
    pub(crate) fn minus(self, other: Self) -> Self {
        let (bytes, counted) = (self.bytes, self.counted);
        Self {
            bytes: bytes.wrapping_sub(other.bytes),
            counted: counted.wrapping_sub(other.counted),
        }
    }

    /// What one leaf entry adds.
    #[inline]
    pub(crate) fn of_entry(key: &Key, value: &[u8], block_size: usize) -> Result<Self> {
        let blocks = Piece::decode(value, block_size)?.0.blocks(block_size);

        let bytes = (blocks.end - blocks.start) * block_size as u64;
        Ok(Self::of_inline_entry(key, value.len()).plus(Self { bytes, counted: 0 }))
    }

    /// It counts with its name, so that the sum is the same in whichever node it lies.
    #[inline]
    pub(crate) fn of_inline_entry(key: &Key, value: usize) -> Self {
        let name = key.name.bytes();
        Self {
            bytes: (SLOT + 1 + name.len() + value) as u64,
            counted: (key.position.byte() == 0 && key::is_counted(name)).into(),
        }
    }
}

/// A child, and the sum of what lies under it.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    FromBytes,
    IntoBytes,
    Immutable,
    KnownLayout,
    Unaligned,
)]
#[repr(C)]
pub struct Link {
    pub pointer: Pointer,
    bytes: U64,
    counted: U64,
}

impl Link {
    #[inline]
    pub fn new(pointer: Pointer, usage: Usage) -> Self {
        Self { pointer, bytes: usage.bytes.into(), counted: usage.counted.into() }
    }

    #[inline]
    pub fn usage(&self) -> Usage {
        Usage { bytes: self.bytes.get(), counted: self.counted.get() }
    }
}
