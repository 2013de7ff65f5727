//! What readers see while the store changes, and how their blocks are kept for them.
//!
//! A [`View`] is the tree of one moment, and a [`Pin`] stands for a read of data blocks that is
//! under way. Either is *old* once the store has changed. While one is old it may need any block
//! that was released since, so checkpoints leave all released blocks held.

use crate::error::{Need, Result};
use crate::tree::Roots;
use crate::{Medium, Store};

/// What the store does by itself, and what it stops for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Manner {
    /// It stops only with [`Need::Undo`].
    Alone,
    /// It also stops for flushes, checkpoints and long work for room.
    Patient,
    /// It also stops rather than wait for a read.
    Hasty,
}

/// The store as of one commit.
#[derive(Clone, Copy)]
pub struct View {
    pub(crate) roots: Roots,
    pub(crate) marks: u32,
    pub(crate) capacity: u64,
    pub(crate) used: u64,
    changes: u64,
}

/// Keeps the data blocks that could be seen when it was made. It must be given back.
#[derive(Debug)]
pub struct Pin {
    changes: u64,
}

/// How many readers came since the last change, and before it.
#[derive(Default)]
struct Readers {
    young: u32,
    old: u32,
}

impl Readers {
    fn of(&mut self, is_young: bool) -> &mut u32 {
        if is_young { &mut self.young } else { &mut self.old }
    }
}

#[derive(Default)]
pub struct Holds {
    changes: u64,
    pins: Readers,
    views: Readers,
    /// Views from before this many changes are revoked.
    oldest_view: u64,
}

impl Holds {
    /// Notes a change that may have released blocks.
    #[inline]
    pub fn age(&mut self) {
        self.changes += 1;
        for readers in [&mut self.pins, &mut self.views] {
            readers.old += core::mem::take(&mut readers.young);
        }
    }

    pub fn has_old_pins(&self) -> bool {
        self.pins.old > 0
    }

    pub fn has_old_views(&self) -> bool {
        self.views.old > 0
    }

    /// Takes back what old views hold.
    pub fn revoke_views(&mut self) {
        (self.views.old, self.oldest_view) = (0, self.changes);
    }
}

#[doc(hidden)]
impl<M: Medium + ?Sized> Store<'_, M> {
    /// Sets how the calls from now on behave. With a `sight` they read that view, and those that
    /// would change something stop with [`Need::Writer`].
    #[inline]
    pub fn attend(&mut self, manner: Manner, sight: Option<&View>) {
        self.shared = manner != Manner::Alone;
        self.tree.pages().patient = manner != Manner::Hasty;
        if sight.is_some() || self.sight.is_some() {
            self.sight = sight.copied();
            self.tree.look_at(sight.map(|view| view.roots));
        }
    }

    /// The store as of the last commit. It can be read until the next change, and during a
    /// [large](Self::expect_large) transaction until that ends.
    pub fn last_commit(&self) -> View {
        self.savepoint.as_ref().map_or_else(|| self.present(), |savepoint| savepoint.view)
    }

    /// As [`Self::last_commit`], but it lasts until it is released or revoked. No transaction but a
    /// large one may be open.
    pub fn hold_view(&mut self) -> View {
        self.tree.pages().node_epoch += u64::from(!self.in_transaction());
        self.holds.views.young += 1;
        self.last_commit()
    }

    /// Whether a view that was held can still be read. It is revoked when a writer needs its space.
    pub fn is_held(&self, view: &View) -> bool {
        view.changes >= self.holds.oldest_view
    }

    /// Gives back what [`Self::hold_view`] gave.
    pub fn release_view(&mut self, view: View) {
        if self.is_held(&view) {
            *self.holds.views.of(view.changes == self.holds.changes) -= 1;
        }
    }

    /// Keeps the data blocks that can be seen now.
    #[inline]
    pub fn pin(&mut self) -> Pin {
        let changes = self.sight.as_ref().map_or(self.holds.changes, |view| view.changes);
        *self.holds.pins.of(changes == self.holds.changes) += 1;
        Pin { changes }
    }

    /// Gives back what [`Self::pin`] gave.
    #[inline]
    pub fn unpin(&mut self, pin: Pin) {
        *self.holds.pins.of(pin.changes == self.holds.changes) -= 1;
    }

    /// Whether a read that is under way keeps a checkpoint from freeing blocks.
    pub fn has_old_pins(&self) -> bool {
        self.holds.has_old_pins()
    }

    /// What reads see.
    pub(crate) fn seen(&self) -> View {
        self.sight.unwrap_or_else(|| self.present())
    }

    #[inline]
    pub(crate) fn present(&self) -> View {
        let (roots, used) = (self.tree.roots, self.tree.space.map.used());
        View {
            roots,
            marks: self.marks,
            capacity: self.capacity,
            used,
            changes: self.holds.changes,
        }
    }

    #[inline]
    pub(crate) fn require_writer(&self) -> Result<()> {
        if self.sight.is_some() { Err(Need::Writer.into()) } else { Ok(()) }
    }

    /// For work that cannot be tried again, and so must not stop.
    pub(crate) fn patiently<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let was = core::mem::replace(&mut self.tree.pages().patient, true);
        let result = work(self);
        self.tree.pages().patient = was;
        result
    }
}
