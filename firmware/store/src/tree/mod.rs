//! One copy-on-write B+tree for the whole store, and how to search it.
//!
//! Invariants:
//! - A separator is exactly the first key below it. The first key of all is a sentinel, so every
//!   search finds a predecessor and no insertion changes a separator.
//! - A link carries the [`Usage`] below it, so the size of any range takes two descents.
//! - Pieces do not overlap.

mod garbage;
mod insert;
mod link;
mod node;
mod remove;
mod verify;

use core::ops::Range;

pub use self::link::{Link, Usage};
pub use self::node::max_value;
use self::node::{MAX_LEVELS, Node};
pub use self::verify::Walk;
use crate::Medium;
use crate::error::{Error, Result, sound};
use crate::geometry::Geometry;
use crate::key::{Key, Position};
use crate::pages::{Pages, Pointer};
use crate::piece::{Piece, Value};
use crate::space::{Space, Stream};

/// A piece that a search found. It is good until the tree changes.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub key: Key,
    pub end: Position,
    pub piece: Piece,
    leaf: Pointer,
    /// Where in the leaf its body starts and ends.
    body: [u16; 2],
}

impl Entry {
    /// Whether the piece has anything at or behind `key`.
    #[inline]
    pub fn reaches_past(&self, key: &Key) -> bool {
        self.key.at(self.end) > *key
    }
}

/// A node on the way to a leaf.
#[derive(Clone, Copy, Default)]
struct Step {
    pointer: Pointer,
    base: Key,
    /// The entry that was followed.
    index: usize,
}

/// What a checkpoint records of the tree.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Roots {
    pub root: Link,
    pub level: u8,
    /// The top of the stack of subtrees that wait to be freed.
    pub garbage: Pointer,
    pub garbage_bytes: u64,
}

pub struct Tree<'m, M: ?Sized> {
    pub roots: Roots,
    /// The frozen tree that searches go through instead, if any.
    sight: Option<Roots>,
    /// The last search, by level. Neighbouring operations reuse it instead of descending.
    path: [Step; MAX_LEVELS],
    path_valid: bool,
    /// The first key behind the leaf of `path`; after a failed search, behind the damaged node.
    upper: Option<Key>,
    /// The last question to [`Self::before`] and its answer, since a command often asks it again.
    answered: Option<(Key, Entry)>,
    /// One block, for moving entries between nodes.
    scratch: &'m mut [u8],
    pub space: Space<'m, M>,
}

impl<'m, M: Medium> Tree<'m, M> {
    pub fn new(medium: M, geometry: Geometry, salt: u64, memory: &'m mut [u8]) -> Self {
        let (scratch, memory) = memory.split_at_mut(geometry.block_size);
        Self {
            space: Space::new(medium, geometry, salt, memory),
            roots: Roots::default(),
            sight: None,
            path: Default::default(),
            path_valid: false,
            upper: None,
            answered: None,
            scratch,
        }
    }
}

impl<'m, M: Medium + ?Sized> Tree<'m, M> {
    /// Lets searches go through a frozen tree, or through the present one.
    #[inline]
    pub fn look_at(&mut self, sight: Option<Roots>) {
        if sight != self.sight {
            (self.sight, self.path_valid, self.answered) = (sight, false, None);
        }
    }

    /// The tree that searches go through.
    #[inline]
    pub fn seen(&self) -> &Roots {
        self.sight.as_ref().unwrap_or(&self.roots)
    }

    /// Returns to an earlier state.
    pub fn reset(&mut self, roots: Roots) {
        (self.roots, self.path_valid, self.answered) = (roots, false, None);
    }

    /// Makes a tree that holds only the sentinel.
    pub fn plant(&mut self) -> Result<()> {
        let (mut value, sentinel) = (Value::new(), Key::default());
        Piece::PLACEHOLDER.encode(&[], &mut value)?;
        let pointer = self.create(0)?;
        let mut leaf = self.modify(pointer)?;
        sound(leaf.insert(0, &sentinel, &sentinel, [&[], &value]))?;
        let root = Link::new(pointer, leaf.usage(0..1, &sentinel)?);
        self.reset(Roots { root, ..Roots::default() });
        Ok(())
    }

