//! Making room for a transaction: freeing removed data, and checkpointing to get its blocks.

use crate::error::{Error, Need, Result};
use crate::tree::Tree;
use crate::{Medium, Store};

/// A checkpoint pays once it frees this many blocks in all, and this many for each that it writes.
const MIN_RECYCLED: u64 = 1 << 13;
const RECYCLED_PER_PAGE: u64 = 64;
/// The nodes that a small transaction is expected to copy or add.
const USUAL_NODES: u64 = 16;
/// A log moves removed data around until it is freed, so each transaction frees this many nodes.
const EAGER_RECLAIM: usize = 4;
/// A shared store frees this many nodes for room before it stops with [`Need::Room`].
const RECLAIM_AT_ONCE: usize = 16;

/// What a transaction is for, which decides how much of the last free space it may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    /// It stores about this many bytes. It leaves the reserve alone.
    Store(u64),
    /// It removes parts of forks, which can add a little metadata. It may take half the reserve.
    Trim,
    /// It removes whole forks or more. It may take everything.
    Remove,
}

#[doc(hidden)]
impl<M: Medium + ?Sized> Store<'_, M> {
    /// Says what the next transaction is for, so that room is made before it changes anything.
    #[inline]
    pub fn intend(&mut self, intent: Intent) {
        if self.sight.is_none() {
            self.intent = intent;
        }
    }

    /// Frees removed data for at most `steps` nodes, and returns whether more is waiting. No
    /// transaction may be open.
    pub fn reclaim(&mut self, steps: usize) -> Result<bool> {
        self.require_writer()?;
        if self.medium().is_read_only() || !self.tree.has_garbage() {
            return Ok(false);
        }
        self.restore()?;
        self.open_journal()?;
        for _ in 0..steps {
            if !self.reclaim_step()? {
                return Ok(false);
            }
        }
        Ok(self.tree.has_garbage())
    }

    /// Whether a checkpoint costs little beside the space that it frees. It lets overwrites go back
    /// to the same part of the medium instead of all over it.
    pub fn checkpoint_pays(&mut self) -> bool {
        let (released, births) = (self.tree.space.released(), self.tree.pages().births as u64);
        released >= MIN_RECYCLED.max(RECYCLED_PER_PAGE * births)
            && !self.holds.has_old_views()
            && self.check_writable().is_ok()
    }

    /// The blocks that can be handed out now.
    pub fn available(&self) -> u64 {
        self.tree.space.available()
    }

    /// Makes all space that was given up available. Worth calling before a transaction that ran
    /// out of room midway is tried again.
    pub fn free_all(&mut self) -> Result<()> {
        self.require_writer()?;
        self.restore()?;
        self.make_room(u64::MAX, false)
    }

    /// Gets ready for a transaction, and returns the blocks that it must leave available.
    pub fn prepare(&mut self, intent: Intent) -> Result<u64> {
        self.require_writer()?;
        self.restore()?;
        self.open_journal()?;
        self.bound_recovery()?;
        if self.tree.has_garbage() && self.medium().is_log() {
            self.reclaim(EAGER_RECLAIM)?;
        }
        let geometry = self.tree.space.geometry();
        let reserve = geometry.reserve();
        let (floor, target) = match intent {
            Intent::Store(bytes) => {
                let (floor, blocks) =
                    (geometry.data_blocks - self.capacity, geometry.blocks_for(bytes));
                (floor, floor + blocks + blocks / 64 + USUAL_NODES)
            }
            Intent::Trim => (reserve / 2, reserve),
            Intent::Remove => (0, reserve),
        };
        if self.available() < target {
            let stores = matches!(intent, Intent::Store(_));
            self.make_room(target, stores)?;
            if stores && self.available() < target {
                return Err(Error::Full);
            }
        }
        // A checkpoint on the way may have failed to carry the reservations over.
        self.restore().map(|()| floor)
    }

    /// Appending needs a journal with nothing stale behind its end, which only a new epoch has.
    fn open_journal(&mut self) -> Result<()> {
        self.check_writable()?;
        if self.journal.is_appendable() { Ok(()) } else { self.require_checkpoint() }
    }

    /// Frees garbage and checkpoints until `target` blocks are available or no more can be. If
    /// `all_or_nothing`, less is of no use.
    fn make_room(&mut self, target: u64, all_or_nothing: bool) -> Result<()> {
        let in_reach = |store: &Self| store.available() + store.tree.space.released() >= target;
        let mut steps = 0;
        while !in_reach(self) && self.reclaim_step()? {
            steps += 1;
            if self.shared && steps == RECLAIM_AT_ONCE {
                return Err(Need::Room.into());
            }
        }
        let is_of_use = self.tree.space.released() > 0 && (in_reach(self) || !all_or_nothing);
        if is_of_use { self.checkpoint_for_room() } else { Ok(()) }
    }

    /// No writer fails for the sake of a view.
    fn checkpoint_for_room(&mut self) -> Result<()> {
        // A log checkpoints at once, which gives reads no time to end.
        if self.shared && self.holds.has_old_pins() && self.medium().is_log() {
            return Err(Need::Room.into());
        }
        self.holds.revoke_views();
        self.require_checkpoint()
    }

    /// Returns whether it got anywhere.
    fn reclaim_step(&mut self) -> Result<bool> {
        let short = |store: &Self| store.available() < Tree::<M>::RECLAIM_BLOCKS;
        if self.tree.has_garbage() && short(self) && self.tree.space.released() > 0 {
            self.checkpoint_for_room()?;
        }
        if !self.tree.has_garbage() || short(self) {
            return Ok(false);
        }
        self.tree.space.floor = 0;
        match self.unjournalled(|store| store.tree.reclaim()) {
            Err(Error::DamagedMetadata) => self.tree.abandon_garbage(),
            result => result?,
        }
        self.holds.age();
        Ok(true)
    }
}
