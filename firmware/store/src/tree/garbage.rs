//! Subtrees that were removed and wait to be freed: a stack of branches, linked by their headers.
//!
//! Freeing is not journalled. Its blocks become available only with a checkpoint, which also
//! records the stack, so after a crash the work is simply done again.

use core::ops::Range;

use super::{Tree, any_node};
use crate::Medium;
use crate::error::{Error, Result, sound};
use crate::key::Key;
use crate::pages::Pointer;

impl<M: Medium + ?Sized> Tree<'_, M> {
    /// The most blocks that one step of [`Self::reclaim`] allocates.
    pub const RECLAIM_BLOCKS: u64 = 2;

    pub fn has_garbage(&self) -> bool {
        !self.roots.garbage.is_null()
    }

    /// Frees one leaf or branch of the garbage, or descends one level into it.
    pub fn reclaim(&mut self) -> Result<()> {
        let top = self.roots.garbage;
        let node = any_node(self.pages(), top)?;
        let (level, count) = (node.level(), node.count());
        sound(level > 0)?;
        if count == 0 {
            self.roots.garbage = node.next_garbage();
            if !self.has_garbage() {
                self.roots.garbage_bytes = 0;
            }
            return self.free(top);
        }
        let child = node.link(count - 1);
        self.roots.garbage = self.own(top)?;
        self.modify(self.roots.garbage)?.remove(count - 1..count);
        match self.node(child.pointer, level - 1).map(|node| node.count()) {
            // What a damaged node refers to cannot be known, so it stays allocated.
            Err(Error::DamagedMetadata) => {}
            Err(error) => return Err(error),
            Ok(_) if level > 1 => {
                let branch = self.own(child.pointer)?;
                return self.push_garbage(branch);
            }
            Ok(entries) => {
                self.release_data(child.pointer, 0..entries)?;
                self.free(child.pointer)?;
            }
        }
        self.roots.garbage_bytes = self.roots.garbage_bytes.saturating_sub(child.usage().bytes);
        Ok(())
    }

    /// Gives up on a stack that is itself damaged. Its blocks stay allocated.
    pub fn abandon_garbage(&mut self) {
        (self.roots.garbage, self.roots.garbage_bytes) = (Pointer::default(), 0);
    }

    /// Moves some children of an owned branch onto the stack.
    pub(super) fn discard_children(
        &mut self,
        branch: Pointer,
        level: u8,
        children: Range<usize>,
    ) -> Result<()> {
        if children.is_empty() {
            return Ok(());
        }
        let unused_base = Key::default();
        let bytes = self.node(branch, level)?.usage(children.clone(), &unused_base)?.bytes;
        self.roots.garbage_bytes = self.roots.garbage_bytes.saturating_add(bytes);
        let holder = self.create(level)?;
        self.copy_entries((branch, &unused_base), children.clone(), (holder, &unused_base))?;
        self.modify(branch)?.remove(children);
        self.push_garbage(holder)
    }

    fn push_garbage(&mut self, branch: Pointer) -> Result<()> {
        let below = core::mem::replace(&mut self.roots.garbage, branch);
        self.modify(branch)?.set_next_garbage(below);
        Ok(())
    }
}
