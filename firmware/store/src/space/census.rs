//! Counting the used blocks for a check, one bitmap at a time while the map goes on changing.

use core::ops::Range;

use super::bitmap::{Mark, Taken};
use super::map::{Map, Site, Summary, any_page};
use super::tally::Tally;
use crate::Medium;
use crate::error::{Result, sound};

/// The blocks before `reached` that are used at present.
#[derive(Clone, Copy, Default)]
pub struct Census {
    reached: u64,
    used: Tally,
}

impl Census {
    /// Keeps up with a change of the map.
    pub fn follow(&mut self, blocks: &Range<u64>, mark: Mark) {
        let counted = blocks.start.min(self.reached)..blocks.end.min(self.reached);
        match mark {
            Mark::Use => self.used.add(counted),
            Mark::Release => self.used.remove(counted),
            Mark::Reserve | Mark::Unreserve => {}
        }
    }
}

impl<M: Medium + ?Sized> Map<'_, M> {
    /// Counts the next bitmap as the medium holds it, and checks the summaries above it. After the
    /// last one it returns all used blocks, and the census starts again.
    pub fn count_next(&mut self) -> Result<Option<Tally>> {
        let (mut site, mut summary) = (self.root_site(), self.root);
        let mut census = self.census;
        while self.count_page(site, &summary, &mut census)? {
            let child = self.children(site, &(census.reached..census.reached + 1)).next();
            let Some(child) = child else { break };
            (site, summary) = (child, self.child(site, &summary, child)?);
        }
        census.reached = self.blocks(site).end;
        let done = census.reached == self.pages.geometry.data_blocks;
        self.census = if done { Census::default() } else { census };
        Ok(done.then_some(census.used))
    }

    /// Returns whether there are pages below it.
    fn count_page(&mut self, site: Site, summary: &Summary, census: &mut Census) -> Result<bool> {
        let (blocks, pointer, mut used) = (self.blocks(site), self.pointer(site, summary), 0u64);
        if census.reached > blocks.start && pointer.epoch() != 0 {
            return Ok(true);
        }
        if pointer.epoch() != 0 {
            self.pages.forget_if_clean(pointer.block());
        }
        if pointer.epoch() != 0 && site.level > 0 {
            for child in self.children(site, &blocks) {
                used = used.wrapping_add(self.child(site, summary, child)?.used());
            }
        } else if pointer.epoch() != 0 {
            let bits = Taken::new(self.pages.get(pointer, any_page)?, false);
            let (count, mut end) = (blocks.end - blocks.start, 0);
            while end < count {
                let start = bits.next(end..count, true);
                end = bits.next(start..count, false);
                census.used.add(blocks.start + start..blocks.start + end);
                used += end - start;
            }
        }
        sound(!summary.is_lost() && summary.used() == used)?;
        Ok(pointer.epoch() != 0 && site.level > 0)
    }
}
