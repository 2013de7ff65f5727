//! The one change to a tree: a range gives way to new extents.
//!
//! Only the paths to the two ends of the range are read. What lies between them becomes garbage
//! unread, so a cut of any length costs the same.

use std::ops::Range;

use osd_models::Transaction;

use super::{FANOUT, Span, children, extents, spans_of, total};
use crate::Result;
use crate::format::{Entry, Extent, GARBAGE, Garbage, HOLE, Map, NODES, SLOTS};
use crate::session::Session;

/// Changes the nodes and slots, and `map`, which is the caller's to write. `range` lies within the
/// file, and no new extent is empty.
pub(crate) fn splice(
    transaction: &mut Transaction<'_>,
    session: &Session,
    map: &mut Map,
    range: Range<u64>,
    new: &[Extent],
) -> Result<()> {
    let mut splicer = Splicer { transaction, session, new, garbage: Vec::new() };
    map.root = splicer.splice(map.height, &map.root, range)?;
    while map.root.len() > FANOUT {
        (map.root, map.height) = (splicer.pack(&map.root, Vec::new())?, map.height + 1);
    }
    let Splicer { transaction, garbage, .. } = splicer;
    while map.height > 0 && map.root.len() <= 1 {
        if let Some(only) = map.root.pop() {
            map.root = children(transaction, only)?;
            transaction.delete(NODES.key(only.id));
        }
        map.height -= 1;
    }
    if !garbage.is_empty() {
        transaction.put(GARBAGE.key(session.new_id()?), &garbage);
    }
    Ok(())
}

struct Splicer<'a, 't> {
    transaction: &'a mut Transaction<'t>,
    session: &'a Session,
    new: &'a [Extent],
    garbage: Vec<Garbage>,
}

impl Splicer<'_, '_> {
    /// Returns what takes the place of `entries`, which may be any number.
    fn splice(&mut self, height: u8, entries: &[Entry], range: Range<u64>) -> Result<Vec<Entry>> {
        let spans: Vec<_> = spans_of(entries, 0).collect();
        let first = spans.partition_point(|span| span.end() <= range.start);
        let mut touched = first..spans.partition_point(|span| span.start < range.end).max(first);
        if height == 0 || entries.is_empty() {
            let middle = self.splice_leaf(&spans[touched.clone()], &range)?;
            let mut leaf = [&entries[..touched.start], &middle, &entries[touched.end..]].concat();
            leaf.dedup_by(|next, kept| {
                let holes = next.id == HOLE && kept.id == HOLE;
                kept.length += if holes { next.length } else { 0 };
                holes
            });
            return Ok(leaf);
        }
        if touched.is_empty() {
            touched = first.saturating_sub(1)..first.max(1);
        }

        let mut opened = entries[touched.clone()].to_vec();
        let inner: Vec<_> = opened.drain(1..opened.len().max(2) - 1).collect();
        let start = spans[touched.start].start;
        let range = range.start - start..range.end - start - total(&inner);
        if !inner.is_empty() {
            self.garbage.push(Garbage::Entries(height, inner));
        }
        let mut old = Vec::new();
        for &entry in &opened {
            old.extend(children(self.transaction, entry)?);
        }
        let mut below = self.splice(height - 1, &old, range)?;
        if below == old && opened.len() == touched.len() {
            return Ok(entries.to_vec());
        }

        // Too few to fill half a node: share with a sibling.
        if (1..FANOUT / 2).contains(&below.len()) {
            if let Some(&right) = entries.get(touched.end) {
                below.extend(children(self.transaction, right)?);
                opened.push(right);
                touched.end += 1;
            } else if let Some(&left) = entries[..touched.start].last() {
                below.splice(..0, children(self.transaction, left)?);
                opened.insert(0, left);
                touched.start -= 1;
            }
        }
        let packed = self.pack(&below, opened)?;
        Ok([&entries[..touched.start], &packed, &entries[touched.end..]].concat())
    }

    /// Returns what takes the place of the `touched` entries.
    fn splice_leaf(&mut self, touched: &[Span], range: &Range<u64>) -> Result<Vec<Entry>> {
        let entries: Vec<_> = touched.iter().map(|span| span.entry).collect();
        let old = extents(self.transaction, &entries)?;
        let (mut before, mut after) = (None, None);
        for (span, extent) in touched.iter().zip(old) {
            let share = span.share(range);
            before = before.or((share.start > 0).then(|| extent.slice(0..share.start)));
            after = (share.end < extent.length).then(|| extent.slice(share.end..extent.length));
            if !span.is_hole() && !share.is_empty() {
                self.garbage.push(Garbage::Bytes(extent.slice(share)));
            }
        }

        // Slots are used again in their order, so replacing whole objects leaves the leaf as it is.
        let mut slots = entries.iter().map(|entry| entry.id).filter(|id| *id != HOLE);
        let mut spliced = Vec::new();
        for &Extent { length, place } in before.iter().chain(self.new).chain(&after) {
            let mut id = HOLE;
            if let Some(place) = place {
                id = slots.next().map_or_else(|| self.session.new_id(), Ok)?;
                self.transaction.put(SLOTS.key(id), &place);
            }
            spliced.push(Entry { length, id });
        }
        slots.for_each(|unused| self.transaction.delete(SLOTS.key(unused)));
        Ok(spliced)
    }

    /// Spreads `entries` evenly over as few nodes as hold them, in place of the `old` ones.
    fn pack(&mut self, mut entries: &[Entry], old: Vec<Entry>) -> Result<Vec<Entry>> {
        let mut ids = old.into_iter().map(|entry| entry.id);
        let mut packed = Vec::new();
        while !entries.is_empty() {
            let node;
            (node, entries) = entries.split_at(entries.len() / entries.len().div_ceil(FANOUT));
            let id = ids.next().map_or_else(|| self.session.new_id(), Ok)?;
            self.transaction.put(NODES.key(id), &node);
            packed.push(Entry { length: total(node), id });
        }
        ids.for_each(|unused| self.transaction.delete(NODES.key(unused)));
        Ok(packed)
    }
}
