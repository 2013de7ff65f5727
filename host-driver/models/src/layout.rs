//! Where the bytes of a checkpoint lie.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::error::ensure;

pub(crate) const MAX_RANKS: usize = 1 << 14;
const RANGES_AT_ONCE: usize = 1 << 16;
const MAX_SIZE: u64 = 1 << 62;

/// One object of a checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    /// The position of its device in the set.
    pub device: usize,
    /// Its bytes.
    pub size: u64,
}

/// How a checkpoint is divided among ranks and devices. Either way it is also one file: its parts,
/// one after another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Layout {
    /// Each rank has a part to itself.
    NToN(Vec<Part>),
    /// The ranks share the file, and take turns with its blocks: block `b` is rank `b % ranks`'s.
    NTo1 {
        /// The number of ranks.
        ranks: u32,
        /// The bytes in a block. Only the last block of the file may be shorter.
        block: u64,
        /// The pieces of the file. All but the last hold whole blocks.
        parts: Vec<Part>,
    },
}

/// What a rank has of one part: `block` bytes every `stride`, from `first` up to `end`.
pub(crate) struct Share {
    pub(crate) part: usize,
    first: u64,
    block: u64,
    stride: u64,
    end: u64,
}

impl Share {
    /// Gives `work` a bounded number of ranges at a time, and their place in the share's data.
    pub(crate) fn in_turns<E>(
        &self,
        mut work: impl FnMut(&[Range<u64>], Range<usize>) -> Result<(), E>,
    ) -> Result<(), E> {
        let starts = (self.first..self.end).step_by(self.stride as usize);
        let mut ranges = starts.map(|start| start..self.end.min(start + self.block)).peekable();
        let mut done = 0;
        while ranges.peek().is_some() {
            let turn: Vec<_> = ranges.by_ref().take(RANGES_AT_ONCE).collect();
            let size = turn.iter().map(|range| range.end - range.start).sum::<u64>() as usize;
            work(&turn, done..done + size)?;
            done += size;
        }
        Ok(())
    }

    pub(crate) fn size(&self) -> u64 {
        let span = self.end - self.first;
        span / self.stride * self.block + self.block.min(span % self.stride)
    }
}

impl Layout {
    /// The number of ranks.
    pub fn ranks(&self) -> u32 {
        match self {
            Self::NToN(parts) => parts.len() as u32,
            Self::NTo1 { ranks, .. } => *ranks,
        }
    }

    /// The objects.
    pub fn parts(&self) -> &[Part] {
        let (Self::NToN(parts) | Self::NTo1 { parts, .. }) = self;
        parts
    }

    /// The bytes of all ranks.
    pub(crate) fn size(&self) -> u64 {
        self.parts().iter().fold(0, |sum, part| part.size.saturating_add(sum))
    }

    pub(crate) fn check(&self, devices: usize) -> Result<()> {
        let parts = self.parts();
        let counts = [parts.len(), self.ranks() as usize];
        let counted = counts.iter().all(|count| (1..=MAX_RANKS).contains(count));
        ensure(counted, "a checkpoint has 1 to 16,384 ranks, and as many parts")?;
        ensure(
            parts.iter().all(|part| part.device < devices),
            "a part is on no device of the set",
        )?;
        ensure(self.size() <= MAX_SIZE, "a checkpoint has at most 4 EiB")?;
        let Self::NTo1 { block, .. } = *self else { return Ok(()) };
        ensure((1..=1 << 40).contains(&block), "a block has 1 byte to 1 TiB")?;
        let whole = parts[..parts.len() - 1].iter().all(|part| part.size.is_multiple_of(block));
        ensure(whole, "all parts but the last must hold whole blocks")
    }

    /// A rank's data, in its order. The layout has been checked.
    pub(crate) fn shares(&self, rank: u32) -> Result<Vec<Share>> {
        ensure(rank < self.ranks(), "the checkpoint has no such rank")?;
        let mut shares = Vec::new();
        match *self {
            Self::NToN(ref parts) => {
                let (part, end) = (rank as usize, parts[rank as usize].size);
                shares.push(Share { part, first: 0, block: end, stride: end, end });
            }
            Self::NTo1 { ranks, block, ref parts } => {
                let (stride, mut start) = (u64::from(ranks) * block, 0);
                for (part, Part { size, .. }) in parts.iter().enumerate() {
                    let first = (u64::from(rank) * block + stride - start % stride) % stride;
                    shares.push(Share { part, first, block, stride, end: *size });
                    start += size;
                }
            }
        }
        shares.retain(|share| share.first < share.end);
        Ok(shares)
    }
}
