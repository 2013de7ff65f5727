//! Deliberate ordering bugs, with which the simulations show that they can fail.

use crate::{Medium, Store};

/// A broken rule of ordering. None is on unless a test switches it on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// A checkpoint writes its superblock without first flushing what that points to.
    SuperblockBeforeFlush,
    /// Released blocks are handed out again before their release is durable.
    ReuseBeforeCheckpoint,
    /// A checkpoint frees released blocks although a read of them is still under way.
    ReuseWhileRead,
}

#[doc(hidden)]
impl<M: Medium + ?Sized> Store<'_, M> {
    /// Switches a bug on.
    pub fn sabotage(&mut self, bug: Bug) {
        self.tree.space.bug = Some(bug);
    }
}
