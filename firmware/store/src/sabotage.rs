//! Deliberate ordering bugs, with which the power-cut tests show that they can fail.

use crate::{Medium, Store};

/// A broken rule of ordering. None is on unless a test switches it on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// A checkpoint writes its superblock without first flushing what that points to.
    SuperblockBeforeFlush,
    /// Released blocks are handed out again before their release is durable.
    ReuseBeforeCheckpoint,
}

#[doc(hidden)]
impl<M: Medium> Store<'_, M> {
    /// Switches a bug on.
    pub fn sabotage(&mut self, bug: Bug) {
        self.tree.space.bug = Some(bug);
    }
}
