//! A leaf of the space map: two bitmaps over the same blocks.
//!
//! `used` blocks hold something. `held` blocks do not, yet may not be handed out: they are reserved
//! or lent, or they were released and the last checkpoint, the journal or a reader still needs
//! them. A checkpoint voids `held` without touching the page, once no reader does.

use core::ops::Range;

use crate::pages::PAGE_HEADER;

/// A change of the state of blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    /// Free or reserved to used.
    Use,
    /// Used to held.
    Release,
    /// Free to held.
    Reserve,
    /// Reserved to free.
    Unreserve,
}

/// How the counts of used and held blocks changed, in wrapping arithmetic.
pub struct Delta {
    pub used: u64,
    pub held: u64,
}

/// The blocks that a page covers.
pub fn span(block_size: usize) -> u64 {
    (block_size - PAGE_HEADER) as u64 * 4
}

fn halves(page: &[u8]) -> (&[[u8; 8]], &[[u8; 8]]) {
    let words = page[PAGE_HEADER..].as_chunks().0;
    words.split_at(words.len() / 2)
}

fn halves_mut(page: &mut [u8]) -> (&mut [[u8; 8]], &mut [[u8; 8]]) {
    let words = page[PAGE_HEADER..].as_chunks_mut().0;
    words.split_at_mut(words.len() / 2)
}

pub fn clear_held(page: &mut [u8]) {
    halves_mut(page).1.fill([0; 8]);
}

/// Returns `None` if a block was not in the state that `mark` starts from.
#[inline]
pub fn mark(page: &mut [u8], bits: Range<u64>, mark: Mark) -> Option<Delta> {
    let (used_words, held_words) = halves_mut(page);
    let mut delta = Delta { used: 0, held: 0 };
    for word in bits.start / 64..bits.end.div_ceil(64) {
        let (low, high) = (bits.start.saturating_sub(word * 64), (bits.end - word * 64).min(64));
        let mask = (u64::MAX >> (64 - high)) & (u64::MAX << low);
        let (used_word, held_word) =
            (&mut used_words[word as usize], &mut held_words[word as usize]);
        let (used, held) = (u64::from_le_bytes(*used_word), u64::from_le_bytes(*held_word));
        if used & mask != if mark == Mark::Release { mask } else { 0 } {
            return None;
        }
        let now_used = if mark == Mark::Use { used | mask } else { used & !mask };
        let holds = matches!(mark, Mark::Release | Mark::Reserve);
        let now_held = if holds { held | mask } else { held & !mask };
        (*used_word, *held_word) = (now_used.to_le_bytes(), now_held.to_le_bytes());
        let growth =
            |was: u64, now: u64| u64::from(now.count_ones()).wrapping_sub(was.count_ones().into());
        delta.used = delta.used.wrapping_add(growth(used, now_used));
        delta.held = delta.held.wrapping_add(growth(held, now_held));
    }
    Some(delta)
}

/// A page as the question "is this block taken?".
pub struct Taken<'a> {
    used: &'a [[u8; 8]],
    held: Option<&'a [[u8; 8]]>,
}

impl<'a> Taken<'a> {
    pub fn new(page: &'a [u8], with_held: bool) -> Self {
        let (used, held) = halves(page);
        Self { used, held: with_held.then_some(held) }
    }

    /// The first bit of `bits` whose answer is `taken`, or the end of `bits`.
    pub fn next(&self, bits: Range<u64>, taken: bool) -> u64 {
        let mut at = bits.start;
        while at < bits.end {
            let index = (at / 64) as usize;
            let held = self.held.map_or(0, |held| u64::from_le_bytes(held[index]));
            let word = u64::from_le_bytes(self.used[index]) | held;
            let matches = if taken { word } else { !word } >> (at % 64);
            if matches != 0 {
                return (at + u64::from(matches.trailing_zeros())).min(bits.end);
            }
            at = (at | 63) + 1;
        }
        bits.end
    }

    /// The first bit below `end` that starts a run of `length` free ones.
    pub fn free_run(&self, end: u64, length: u64) -> Option<u64> {
        let mut at = 0;
        loop {
            let start = self.next(at..end, false);
            if start + length > end {
                return None;
            }
            at = self.next(start..start + length, true);
            if at == start + length {
                return Some(start);
            }
        }
    }
}
