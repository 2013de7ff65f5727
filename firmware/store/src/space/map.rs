//! Which blocks are free: a radix tree of summaries over [bitmaps](super::bitmap).
//!
//! Each page has two fixed places on the medium, and moves to the other one when it is first
//! changed in an epoch. So the map is copy-on-write like the rest, yet never allocates from itself.

use core::ops::Range;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::bitmap::{self, Mark, Taken};
use super::census::Census;
use crate::Medium;
use crate::error::{Error, Result};
use crate::pages::{PAGE_HEADER, Pages, Pointer};

/// A page of the map as its parent knows it. All zeros: never written, and wholly free.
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
pub struct Summary {
    epoch: U64,
    used: U64,
    held: U64,
    /// No page below has a free run this long. Zero if that is unknown.
    too_long: U32,
    /// Which of its two places the page is in.
    place: u8,
    /// The page was found damaged. Its blocks count as used for good, which loses no data.
    lost: u8,
    spare: [u8; 2],
}

/// Gives the first run of blocks to keep that reaches into a range.
type Spared<'a> = &'a dyn Fn(&Range<u64>) -> Option<Range<u64>>;

const SUMMARY: usize = size_of::<Summary>();

impl Summary {
    /// Blocks that were held only before `epoch` are free by now.
    fn held_since(self, epoch: u64) -> Self {
        if self.epoch.get() >= epoch || self.held == 0 {
            return self;
        }
        Self { held: U64::ZERO, too_long: U32::ZERO, ..self }
    }

    pub(super) fn used(&self) -> u64 {
        self.used.get()
    }

    pub(super) fn is_lost(&self) -> bool {
        self.lost != 0
    }

    fn taken(&self) -> u64 {
        self.used.get().saturating_add(self.held.get())
    }

    fn add(&mut self, used: u64, held: u64) {
        self.used.set(self.used.get().wrapping_add(used));
        self.held.set(self.held.get().wrapping_add(held));
    }
}

fn fanout(block_size: usize) -> u64 {
    ((block_size - PAGE_HEADER) / SUMMARY) as u64
}

/// The number of pages on each level, from the bitmaps up, of a map of `blocks` blocks.
pub fn map_shape(block_size: usize, blocks: u64) -> impl Iterator<Item = u64> {
    let bitmaps = blocks.div_ceil(bitmap::span(block_size));
    let above = move |pages: &u64| (*pages > 1).then(|| pages.div_ceil(fanout(block_size)));
    core::iter::successors(Some(bitmaps), above)
}

pub(super) fn any_page(_: &[u8]) -> bool {
    true
}

#[derive(Clone, Copy)]
struct Level {
    first_block: u64,
    /// The blocks that one page covers.
    span: u64,
}

/// A page of the map.
#[derive(Clone, Copy)]
pub(super) struct Site {
    pub level: usize,
    index: u64,
}

/// Block numbers in here count from the start of the data area.
pub struct Map<'m, M: ?Sized> {
    pub root: Summary,
    /// Only pages of this epoch and later ones hold blocks.
    pub held_since: u64,
    pub census: Census,
    levels: heapless::Vec<Level, 10>,
    fanout: u64,
    pub pages: Pages<'m, M>,
}

impl<'m, M: Medium> Map<'m, M> {
    pub fn new(pages: Pages<'m, M>) -> Self {
        let geometry = pages.geometry;
        let (size, fanout) = (geometry.block_size, fanout(geometry.block_size));
        let mut next = Level { first_block: geometry.map_start, span: bitmap::span(size) };
        let levels = map_shape(size, geometry.size / size as u64).map(|count| {
            let above =
                Level { first_block: next.first_block + 2 * count, span: next.span * fanout };
            core::mem::replace(&mut next, above)
        });
        let (root, census) = Default::default();
        Self { root, held_since: pages.epoch, census, levels: levels.collect(), fanout, pages }
    }
}