    pub fn pages(&mut self) -> &mut Pages<'m, M> {
        &mut self.space.map.pages
    }

    pub fn block_size(&self) -> usize {
        self.space.geometry().block_size
    }

    /// The last piece that starts before `key`, which may be the sentinel.
    #[inline]
    pub fn before(&mut self, key: &Key) -> Result<Entry> {
        match &self.answered {
            Some((question, entry)) if question == key => Ok(*entry),
            _ => {
                self.seek(key)?;
                let entry = self.entry()?;
                // Only keys out of order could lead a search past its goal.
                sound(entry.key < *key)?;
                self.answered = Some((*key, entry));
                Ok(entry)
            }
        }
    }

    /// The first piece that starts at or behind `key`.
    pub fn at_or_after(&mut self, key: &Key) -> Result<Option<Entry>> {
        self.first_in(key, None)
    }

    /// The first piece that has anything in `start..end`.
    #[inline]
    pub fn first_overlap(&mut self, start: &Key, end: &Key) -> Result<Option<Entry>> {
        if start >= end {
            return Ok(None);
        }
        let behind = start.successor();
        let entry = self.before(&behind)?;
        if entry.reaches_past(start) { Ok(Some(entry)) } else { self.first_in(&behind, Some(end)) }
    }

    /// The first piece that starts in `start..end`. It reads no leaf that lies behind `end`.
    fn first_in(&mut self, start: &Key, end: Option<&Key>) -> Result<Option<Entry>> {
        let inside = |key: &Key| end.is_none_or(|end| key < end);
        self.seek(start)?;
        let leaf = self.path[0];
        if leaf.index + 1 < self.node(leaf.pointer, 0)?.count() {
            self.path[0].index += 1;
        } else if let Some(upper) = self.upper.filter(inside) {
            self.seek(&upper.successor())?;
        } else {
            return Ok(None);
        }
        let entry = self.entry()?;
        // Keys out of order would keep a scan from ever ending.
        sound(entry.key >= *start)?;
        Ok(Some(entry).filter(|entry| inside(&entry.key)))
    }

    /// Where a scan can go on after a search failed on a damaged node.
    pub fn behind_damage(&self) -> Option<Key> {
        self.upper
    }

    #[inline]
    pub fn body(&mut self, entry: &Entry) -> Result<&[u8]> {
        let [start, end] = entry.body.map(usize::from);
        Ok(&self.node(entry.leaf, 0)?.0[start..end])
    }

    /// The usage of the pieces that start in `start..end`.
    pub fn usage(&mut self, start: &Key, end: &Key) -> Result<Usage> {
        if start >= end {
            return Ok(Usage::default());
        }
        let earlier = self.usage_before(start)?;
        Ok(self.usage_before(end)?.minus(earlier))
    }

    fn usage_before(&mut self, key: &Key) -> Result<Usage> {
        self.seek(key)?;
        (0..=self.seen().level).try_fold(Usage::default(), |sum, level| {
            let Step { pointer, index, base } = self.path[usize::from(level)];
            let whole = if level == 0 { index + 1 } else { index };
            Ok(sum.plus(self.node(pointer, level)?.usage(0..whole, &base)?))
        })
    }

    /// Points `path` at the last entry before `key`.
    fn seek(&mut self, key: &Key) -> Result<()> {
        let same_leaf = self.path_valid
            && self.path[0].base < *key
            && self.upper.as_ref().is_none_or(|upper| key <= upper);
        let Roots { root: Link { pointer, .. }, level, .. } = *self.seen();
        let top = if same_leaf { 0 } else { level };
        self.path_valid = false;
        if !same_leaf {
            self.upper = None;
            let root = self.path.get_mut(usize::from(top)).ok_or(Error::DamagedMetadata)?;
            *root = Step { pointer, ..Step::default() };
        }
        for level in (0..=top).rev() {
            let (below, here) = self.path.split_at_mut(level.into());
            let step = &mut here[0];
            let node = read_node(&mut self.space.map.pages, step.pointer, level)?;
            let index = node.count_before(key, &step.base).checked_sub(1);
            step.index = index.ok_or(Error::DamagedMetadata)?;
            if let Some(child) = below.last_mut() {
                child.pointer = node.link(step.index).pointer;
                child.base = node.key(step.index, &step.base);
                if step.index + 1 < node.count() {
                    self.upper = Some(node.key(step.index + 1, &step.base));
                }
            }
        }
        self.path_valid = true;
        Ok(())
    }

    /// The entry that `path` points at.
    #[inline]
    fn entry(&mut self) -> Result<Entry> {
        let block_size = self.block_size();
        let Step { pointer, ref base, index } = self.path[0];
        let leaf = read_node(&mut self.space.map.pages, pointer, 0)?;
        let (key, value) = (leaf.key(index, base), leaf.value_range(index));
        let (piece, body) = Piece::decode(&leaf.0[value.clone()], block_size)?;
        let body = [value.end - body.len(), value.end].map(|at| at as u16);
        Ok(Entry { key, end: piece.end(key.position)?, piece, leaf: pointer, body })
    }

    fn node(&mut self, pointer: Pointer, level: u8) -> Result<Node<&[u8]>> {
        read_node(self.pages(), pointer, level)
    }

    /// A node that is [owned](Self::own).
    #[inline]
    fn modify(&mut self, pointer: Pointer) -> Result<Node<&mut [u8]>> {
        self.answered = None;
        self.space.geometry().check_blocks(pointer.block(), 1)?;
        sound(pointer.epoch() == self.pages().node_epoch)?;
        Ok(Node(self.pages().modify(pointer, node::is_valid)?))
    }

    fn allocate_node(&mut self) -> Result<Pointer> {
        let block = self.space.allocate(Stream::Nodes, 1, 1)?.start;
        Ok(Pointer::new(block, self.pages().node_epoch))
    }

    fn create(&mut self, level: u8) -> Result<Pointer> {
        let pointer = self.allocate_node()?;
        Node(self.pages().create(pointer)?).set_level(level);
        Ok(pointer)
    }

    /// Makes a node changeable, by moving it unless it was born in this epoch.
    #[inline]
    fn own(&mut self, pointer: Pointer) -> Result<Pointer> {
        let is_young = pointer.epoch() == self.pages().node_epoch;
        if is_young { Ok(pointer) } else { self.relocate(pointer) }
    }

    fn relocate(&mut self, old: Pointer) -> Result<Pointer> {
        self.answered = None;
        self.space.geometry().check_blocks(old.block(), 1)?;
        let new = self.allocate_node()?;
        self.pages().relocate(old, node::is_valid, new)?;
        self.space.release(blocks_of(old))?;
        Ok(new)
    }

    fn free(&mut self, pointer: Pointer) -> Result<()> {
        self.pages().retire(pointer)?;
        self.space.release(blocks_of(pointer))
    }

    /// Releases the data blocks of some entries of a leaf.
    fn release_data(&mut self, leaf: Pointer, mut entries: Range<usize>) -> Result<()> {
        let block_size = self.block_size();
        entries.try_for_each(|index| {
            let (piece, _) = Piece::decode(self.node(leaf, 0)?.value(index), block_size)?;
            self.space.release(piece.blocks(block_size))
        })
    }

    /// Appends entries of one node to another, which is owned and has room for them.
    fn copy_entries(
        &mut self,
        (source, source_base): (Pointer, &Key),
        entries: Range<usize>,
        (target, target_base): (Pointer, &Key),
    ) -> Result<()> {
        let pages = &mut self.space.map.pages;
        self.scratch.copy_from_slice(any_node(pages, source)?.0);
        let mut target = Node(pages.modify(target, node::is_valid)?);
        target.append(target_base, Node(self.scratch), source_base, entries)
    }

    /// Stores the entries of an owned node relative to its `new` first key.
    fn rebase(&mut self, pointer: Pointer, old: &Key, new: &Key) -> Result<()> {
        let mut node = Node(self.space.map.pages.modify(pointer, node::is_valid)?);
        let all = 0..node.count();
        self.scratch.copy_from_slice(node.0);
        node.remove(all.clone());
        node.append(new, Node(self.scratch), old, all)
    }
}

fn blocks_of(node: Pointer) -> Range<u64> {
    node.block()..node.block().saturating_add(1)
}

#[inline]
fn any_node<'a, M: Medium + ?Sized>(
    pages: &'a mut Pages<'_, M>,
    pointer: Pointer,
) -> Result<Node<&'a [u8]>> {
    pages.geometry.check_blocks(pointer.block(), 1)?;
    Ok(Node(pages.get(pointer, node::is_valid)?))
}

/// Levels fall by one with each link, so no damage can lead a descent in a circle.
#[inline]
fn read_node<'a, M: Medium + ?Sized>(
    pages: &'a mut Pages<'_, M>,
    pointer: Pointer,
    level: u8,
) -> Result<Node<&'a [u8]>> {
    let node = any_node(pages, pointer)?;
    sound(node.level() == level)?;
    Ok(node)
}
