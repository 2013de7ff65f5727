//! Blocks that move between the medium and a buffer while the device serves others.

use alloc::vec::Vec;
use core::ops::Range;

use osd_store::{Checksum, checksum};

/// A list of whole blocks, with their places in a buffer and their checksums.
#[derive(Default)]
pub struct Transfer {
    /// Each run's offset on the medium, and its bytes in the buffer, which ascend.
    runs: Vec<(u64, Range<usize>)>,
    checksums: Vec<Checksum>,
    block_size: usize,
}

/// Neighbouring blocks of a [`Transfer`].
pub struct Chunk<'a> {
    /// Where they start on the medium.
    pub offset: u64,
    /// Where they lie in the buffer. No two chunks overlap.
    pub bytes: Range<usize>,
    /// One for each.
    pub checksums: &'a mut [Checksum],
}

impl Transfer {
    /// All blocks, in chunks of at most `most` bytes, which must be a multiple of 4 KiB.
    pub fn chunks(&mut self, most: usize) -> impl Iterator<Item = Chunk<'_>> {
        let (mut checksums, size) = (&mut self.checksums[..], self.block_size);
        let pieces = self.runs.iter().flat_map(move |(offset, run)| {
            let piece = move |at| (offset + (at - run.start) as u64, at..run.end.min(at + most));
            run.clone().step_by(most).map(piece)
        });
        pieces.map(move |(offset, bytes)| {
            let checksums = checksums.split_off_mut(..bytes.len() / size).unwrap_or_default();
            Chunk { offset, bytes, checksums }
        })
    }

    /// Forgets all blocks, and keeps the memory unless that is much.
    pub(crate) fn clear(&mut self) {
        self.runs.clear();
        self.checksums.clear();
        self.runs.shrink_to(256);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// How many separate runs of the medium it covers, and how many bytes.
    pub fn extent(&self) -> (usize, usize) {
        (self.runs.len(), self.checksums.len() * self.block_size)
    }

    /// Adds blocks to read, behind all others in the buffer.
    pub(crate) fn push(&mut self, at: usize, offset: u64, checksums: &[Checksum], size: usize) {
        self.checksums.extend_from_slice(checksums);
        self.block_size = size;
        let end = at + checksums.len() * size;
        match self.runs.last_mut() {
            Some((start, run)) if (*start + run.len() as u64, run.end) == (offset, at) => {
                run.end = end;
            }
            _ => self.runs.push((offset, at..end)),
        }
    }

    /// Takes back the blocks from byte `at` of the buffer on.
    pub(crate) fn truncate(&mut self, at: usize) {
        while let Some((_, run)) = self.runs.last_mut().filter(|(_, run)| run.end > at) {
            let kept = at.max(run.start);
            self.checksums.truncate(self.checksums.len() - (run.end - kept) / self.block_size);
            run.end = kept;
            self.runs.pop_if(|(_, run)| run.start == run.end);
        }
    }

    /// Blocks to write: the buffer from `at` on, into these runs of the medium.
    pub(crate) fn writing(
        mut at: usize,
        runs: impl Iterator<Item = Range<u64>>,
        block_size: usize,
    ) -> Self {
        let first = at;
        let runs = runs.map(|run| {
            let start = at;
            at += (run.end - run.start) as usize;
            (run.start, start..at)
        });
        let runs = runs.collect();
        Self {
            runs,
            checksums: alloc::vec![Checksum::default(); (at - first) / block_size],
            block_size,
        }
    }

    pub(crate) fn checksums(&self) -> &[Checksum] {
        &self.checksums
    }
}

impl Chunk<'_> {
    /// Whether `bytes`, as they were read, are intact.
    pub fn verify(&self, bytes: &[u8]) -> bool {
        self.verify_part(0, bytes)
    }

    /// The same for some whole blocks, which start `at` bytes into the chunk.
    pub fn verify_part(&self, at: usize, bytes: &[u8]) -> bool {
        let size = self.bytes.len() / self.checksums.len();
        bytes
            .chunks(size)
            .zip(&self.checksums[at / size..])
            .all(|(block, sum)| checksum(block) == *sum)
    }

    /// Takes the checksums of `bytes`, which are to be written.
    pub fn sum_up(&mut self, bytes: &[u8]) {
        let blocks = bytes.chunks(self.bytes.len() / self.checksums.len());
        blocks.zip(&mut *self.checksums).for_each(|(block, sum)| *sum = checksum(block));
    }
}
