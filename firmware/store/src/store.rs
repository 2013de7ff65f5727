//! A mounted store and its state.

use crate::error::{Error, Result};
use crate::geometry::{Geometry, MIN_MEMORY};
use crate::journal::Journal;
use crate::read::BlockBuffer;
use crate::superblock::Superblock;
use crate::transaction::Savepoint;
use crate::tree::Tree;
use crate::views::{Holds, View};
use crate::{Intent, Layout, Medium, MediumError, MountError, Preallocation, Wear};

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
pub struct Store<'m, M: ?Sized> {
    /// How space is reserved for growing objects. It is not kept on the medium.
    #[doc(hidden)]
    pub preallocation: Preallocation,
    pub(crate) journal: Journal<'m>,
    pub(crate) block: BlockBuffer<'m>,
    /// The last checkpoint.
    pub(crate) superblock: Superblock,
    pub(crate) spare_copy: usize,
    /// In blocks.
    pub(crate) capacity: u64,
    pub(crate) marks: u32,
    /// The journal is empty, and the space map must be taken from the checkpoint before it is used.
    pub(crate) torn: bool,
    pub(crate) intent: Intent,
    /// The next transaction freezes the tree first.
    pub(crate) large: bool,
    /// The state before the open transaction.
    pub(crate) savepoint: Option<Savepoint>,
    pub(crate) holds: Holds,
    /// The view that reads go through, if any.
    pub(crate) sight: Option<View>,
    /// Flushes, checkpoints and long work for room are the caller's.
    pub(crate) shared: bool,
    /// The transactions since mounting, and how many of them are durable.
    pub(crate) commits: u64,
    pub(crate) durable: u64,
    /// The journal has entries behind its last seal, with this many data blocks.
    pub(crate) unsealed: bool,
    pub(crate) unsealed_blocks: u64,
    pub(crate) seals: u64,
    /// How many of the bytes that the cache has counted as written are flushed.
    pub(crate) flushed_bytes: u64,
    /// After a failed flush, the medium may have dropped any earlier write.
    pub(crate) flush_failed: bool,
    /// It comes last, so that a reference to the store can forget the type of the medium.
    pub(crate) tree: Tree<'m, M>,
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
        store.erased().tree.plant()?;
        store.erased().write_checkpoint(false)?;
        Ok(store)
    }

    /// The device uses the store without the medium's type. So does all else, or firmware would
    /// hold the code twice.
    pub(crate) fn erased(&mut self) -> &mut Store<'m, dyn Medium + '_> {
        self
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
        let mut tree = Tree::new(medium, geometry, superblock.salt.get(), memory);
        tree.pages().enter(superblock.epoch.get() + 1);
        tree.space.map.held_since = superblock.epoch.get() + 1;
        Ok(Self {
            preallocation: Preallocation::for_medium(geometry.size),
            tree,
            journal,
            block: BlockBuffer::new(block),
            superblock,
            spare_copy: 0,
            capacity: superblock.capacity.get(),
            marks: superblock.marks.get(),
            torn: false,
            intent: Intent::Store(0),
            large: false,
            savepoint: None,
            holds: Holds::default(),
            sight: None,
            shared: false,
            commits: 0,
            durable: 0,
            unsealed: false,
            unsealed_blocks: 0,
            seals: 0,
            flushed_bytes: 0,
            flush_failed: false,
        })
    }
}

impl<M: Medium + ?Sized> Store<'_, M> {
    /// The size and filling of the store.
    pub fn statistics(&self) -> Statistics {
        let (geometry, seen) = (self.tree.space.geometry(), self.seen());
        let capacity = geometry.offset(seen.capacity);
        Statistics {
            medium_size: geometry.size,
            block_size: geometry.block_size as u32,
            capacity,
            used: geometry.offset(seen.used).saturating_sub(seen.roots.garbage_bytes).min(capacity),
            serial: self.superblock.serial,
            wear: self.tree.space.map.pages.medium.wear(),
        }
    }
}

#[doc(hidden)]
impl<M: Medium + ?Sized> Store<'_, M> {
    /// The bytes that all records take; unlike [`Statistics::used`], without the tree's slack.
    #[inline]
    pub fn stored_bytes(&self) -> u64 {
        self.tree.seen().root.usage().bytes
    }

    /// The size of a block.
    #[inline]
    pub fn block_size(&self) -> usize {
        self.tree.block_size()
    }

    /// The bits that were ever passed to [`Self::mark`].
    #[inline]
    pub fn marks(&self) -> u32 {
        self.sight.as_ref().map_or(self.marks, |view| view.marks)
    }

    /// The work done so far, in units of about a tenth of a microsecond.
    #[inline]
    pub fn effort(&self) -> u64 {
        self.tree.space.map.pages.effort
    }

    /// What moving so many bytes adds to [`Self::effort`].
    pub fn effort_of(&self, bytes: usize) -> u64 {
        self.tree.space.map.pages.effort_of(bytes)
    }

    /// The bytes of the medium that the last [`Need::Fetch`](crate::Need::Fetch) was for.
    pub fn wanted(&self) -> core::ops::Range<u64> {
        self.tree.space.map.pages.wanted.clone()
    }

    /// The medium, for reading blocks that are held and for writing those of a loan.
    pub fn medium(&mut self) -> &mut M {
        &mut self.tree.pages().medium
    }

    /// Leaves the medium durable and with an empty journal, so that the next mount reads next to
    /// nothing. The store stays usable. If it changed nothing since mounting, it writes nothing.
    pub fn shut_down(&mut self) -> Result<()> {
        self.abort();
        self.flush()?;
        let emptied =
            if self.journal.is_appendable() { self.write_checkpoint(false) } else { Ok(()) };
        match emptied.and_then(|()| Ok(self.medium().shut_down()?)) {
            // The journal holds everything, so a medium that takes no more loses nothing.
            Err(Error::Medium(MediumError::NoSpace | MediumError::ReadOnly)) => Ok(()),
            result => result,
        }
    }

    /// Fails if the store takes no changes.
    pub fn check_writable(&mut self) -> Result<()> {
        if self.medium().is_read_only() {
            return Err(MediumError::ReadOnly.into());
        }
        if self.flush_failed { Err(Error::NeedsRemount) } else { Ok(()) }
    }
}
