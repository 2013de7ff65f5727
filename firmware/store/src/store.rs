//! Transactions, and making room for them.

use crate::change::Change;
use crate::error::{Error, Result};
use crate::geometry::{Geometry, MIN_MEDIUM, MIN_MEMORY};
use crate::journal::Journal;
use crate::read::BlockBuffer;
use crate::superblock::Superblock;
use crate::tree::Tree;
use crate::{Layout, Medium, MediumError, MountError, Preallocation, Region, Wear};

/// A flush is forced after this many data blocks, which bounds what recovery has to verify.
const MAX_UNFLUSHED_BLOCKS: u64 = 1 << 17;
/// An abort that replays more bytes of journal checkpoints, so that the next one need not.
const CHEAP_REPLAY: u64 = 32 << 10;
/// A checkpoint pays once it frees this many blocks in all, and this many for each that it writes.
const MIN_RECYCLED: u64 = 1 << 13;
const RECYCLED_PER_PAGE: u64 = 64;
/// The nodes that a small transaction is expected to copy or add.
const USUAL_NODES: u64 = 16;
/// A log moves removed data around until it is freed, so each transaction frees this many nodes.
const EAGER_RECLAIM: usize = 4;
/// On a log, the bytes of pages that a replay may have to change. They fit the smallest cache, so
/// that a chip which has stopped taking writes can still be mounted.
const MAX_REPLAYED_PAGES: usize = MIN_MEMORY * 2 / 3;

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

/// The size and filling of a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Statistics {
    /// The size of the medium at formatting, in bytes.
    pub medium_size: u64,
    /// The size of a block, in bytes.
    pub block_size: u32,
    /// The bytes that data and metadata may fill.
    pub capacity: u64,
    /// The bytes that they do fill. Reservations and space about to be freed do not count.
    pub used: u64,
    /// A random number from formatting.
    pub serial: [u8; 8],
    /// The state of the chip, if the medium is flash.
    pub wear: Option<Wear>,
}

/// A mounted store.
//
// The first change opens a transaction, which `commit` or `abort` ends. Reads see its changes. A
// committed transaction has been written to the medium, and is durable after the next `flush`.
pub struct Store<'m, M> {
    /// How space is reserved for growing objects. It is not kept on the medium.
    #[doc(hidden)]
    pub preallocation: Preallocation,
    pub(crate) tree: Tree<'m, M>,
    pub(crate) journal: Journal<'m>,
    pub(crate) block: BlockBuffer<'m>,
    /// The last checkpoint.
    pub(crate) superblock: Superblock,
    pub(crate) spare_copy: usize,
    /// In blocks.
    pub(crate) capacity: u64,
    pub(crate) marks: u32,
    /// The state in memory is half changed, and must be rebuilt before it is used.
    pub(crate) torn: bool,
    pub(crate) unflushed_blocks: u64,
    intent: Intent,
    in_transaction: bool,
    pub(crate) unflushed: bool,
    /// After a failed flush, the medium may have dropped any earlier write.
    pub(crate) flush_failed: bool,
}

impl<'m, M: Medium> Store<'m, M> {
    /// Makes an empty store on `medium`, whatever that held, and mounts it. `random` must be
    /// unpredictable.
    pub fn format(
        medium: M,
        layout: Layout,
        random: [u8; 16],
        memory: &'m mut [u8],
    ) -> Result<Self, MountError> {
        let geometry = Geometry::new(medium.size(), layout)?;
        let mut store =
            Self::assemble(medium, geometry, Superblock::new(&geometry, random), memory)?;
        // This wipes earlier superblocks too, before anything that they refer to is overwritten.
        let medium = &mut store.tree.pages().medium;
        store.journal.initialise(medium)?;
        medium.flush()?;
        store.tree.space.reset(Default::default(), 1);
        store.tree.plant()?;
        store.checkpoint(false)?;
        Ok(store)
    }

    pub(crate) fn assemble(
        medium: M,
        geometry: Geometry,
        superblock: Superblock,
        memory: &'m mut [u8],
    ) -> Result<Self, MountError> {
        if memory.len() < MIN_MEMORY {
            return Err(MountError::Memory);
        }
        let (mut journal, memory) = Journal::new(geometry, memory);
        journal.enter(superblock.salt.get(), superblock.epoch.get() + 1, false);
        let (block, memory) = memory.split_at_mut(geometry.block_size);
        Ok(Self {
            preallocation: Preallocation::for_medium(geometry.size),
            tree: Tree::new(medium, geometry, superblock.salt.get(), memory),
            journal,
            block: BlockBuffer::new(block),
            superblock,
            spare_copy: 0,
            capacity: superblock.capacity.get(),
            marks: superblock.marks.get(),
            torn: false,
            unflushed_blocks: 0,
            intent: Intent::Store(0),
            in_transaction: false,
            unflushed: false,
            flush_failed: false,
        })
    }

