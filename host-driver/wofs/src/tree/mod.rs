//! A file's map: a B+tree in which every offset is relative to its node.
//!
//! Changing the length of one stretch so changes one path, and nothing to the right of it.

mod splice;
#[cfg(test)]
mod tests;

use std::ops::Range;

use osd_models::Transaction;

pub(crate) use self::splice::splice;
use crate::format::{Entry, Extent, HOLE, MAPS, Map, NODES, Place, SLOTS};
use crate::{Error, Ino, Kind, MAX_OBJECT, MAX_SIZE, Result, SMALL_OBJECT, inode};

/// The most entries in a node. Unit tests get tall trees from few.
pub(crate) const FANOUT: usize = if cfg!(test) { 4 } else { 64 };
pub(crate) const MAX_HEIGHT: u8 = 16;

/// An entry, and where it starts.
#[derive(Clone, Copy)]
pub(crate) struct Span {
    pub(crate) start: u64,
    pub(crate) entry: Entry,
}

impl Span {
    pub(crate) fn end(self) -> u64 {
        self.start + self.entry.length
    }

    pub(crate) fn is_hole(self) -> bool {
        self.entry.id == HOLE
    }

    /// What it has of `range`, counted from its own start.
    fn share(self, range: &Range<u64>) -> Range<u64> {
        let [start, end] = [range.start, range.end].map(|at| at.clamp(self.start, self.end()));
        start - self.start..end - self.start
    }

    /// Whether what it has of `range` is data to merge with a small neighbour.
    pub(crate) fn is_small_within(self, range: &Range<u64>) -> bool {
        let share = self.share(range);
        !self.is_hole() && share.end - share.start < SMALL_OBJECT
    }
}

pub(crate) fn spans_of(entries: &[Entry], mut next: u64) -> impl Iterator<Item = Span> {
    entries.iter().map(move |&entry| {
        let span = Span { start: next, entry };
        next = span.end();
        span
    })
}

fn total(entries: &[Entry]) -> u64 {
    entries.iter().fold(0, |sum, entry| entry.length.saturating_add(sum))
}

fn is_sound(entries: &[Entry]) -> bool {
    entries.len() <= FANOUT && entries.iter().all(|entry| entry.length > 0)
}

/// The map of a regular file.
pub(crate) fn load(transaction: &mut Transaction<'_>, file: Ino) -> Result<Map> {
    let map: Option<Map> = transaction.get(MAPS.key(file.0))?;
    let sound =
        |map: &Map| map.height <= MAX_HEIGHT && is_sound(&map.root) && map.size() <= MAX_SIZE;
    map.filter(sound).ok_or(()).or_else(|()| {
        Err(match inode::load(transaction, file)?.kind {
            Kind::File => Error::Damaged(format!("the map of {file} is missing or malformed")),
            Kind::Directory => Error::IsADirectory,
            _ => Error::Invalid("not a regular file"),
        })
    })
}

/// The entries of the node that `parent` points to.
pub(crate) fn children(transaction: &mut Transaction<'_>, parent: Entry) -> Result<Vec<Entry>> {
    let node: Option<Vec<Entry>> = transaction.get(NODES.key(parent.id))?;
    node.filter(|node| is_sound(node) && total(node) == parent.length)
        .ok_or_else(|| Error::Damaged(format!("node {:#x} is missing or malformed", parent.id)))
}

/// The extents of entries of leaves.
pub(crate) fn extents(transaction: &mut Transaction<'_>, entries: &[Entry]) -> Result<Vec<Extent>> {
    let stored = entries.iter().filter(|entry| entry.id != HOLE);
    transaction.fetch(stored.map(|entry| SLOTS.key(entry.id)))?;
    let extents = entries.iter().map(|&Entry { length, id }| {
        if id == HOLE {
            return Ok(Extent { length, place: None });
        }
        let place: Option<Place> = transaction.get(SLOTS.key(id))?;
        match place.filter(|place| length.saturating_add(place.start.into()) <= MAX_OBJECT) {
            None => Err(Error::Damaged(format!("slot {id:#x} is missing or malformed"))),
            place => Ok(Extent { length, place }),
        }
    });
    extents.collect()
}

impl Map {
    pub(crate) fn size(&self) -> u64 {
        total(&self.root)
    }

    /// The first `limit` entries of leaves that hold bytes of `range`.
    pub(crate) fn spans(
        &self,
        transaction: &mut Transaction<'_>,
        range: &Range<u64>,
        limit: usize,
    ) -> Result<Vec<Span>> {
        let mut found = Vec::new();
        let mut pending: Vec<_> = spans_of(&self.root, 0).map(|span| (self.height, span)).collect();
        pending.reverse();
        while let Some((height, span)) = pending.pop().filter(|_| found.len() < limit) {
            if span.share(range).is_empty() {
                continue;
            }
            let Some(below) = height.checked_sub(1) else {
                found.push(span);
                continue;
            };
            let (node, from) = (children(transaction, span.entry)?, pending.len());
            pending.extend(spans_of(&node, span.start).map(|child| (below, child)));
            pending[from..].reverse();
        }
        Ok(found)
    }

    /// The entry of a leaf that holds the byte at `offset`.
    pub(crate) fn span_at(
        &self,
        transaction: &mut Transaction<'_>,
        offset: u64,
    ) -> Result<Option<Span>> {
        Ok(self.spans(transaction, &(offset..offset.saturating_add(1)), 1)?.pop())
    }

    /// Where the bytes of `range` lie, as far as `limit` extents go.
    pub(crate) fn locate(
        &self,
        transaction: &mut Transaction<'_>,
        range: &Range<u64>,
        limit: usize,
    ) -> Result<Vec<Extent>> {
        let spans = self.spans(transaction, range, limit)?;
        let entries: Vec<_> = spans.iter().map(|span| span.entry).collect();
        let extents = extents(transaction, &entries)?.into_iter().zip(spans);
        Ok(extents.map(|(extent, span)| extent.slice(span.share(range))).collect())
    }
}
