//! The bytes of a frame: a header that describes and checks a payload.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::{Geometry, Kind};

pub const HEADER: usize = 16;
pub const MAX_SECTORS: u32 = 1 << 22;
pub const MAX_ERASES: u32 = (1 << 29) - 1;
pub const VERSION: u32 = 1;
const MAGIC: [u8; 8] = *b"OSDFLASH";

/// What a payload is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// A [`Start`], as the first frame of a block.
    Start { sequence: u32, erases: u32 },
    /// A sector's bytes from `offset` on. Those before are in the frame at page `earlier` of the
    /// same block, unless that is 0. Bytes in no frame are zeros.
    Data { sector: u32, offset: usize, earlier: u32 },
    /// A whole sector, without the zeros that it has from `hole` on.
    Sparse { sector: u32, hole: usize },
    /// Nothing: the sector was found damaged when it had to move.
    Lost { sector: u32 },
    /// Pairs of a first sector and the one behind the last, which hold nothing any more.
    Discard,
    /// The addresses of the sectors from `first` on.
    Map { first: u32 },
    /// The erases of the blocks from `first` on, with the top bit set for a bad one.
    Blocks { first: u32 },
    /// [`Counters`], as the last frame of a block after a clean stop.
    Stop,
}

#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub content: Content,
    pub length: usize,
    pub checksum: u32,
}

impl Header {
    pub const START_LENGTH: usize = size_of::<Start>();

    pub fn encode(content: Content, payload: &[u8]) -> [u8; HEADER] {
        let word = |kind: u64, index: u32| kind | u64::from(index) << 3;
        let sized = |kind, index| word(kind, index) | (payload.len() as u64) << 25;
        let word = match content {
            Content::Start { sequence, erases } => word(0, erases) | u64::from(sequence) << 32,
            Content::Data { sector, offset, earlier } => {
                sized(1, sector) | (offset as u64) << 38 | u64::from(earlier) << 48
            }
            Content::Lost { sector } => sized(2, sector),
            Content::Discard => sized(3, 0),
            Content::Map { first } => sized(4, first),
            Content::Blocks { first } => sized(5, first),
            Content::Stop => sized(6, 0),
            Content::Sparse { sector, hole } => sized(7, sector) | (hole as u64) << 38,
        };
        let mut bytes = [0; HEADER];
        bytes[..8].copy_from_slice(&word.to_le_bytes());
        bytes[8..12].copy_from_slice(&crc32fast::hash(payload).to_le_bytes());
        let checksum = crc32fast::hash(&bytes[..12]);
        bytes[12..].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    /// The header, and whether a bit of it had to be repaired.
    pub fn decode(mut bytes: [u8; HEADER]) -> Option<(Self, bool)> {
        let checksum = (u128::from_le_bytes(bytes) >> 96) as u32;
        let difference = crc32fast::hash(&bytes[..12]) ^ checksum;
        if difference.count_ones() > 1 && !repair(&mut bytes[..12], checksum) {
            return None;
        }
        let all = u128::from_le_bytes(bytes);
        let bits = |first: u32, count: u32| ((all >> first) & ((1 << count) - 1)) as u32;
        let (index, mut length) = (bits(3, 22), bits(25, 13) as usize);
        let content = match bits(0, 3) {
            0 => {
                length = Self::START_LENGTH;
                Content::Start { sequence: bits(32, 32), erases: bits(3, 29) }
            }
            1 => Content::Data {
                sector: index,
                offset: bits(38, 10) as usize,
                earlier: bits(48, 16),
            },
            2 => Content::Lost { sector: index },
            3 => Content::Discard,
            4 => Content::Map { first: index },
            5 => Content::Blocks { first: index },
            6 => Content::Stop,
            _ => Content::Sparse { sector: index, hole: bits(38, 10) as usize },
        };
        Some((Self { content, length, checksum: bits(64, 32) }, difference != 0))
    }
}

/// Flips the one bit that keeps `bytes` from having `checksum`, if there is one.
///
/// A CRC is linear, so how it differs depends only on how far from the end that bit is. At these
/// lengths no two flipped bits look like one.
pub fn repair(bytes: &mut [u8], checksum: u32) -> bool {
    const POLYNOMIAL: u32 = 0xedb8_8320;
    let (found, mut difference) = (crc32fast::hash(bytes) ^ checksum, 1);
    for bit in (0..bytes.len() * 8).rev() {
        difference = difference >> 1 ^ if difference & 1 == 1 { POLYNOMIAL } else { 0 };
        if difference == found {
            bytes[bit / 8] ^= 1 << (bit % 8);
            return true;
        }
    }
    false
}

/// Totals since formatting. A power cut loses what was added in the last block.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Counters {
    pub written: U64,
    pub programmed: U64,
    pub repaired_bits: U64,
}

pub fn count(counter: &mut U64, amount: usize) {
    counter.set(counter.get().saturating_add(amount as u64));
}

/// What ties a block into the log. Its size, magic and version stay in every format version.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Start {
    magic: [u8; 8],
    pub version: U32,
    /// The fields of [`Geometry`], in their order.
    shape: [U32; 5],
    /// The address at which the log ends in the block before. Nothing from there on counts.
    pub previous_end: U32,
    /// The sequence number of the block where replay begins, or 0 while formatting.
    pub base: U32,
    /// The base that holds if this block turns out not to count.
    pub kept: U32,
    /// The sequence number of the block that this one replaces, or 0.
    pub original: U32,
    /// The block counts once it has a frame, and its frames reach this page.
    pub copied: U32,
    pub counters: Counters,
}

impl Start {
    pub fn new(geometry: Geometry, counters: Counters) -> Self {
        let Geometry { kind, blocks, block_size, page_size, spare_size } = geometry;
        Self {
            magic: MAGIC,
            version: VERSION.into(),
            shape: [kind as u32, blocks, block_size, page_size, spare_size].map(U32::new),
            counters,
            ..Self::new_zeroed()
        }
    }

    pub fn decode(payload: &[u8]) -> Option<Self> {
        Self::read_from_bytes(payload).ok().filter(|start| start.magic == MAGIC)
    }

    pub fn geometry(&self) -> Option<Geometry> {
        let [kind, blocks, block_size, page_size, spare_size] = self.shape.map(U32::get);
        let kind = [Kind::Nor, Kind::Nand].into_iter().find(|known| *known as u32 == kind)?;
        Some(Geometry { kind, blocks, block_size, page_size, spare_size })
    }
}