    /// The size and filling of the store.
    pub fn statistics(&self) -> Statistics {
        let geometry = self.tree.space.geometry();
        let capacity = geometry.offset(self.capacity);
        let allocated = geometry.offset(self.tree.space.map.used());
        Statistics {
            medium_size: geometry.size,
            block_size: geometry.block_size as u32,
            capacity,
            used: allocated.saturating_sub(self.tree.roots.garbage_bytes).min(capacity),
            serial: self.superblock.serial,
            wear: self.tree.space.map.pages.medium.wear(),
        }
    }
}

#[doc(hidden)]
impl<M: Medium> Store<'_, M> {
    /// The bytes that all records take; unlike [`Statistics::used`], without the tree's slack.
    pub fn stored_bytes(&self) -> u64 {
        self.tree.roots.root.usage().bytes
    }

    /// Says what the next transaction is for, so that room is made before it changes anything.
    pub fn intend(&mut self, intent: Intent) {
        self.intent = intent;
    }

    /// Whether there are changes that are neither committed nor aborted.
    pub fn in_transaction(&self) -> bool {
        self.in_transaction
    }

    /// Ends the transaction, if one is open, by writing it to the medium. On failure it is aborted.
    pub fn commit(&mut self) -> Result<()> {
        self.intent = Intent::Store(0);
        if !self.in_transaction {
            return Ok(());
        }
        let pages = self.tree.pages();
        if pages.medium.is_log() && pages.births * pages.geometry.block_size > MAX_REPLAYED_PAGES {
            self.journal.bypass();
        }
        let committed = match self.journal.commit(&mut self.tree.pages().medium) {
            Ok(true) => {
                self.unflushed = true;
                Ok(())
            }
            Ok(false) => self.checkpoint(true),
            Err(error) => Err(error),
        };
        if committed.is_err() {
            self.abort();
        }
        self.in_transaction = false;
        committed
    }

    /// Undoes the transaction, if one is open. That costs a replay of the journal, so callers
    /// check what they can before they change anything.
    pub fn abort(&mut self) {
        self.intent = Intent::Store(0);
        if core::mem::take(&mut self.in_transaction) {
            self.journal.abandon();
            self.torn = true;
            // If either fails, the next operation tries again and reports it.
            if self.restore().is_ok() && self.journal.end().offset > CHEAP_REPLAY {
                self.checkpoint(true).ok();
            }
        }
    }

    /// Makes all committed transactions durable. No transaction may be open.
    pub fn flush(&mut self) -> Result<()> {
        debug_assert!(!self.in_transaction);
        if self.unflushed {
            self.flush_medium()?;
            self.journal.seal(&mut self.tree.pages().medium);
        }
        Ok(())
    }

    /// Leaves the medium durable and with an empty journal, so that the next mount reads next to
    /// nothing. The store stays usable. If it changed nothing since mounting, it writes nothing.
    pub fn shut_down(&mut self) -> Result<()> {
        self.abort();
        self.flush()?;
        let emptied = if self.journal.is_appendable() { self.checkpoint(false) } else { Ok(()) };
        match emptied.and_then(|()| Ok(self.tree.pages().medium.shut_down()?)) {
            // The journal holds everything, so a medium that takes no more loses nothing.
            Err(Error::Medium(MediumError::NoSpace | MediumError::ReadOnly)) => Ok(()),
            result => result,
        }
    }

    /// Frees removed data for at most `steps` nodes, and returns whether more is waiting. No
    /// transaction may be open.
    pub fn reclaim(&mut self, steps: usize) -> Result<bool> {
        self.restore()?;
        if self.tree.pages().medium.is_read_only() {
            return Ok(false);
        }
        if self.tree.has_garbage() {
            self.open_journal()?;
        }
        for _ in 0..steps {
            if !self.reclaim_step()? {
                return Ok(false);
            }
        }
        Ok(self.tree.has_garbage())
    }

    /// Checkpoints if that costs little beside the space that it frees, so that overwrites go back
    /// to the same part of the medium instead of all over it. No transaction may be open.
    pub fn recycle(&mut self) -> Result<()> {
        self.restore()?;
        let (released, pages) = (self.tree.space.released(), self.tree.pages());
        let pays = released >= MIN_RECYCLED.max(RECYCLED_PER_PAGE * pages.births as u64);
        if pays && self.check_writable().is_ok() { self.checkpoint(true) } else { Ok(()) }
    }

    /// Makes all space that was given up available, and returns whether there was any. Worth
    /// calling before a transaction that ran out of room midway is tried again.
    pub fn free_all(&mut self) -> Result<bool> {
        self.restore()?;
        let before = self.tree.space.available();
        self.make_room(u64::MAX)?;
        Ok(self.tree.space.available() > before)
    }

    /// The bits that were ever passed to [`Self::mark`].
    pub fn marks(&mut self) -> Result<u32> {
        self.restore()?;
        Ok(self.marks)
    }

    /// Sets bits for good, as part of the transaction. They lie in the superblock, so that they
    /// can say what is not in the tree even where the tree is damaged.
    pub fn mark(&mut self, bits: u32) -> Result<()> {
        if self.marks()? & bits != bits {
            self.begin()?;
            self.journal.bypass();
            self.marks |= bits;
        }
        Ok(())
    }

    /// Erases `region`, and limits the capacity to `capacity` bytes if given.
    pub fn wipe(&mut self, region: Region, capacity: Option<u64>) -> Result<()> {
        let geometry = *self.tree.space.geometry();
        let bytes = capacity.unwrap_or(geometry.size);
        if !(MIN_MEDIUM..=geometry.size).contains(&bytes) {
            return Err(Error::OutOfRange);
        }
        self.intend(Intent::Remove);
        self.begin()?;
        // The capacity lies in the superblock, which only a checkpoint writes.
        self.journal.bypass();
        self.erase(region)?;
        self.capacity = geometry.blocks_for(bytes).min(geometry.data_blocks - geometry.reserve());
        Ok(())
    }

    /// Opens a transaction, unless one is open.
    pub(crate) fn begin(&mut self) -> Result<()> {
        if self.in_transaction {
            return Ok(());
        }
        self.restore()?;
        self.open_journal()?;
        if self.unflushed_blocks >= MAX_UNFLUSHED_BLOCKS {
            self.flush()?;
        }
        if self.tree.pages().medium.is_log() {
            self.reclaim(EAGER_RECLAIM)?;
        }
        let geometry = *self.tree.space.geometry();
        let reserve = geometry.reserve();
        let (floor, target) = match self.intent {
            Intent::Store(bytes) => {
                let (floor, blocks) =
                    (geometry.data_blocks - self.capacity, geometry.blocks_for(bytes));
                (floor, floor + blocks + blocks / 64 + USUAL_NODES)
            }
            Intent::Trim => (reserve / 2, reserve),
            Intent::Remove => (0, reserve),
        };
        self.make_room(target)?;
        if matches!(self.intent, Intent::Store(_)) && self.tree.space.available() < target {
            return Err(Error::Full);
        }
        (self.tree.space.floor, self.in_transaction) = (floor, true);
        Ok(())
    }

    pub(crate) fn change(&mut self, change: Change<'_>) -> Result<()> {
        self.begin()?;
        self.tree.apply(change)?;
        self.journal.push(&mut self.tree.pages().medium, &change)
    }

    /// Appending needs a journal with nothing stale behind its end, which only a new epoch has.
    fn open_journal(&mut self) -> Result<()> {
        self.check_writable()?;
        if self.journal.is_appendable() { Ok(()) } else { self.checkpoint(true) }
    }

    pub(crate) fn check_writable(&mut self) -> Result<()> {
        if self.tree.pages().medium.is_read_only() {
            return Err(MediumError::ReadOnly.into());
        }
        if self.flush_failed { Err(Error::NeedsRemount) } else { Ok(()) }
    }

    /// Frees garbage and checkpoints until `target` blocks are available or no more can be.
    fn make_room(&mut self, target: u64) -> Result<()> {
        if self.tree.space.available() >= target {
            return Ok(());
        }
        while self.tree.space.available() + self.tree.space.released() < target
            && self.reclaim_step()?
        {}
        if self.tree.space.released() > 0 { self.checkpoint(true) } else { Ok(()) }
    }

    /// Returns whether it got anywhere.
    fn reclaim_step(&mut self) -> Result<bool> {
        let short = |store: &Self| store.tree.space.available() < Tree::<M>::RECLAIM_BLOCKS;
        if self.tree.has_garbage() && short(self) && self.tree.space.released() > 0 {
            self.checkpoint(true)?;
        }
        if !self.tree.has_garbage() || short(self) {
            return Ok(false);
        }
        self.tree.space.floor = 0;
        if let Err(error) = self.tree.reclaim() {
            self.torn = true;
            self.restore()?;
            if error != Error::DamagedMetadata {
                return Err(error);
            }
            self.tree.abandon_garbage();
        }
        Ok(true)
    }

    pub(crate) fn flush_medium(&mut self) -> Result<()> {
        if self.flush_failed {
            return Err(Error::NeedsRemount);
        }
        self.tree.pages().medium.flush().inspect_err(|_| self.flush_failed = true)?;
        (self.unflushed, self.unflushed_blocks) = (false, 0);
        Ok(())
    }
}