impl<M: Medium + ?Sized> Map<'_, M> {
    pub fn used(&self) -> u64 {
        self.root.used.get().min(self.pages.geometry.data_blocks)
    }

    pub fn held(&self) -> u64 {
        let unused = self.pages.geometry.data_blocks - self.used();
        self.root.held_since(self.held_since).held.get().min(unused)
    }

    /// The longest run that [`Self::find`] can look for.
    pub fn longest_search(&self) -> u64 {
        self.levels[0].span
    }

    pub fn mark(&mut self, blocks: Range<u64>, mark: Mark) -> Result<()> {
        self.census.follow(&blocks, mark);
        self.at_root(|map, site, summary| map.mark_in(site, summary, &blocks, mark))
    }

    /// The lowest start of `length` free blocks within one bitmap.
    pub fn find(&mut self, length: u64) -> Result<Option<u64>> {
        self.at_root(|map, site, summary| map.find_in(site, summary, length))
    }

    /// How many of `blocks`, from their start, are free.
    pub fn free_length(&mut self, blocks: Range<u64>) -> Result<u64> {
        let end = self.at_root(|map, site, summary| map.first_taken(site, summary, &blocks))?;
        let end = end.unwrap_or(blocks.end).min(self.pages.geometry.data_blocks);
        Ok(end.saturating_sub(blocks.start))
    }

    /// Discards the blocks that are not used, in all bitmaps that may hold any. That also catches
    /// what aborted transactions and power cuts have left behind.
    pub fn discard_unused(&mut self, spared: Spared<'_>) -> Result<()> {
        self.discard_in(self.root_site(), self.root, spared)
    }

    fn discard_in(&mut self, site: Site, summary: Summary, spared: Spared<'_>) -> Result<()> {
        let (blocks, geometry) = (self.blocks(site), self.pages.geometry);
        if summary.epoch.get() < self.held_since {
            return Ok(());
        }
        if site.level > 0 {
            return self.children(site, &blocks).try_for_each(|child_site| {
                let child = self.child(site, &summary, child_site)?;
                self.discard_in(child_site, child, spared)
            });
        }
        let (count, mut end) = (blocks.end - blocks.start, 0);
        let offset = |bit| geometry.offset(geometry.data_start + blocks.start + bit);
        while end < count {
            let bits = Taken::new(self.pages.get(self.pointer(site, &summary), any_page)?, false);
            let start = bits.next(end..count, false);
            end = bits.next(start..count, true);
            let kept = spared(&(blocks.start + start..blocks.start + end));
            let bit = |block: u64| block.saturating_sub(blocks.start).max(start);
            let last = kept.as_ref().map_or(end, |kept| bit(kept.start));
            end = kept.map_or(end, |kept| bit(kept.end));
            self.pages.medium.discard(offset(start)..offset(last))?;
        }
        Ok(())
    }

    pub(super) fn root_site(&self) -> Site {
        Site { level: self.levels.len() - 1, index: 0 }
    }

    pub(super) fn blocks(&self, site: Site) -> Range<u64> {
        let (span, total) = (self.levels[site.level].span, self.pages.geometry.data_blocks);
        (site.index * span).min(total)..((site.index + 1) * span).min(total)
    }

    /// The part of `blocks` that lies under `site`.
    fn clip(&self, site: Site, blocks: &Range<u64>) -> Range<u64> {
        let own = self.blocks(site);
        blocks.start.clamp(own.start, own.end)..blocks.end.clamp(own.start, own.end)
    }

    pub(super) fn children(
        &self,
        site: Site,
        blocks: &Range<u64>,
    ) -> impl Iterator<Item = Site> + use<M> {
        let (level, blocks) = (site.level - 1, self.clip(site, blocks));
        let span = self.levels[level].span;
        let end = if blocks.is_empty() { 0 } else { blocks.end.div_ceil(span) };
        (blocks.start / span..end).map(move |index| Site { level, index })
    }

    pub(super) fn pointer(&self, site: Site, summary: &Summary) -> Pointer {
        let block = self.levels[site.level].first_block + 2 * site.index;
        Pointer::new(block + u64::from(summary.place & 1), summary.epoch.get())
    }

    fn slot(&self, child: Site) -> Range<usize> {
        let start = PAGE_HEADER + (child.index % self.fanout) as usize * SUMMARY;
        start..start + SUMMARY
    }

    pub(super) fn child(&mut self, site: Site, summary: &Summary, child: Site) -> Result<Summary> {
        if summary.epoch == 0 {
            return Ok(Summary::default());
        }
        let (slot, epoch) = (self.slot(child), self.held_since);
        let page = self.pages.get(self.pointer(site, summary), any_page)?;
        let child = Summary::read_from_bytes(&page[slot]).map_err(|_| Error::DamagedMetadata)?;
        Ok(child.held_since(epoch))
    }

    fn taken(&mut self, site: Site, summary: &Summary) -> Result<Taken<'_>> {
        let with_held = summary.epoch.get() >= self.held_since;
        Ok(Taken::new(self.pages.get(self.pointer(site, summary), any_page)?, with_held))
    }

    /// Moves the page into the present epoch, if need be.
    fn own(&mut self, site: Site, summary: &mut Summary) -> Result<Pointer> {
        let old = self.pointer(site, summary);
        if old.epoch() == self.pages.epoch {
            return Ok(old);
        }
        *summary =
            Summary { epoch: self.pages.epoch.into(), place: !summary.place & 1, ..*summary };
        let new = self.pointer(site, summary);
        if old.epoch() == 0 {
            return self.pages.create(new).map(|_| new);
        }
        let page = self.pages.relocate(old, any_page, new)?;
        if site.level == 0 && old.epoch() < self.held_since {
            bitmap::clear_held(page);
        }
        Ok(new)
    }

    /// Whether the page can be used. One that cannot be read is given up.
    fn usable(&mut self, site: Site, summary: &mut Summary) -> Result<bool> {
        if summary.lost == 0 && summary.epoch != 0 {
            match self.pages.get(self.pointer(site, summary), any_page) {
                Err(Error::DamagedMetadata) => {
                    let blocks = self.blocks(site);
                    let used = (blocks.end - blocks.start).into();
                    *summary = Summary { used, lost: 1, ..Summary::default() };
                }
                result => drop(result?),
            }
        }
        Ok(summary.lost == 0)
    }

    fn at_root<T>(
        &mut self,
        work: impl FnOnce(&mut Self, Site, &mut Summary) -> Result<T>,
    ) -> Result<T> {
        let mut root = self.root.held_since(self.held_since);
        let result = work(self, self.root_site(), &mut root);
        self.root = root;
        result
    }

    /// Lets `work` change a child, and carries the change up.
    fn at_child<T>(
        &mut self,
        site: Site,
        summary: &mut Summary,
        child: Site,
        work: impl FnOnce(&mut Self, &mut Summary) -> Result<T>,
    ) -> Result<T> {
        let was = self.child(site, summary, child)?;
        let mut now = was;
        let result = work(self, &mut now)?;
        if now != was {
            let (at, page) = (self.slot(child).start, self.own(site, summary)?);
            self.pages.patch(page, any_page, |_| (at, zerocopy::transmute!(now)))?;
            let growth = |was: U64, now: U64| now.get().wrapping_sub(was.get());
            summary.add(growth(was.used, now.used), growth(was.held, now.held));
        }
        Ok(result)
    }

    fn mark_in(
        &mut self,
        site: Site,
        summary: &mut Summary,
        blocks: &Range<u64>,
        mark: Mark,
    ) -> Result<()> {
        if !self.usable(site, summary)? {
            return Ok(());
        }
        if mark == Mark::Unreserve {
            summary.too_long.set(0);
        }
        if site.level > 0 {
            return self.children(site, blocks).try_for_each(|child| {
                self.at_child(site, summary, child, |map, it| map.mark_in(child, it, blocks, mark))
            });
        }
        let (first, blocks) = (self.blocks(site).start, self.clip(site, blocks));
        let bits = blocks.start - first..blocks.end - first;
        let page = self.own(site, summary)?;
        let delta = bitmap::mark(self.pages.modify(page, any_page)?, bits, mark);
        delta.map(|delta| summary.add(delta.used, delta.held)).ok_or(Error::DamagedMetadata)
    }

    fn find_in(&mut self, site: Site, summary: &mut Summary, length: u64) -> Result<Option<u64>> {
        let blocks = self.blocks(site);
        let count = blocks.end - blocks.start;
        let ruled_out = (1..=length).contains(&summary.too_long.get().into());
        if ruled_out || count.saturating_sub(summary.taken()) < length {
            return Ok(None);
        }
        if summary.taken() == 0 {
            return Ok(Some(blocks.start));
        }
        if !self.usable(site, summary)? {
            return Ok(None);
        }
        let mut found = None;
        if site.level == 0 {
            found =
                self.taken(site, summary)?.free_run(count, length).map(|bit| blocks.start + bit);
        } else {
            for child in self.children(site, &blocks) {
                found =
                    self.at_child(site, summary, child, |map, it| map.find_in(child, it, length))?;
                if found.is_some() {
                    break;
                }
            }
        }
        if found.is_none() {
            summary.too_long.set(length as u32);
        }
        Ok(found)
    }

    fn first_taken(
        &mut self,
        site: Site,
        summary: &mut Summary,
        blocks: &Range<u64>,
    ) -> Result<Option<u64>> {
        let (first, part) = (self.blocks(site).start, self.clip(site, blocks));
        if summary.taken() == 0 {
            return Ok(None);
        }
        if !self.usable(site, summary)? {
            return Ok(Some(part.start));
        }
        if site.level == 0 {
            let bit = self.taken(site, summary)?.next(part.start - first..part.end - first, true);
            return Ok(Some(first + bit).filter(|block| *block < part.end));
        }
        for child in self.children(site, blocks) {
            let found =
                self.at_child(site, summary, child, |map, it| map.first_taken(child, it, blocks))?;
            if found.is_some() {
                return Ok(found);
            }
        }
        Ok(None)
    }
}
