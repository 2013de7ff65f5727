//! The value of a leaf entry: a stretch of the bytes of one run of records.
//!
//! A piece starts at its key and may start and end inside a record. Its body is either its bytes,
//! or the checksums of the neighbouring blocks that hold them. No block belongs to two pieces.

use core::ops::Range;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, sound};
use crate::geometry::MAX_BLOCK;
use crate::key::Position;

/// The most bytes that [`Piece`] takes when encoded.
pub const MAX_HEADER: usize = 10 + 5 + 10 + 1 + 10 + 2;
pub const CHECKSUM: usize = 4;

/// What vouches for a data block.
pub type Checksum = [u8; CHECKSUM];

/// An encoded piece with its body.
pub type Value = heapless::Vec<u8, { MAX_BLOCK / 4 }>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Location {
    /// In the body.
    Inline,
    /// From byte `lead` of `block` on.
    Blocks { block: u64, lead: u16 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    pub version: u64,
    /// The bytes in each record.
    pub record_length: u32,
    /// One less than the bytes in the piece, or than its records if they are empty.
    pub last: u64,
    pub location: Location,
}

impl Piece {
    /// One empty record: what stands in for a piece while it is being replaced.
    pub const PLACEHOLDER: Self =
        Self { version: 0, record_length: 0, last: 0, location: Location::Inline };

    /// Splits a value into its piece and body.
    #[inline]
    pub fn decode(value: &[u8], block_size: usize) -> Result<(Self, &[u8])> {
        let (piece, body): (Self, _) =
            postcard::take_from_bytes(value).map_err(|_| Error::DamagedMetadata)?;
        let body_length = match piece.location {
            Location::Inline if piece.record_length == 0 => 0,
            Location::Inline => piece.span(),
            Location::Blocks { block, lead } => {
                sound(piece.record_length > 0 && usize::from(lead) < block_size)?;
                sound(block < 1 << 60 && piece.last < 1 << 30)?;
                (piece.blocks(block_size).end - block) as u128 * CHECKSUM as u128
            }
        };
        sound(body_length == body.len() as u128)?;
        Ok((piece, body))
    }

    #[inline]
    pub fn encode(&self, body: &[u8], value: &mut heapless::VecView<u8>) -> Result<()> {
        let mut header = [0; MAX_HEADER];
        let header = postcard::to_slice(self, &mut header).map_err(|_| Error::DamagedMetadata)?;
        value.clear();
        sound(value.extend_from_slice(header).is_ok() && value.extend_from_slice(body).is_ok())
    }

    /// The size of a record for counting positions, for which an empty one takes up one place.
    #[inline]
    pub fn unit(&self) -> u32 {
        self.record_length.max(1)
    }

    /// The places that the piece takes up.
    #[inline]
    pub fn span(&self) -> u128 {
        u128::from(self.last) + 1
    }

    /// Where the piece ends, if it starts at `start`.
    #[inline]
    pub fn end(&self, start: Position) -> Result<Position> {
        let end = start.advanced(self.span(), self.unit());
        sound(start.byte() < self.unit() && end <= Position::END)?;
        Ok(end)
    }

    #[inline]
    pub fn blocks(&self, block_size: usize) -> Range<u64> {
        match self.location {
            Location::Inline => 0..0,
            Location::Blocks { block, lead } => {
                block..block + ((u64::from(lead) + self.last) >> block_size.trailing_zeros()) + 1
            }
        }
    }

    /// The piece that holds the places `part`, which is not empty, and its body.
    pub fn slice<'a>(
        &self,
        body: &'a [u8],
        part: Range<u128>,
        block_size: usize,
    ) -> (Self, &'a [u8]) {
        let piece = Self { last: (part.end - part.start - 1) as u64, ..*self };
        match self.location {
            Location::Inline if self.record_length == 0 => (piece, body),
            Location::Inline => (piece, &body[part.start as usize..part.end as usize]),
            Location::Blocks { block, lead } => {
                let (start, end) = (
                    usize::from(lead) + part.start as usize,
                    usize::from(lead) + part.end as usize,
                );
                let (skipped, lead) = (start / block_size, (start % block_size) as u16);
                let location = Location::Blocks { block: block + skipped as u64, lead };
                let checksums = skipped * CHECKSUM..end.div_ceil(block_size) * CHECKSUM;
                (Self { location, ..piece }, &body[checksums])
            }
        }
    }
}

/// The checksum of a data block. It is twice as fast as a CRC, and every byte has to wait for it.
pub fn checksum(block: &[u8]) -> Checksum {
    (twox_hash::XxHash3_64::oneshot(block) as u32).to_le_bytes()
}
