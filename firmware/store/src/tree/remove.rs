//! Removing a range of keys in the time of two descents, however much it holds.
//!
//! Only the nodes on the range's two edges are visited. Whole subtrees between them go on the
//! [garbage stack](super::garbage) unread.

use zerocopy::IntoBytes;

use super::{Link, Tree, node};
use crate::Medium;
use crate::error::{Error, Result, sound};
use crate::key::Key;
use crate::pages::Pointer;

/// A node that is being changed.
#[derive(Clone, Copy)]
struct Site<'a> {
    pointer: Pointer,
    level: u8,
    base: &'a Key,
}

impl<M: Medium + ?Sized> Tree<'_, M> {
    /// Removes the entries whose keys are in `start..end`, and releases their blocks.
    pub fn remove(&mut self, start: &Key, end: &Key) -> Result<()> {
        self.path_valid = false;
        let (root, level) = (self.roots.root, self.roots.level);
        let rest = self.remove_below(root, level, &Key::default(), start, end)?;
        self.roots.root = rest.ok_or(Error::DamagedMetadata)?.1;
        while self.roots.level > 0 {
            let pointer = self.roots.root.pointer;
            let root = self.node(pointer, self.roots.level)?;
            if root.count() != 1 {
                break;
            }
            self.roots.root = root.link(0);
            self.roots.level -= 1;
            self.free(pointer)?;
        }
        Ok(())
    }

    /// Returns the subtree's new first key and link, unless nothing is left of it.
    fn remove_below(
        &mut self,
        link: Link,
        level: u8,
        base: &Key,
        start: &Key,
        end: &Key,
    ) -> Result<Option<(Key, Link)>> {
        let pointer = self.own(link.pointer)?;
        let node = self.node(pointer, level)?;
        let (first, behind) = (node.count_before(start, base), node.count_before(end, base));
        sound(first <= behind && behind > 0)?;
        let usage = if level == 0 {
            let usage = link.usage().minus(node.usage(first..behind, base)?);
            self.release_data(pointer, first..behind)?;
            self.modify(pointer)?.remove(first..behind);
            usage
        } else {
            // From right to left, so that indices stay true.
            let site = Site { pointer, level, base };
            self.remove_in_child(site, behind - 1, start, end)?;
            if first < behind {
                self.discard_children(pointer, level, first..behind - 1)?;
                if first > 0 {
                    self.remove_in_child(site, first - 1, start, end)?;
                }
            }
            self.merge_if_sparse(site, first)?;
            self.merge_if_sparse(site, first.saturating_sub(1))?;
            let node = self.node(pointer, level)?;
            node.usage(0..node.count(), base)?
        };

        let node = self.modify(pointer)?;
        if node.count() == 0 {
            return self.free(pointer).map(|()| None);
        }
        let new_base = node.key(0, base);
        if new_base != *base {
            self.rebase(pointer, base, &new_base)?;
        }
        Ok(Some((new_base, Link::new(pointer, usage))))
    }

    fn remove_in_child(
        &mut self,
        site: Site<'_>,
        index: usize,
        start: &Key,
        end: &Key,
    ) -> Result<()> {
        let (base, link) = self.child(site, index)?;
        let rest = self.remove_below(link, site.level - 1, &base, start, end)?;
        let mut node = self.modify(site.pointer)?;
        if rest.is_some_and(|(base, link)| node.overwrite(index, site.base, &base, link.as_bytes()))
        {
            return Ok(());
        }
        node.remove(index..index + 1);
        sound(rest.is_none_or(|(base, link)| {
            node.insert(index, site.base, &base, [&[], link.as_bytes()])
        }))
    }

    fn child(&mut self, site: Site<'_>, index: usize) -> Result<(Key, Link)> {
        let node = self.node(site.pointer, site.level)?;
        Ok((node.key(index, site.base), node.link(index)))
    }

    /// How much a child would fill of child `into`. One that is missing or damaged counts as too
    /// much, and so is left alone.
    fn filled(&mut self, site: Site<'_>, index: usize, into: usize) -> Result<usize> {
        let full = self.block_size();
        if index >= self.node(site.pointer, site.level)?.count() {
            return Ok(full);
        }
        let ((base, link), (other, _)) = (self.child(site, index)?, self.child(site, into)?);
        match self.node(link.pointer, site.level - 1) {
            Err(Error::DamagedMetadata) => Ok(full),
            child => Ok(child?.filled_under(&base, &other)),
        }
    }

    fn merge_if_sparse(&mut self, site: Site<'_>, index: usize) -> Result<()> {
        let capacity = node::capacity(self.block_size());
        if self.filled(site, index, index)? * 3 > capacity {
            return Ok(());
        }
        for left in index.saturating_sub(1)..=index {
            if self.filled(site, left, left)? + self.filled(site, left + 1, left)? <= capacity {
                return self.merge(site, left);
            }
        }
        Ok(())
    }

    /// Moves the entries of child `index + 1` into child `index`.
    fn merge(&mut self, site: Site<'_>, index: usize) -> Result<()> {
        let (left_base, left) = self.child(site, index)?;
        let (right_base, right) = self.child(site, index + 1)?;
        sound(left.pointer.block() != right.pointer.block())?;
        let pointer = self.own(left.pointer)?;
        let count = self.node(right.pointer, site.level - 1)?.count();
        self.copy_entries((right.pointer, &right_base), 0..count, (pointer, &left_base))?;
        self.free(right.pointer)?;
        let mut node = self.modify(site.pointer)?;
        node.set_link(index, Link::new(pointer, left.usage().plus(right.usage())));
        node.remove(index + 1..index + 2);
        Ok(())
    }
}
