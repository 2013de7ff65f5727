//! Sums up a set of blocks, so that two sets can be compared without memory for either.

use core::ops::Range;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Tally {
    count: u64,
    digest: u64,
}

impl Tally {
    /// A range adds the same however it is divided, as the inner ends cancel out.
    pub fn add(&mut self, blocks: Range<u64>) {
        let scatter = |block: u64| {
            let mixed = block.wrapping_mul(0x9e37_79b9_7f4a_7c15);
            (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9)
        };
        self.count = self.count.wrapping_add(blocks.end.wrapping_sub(blocks.start));
        self.digest =
            self.digest.wrapping_add(scatter(blocks.end).wrapping_sub(scatter(blocks.start)));
    }

    pub fn remove(&mut self, blocks: Range<u64>) {
        self.add(blocks.end..blocks.start);
    }
}
