//! Looking at the store as it lies on the medium: verifying it, and listing its extents.

use core::ops::Range;

use crate::change::KeyBytes;
use crate::error::{Error, Result, sound};
use crate::key::Key;
use crate::piece::{Checksum, Location, Value};
use crate::read::verify_blocks;
use crate::space::Tally;
use crate::superblock::Superblock;
use crate::tree::{Entry, Walk};
use crate::{Address, ForkId, Medium, Store};

/// Something that is wrong with the structure of a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    /// A node is damaged. It holds records from this fork on.
    Node(ForkId),
    /// The space map or the garbage is damaged, or they disagree with the tree.
    Space,
    /// One copy of the superblock is damaged.
    Superblock,
}

/// A place in a walk over everything that is stored.
#[derive(Clone, Copy, Debug)]
pub struct Cursor(Key);

impl Cursor {
    /// The most bytes that [`Self::encode`] needs.
    pub const MAX_SIZE: usize = 48;

    /// A walk that starts at `address`.
    pub fn at(address: Address) -> Self {
        Self(address.into())
    }

    /// The cursor as bytes that a client can hold.
    pub fn encode(&self) -> heapless::Vec<u8, { Self::MAX_SIZE }> {
        let mut buffer = [0; Self::MAX_SIZE];
        let bytes = postcard::to_slice(&KeyBytes::from(&self.0), &mut buffer).unwrap_or_default();
        bytes.iter().copied().collect()
    }

    /// Reads what [`Self::encode`] gave, and makes sure that it lies at or behind `start`.
    pub fn decode(bytes: &[u8], start: Address) -> Option<Self> {
        let key = postcard::from_bytes::<KeyBytes<'_>>(bytes).ok()?.key().ok()?;
        (key >= start.into()).then_some(Self(key))
    }
}

/// Bytes of a fork that lie together.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stretch {
    /// The record that they start in.
    pub first: Address,
    /// How many they are.
    pub bytes: u64,
    /// Where they start on the medium, unless they lie in the tree.
    pub address: Option<u64>,
    /// The byte addresses of their blocks.
    pub blocks: Range<u64>,
    pub(crate) key: Key,
}

/// A check of the tree against the space map, once that has been counted. The tree must not change
/// while it goes on, or be seen through a view from its start.
pub struct Audit {
    walk: Walk,
    /// The used blocks, unless the map is damaged.
    allocated: Option<Tally>,
    whole: bool,
}

#[doc(hidden)]
impl<M: Medium + ?Sized> Store<'_, M> {
    /// Reads all metadata from the medium and reports what is wrong with it.
    pub fn check_structure(&mut self, mut report: impl FnMut(Finding)) -> Result<()> {
        self.start_check(&mut report)?;
        let mut audit = loop {
            if let Some(audit) = self.check_space()? {
                break audit;
            }
        };
        while self.check_tree(&mut audit, &mut report)? {}
        Ok(())
    }

    /// The first step of [`Self::check_structure`].
    pub fn start_check(&mut self, report: &mut dyn FnMut(Finding)) -> Result<()> {
        self.require_writer()?;
        self.tree.space.map.census = Default::default();
        if !Superblock::both_whole(&mut self.tree.pages().medium)? {
            report(Finding::Superblock);
        }
        Ok(())
    }

    /// A step through the space map, which may change between steps. The last gives an audit.
    pub fn check_space(&mut self) -> Result<Option<Audit>> {
        self.require_writer()?;
        let allocated = match self.tree.space.map.count_next() {
            Ok(None) => return Ok(None),
            Err(Error::DamagedMetadata) => None,
            counted => counted?,
        };
        let walk = Walk::new(&self.tree.roots, self.tree.space.geometry().data_blocks);
        Ok(Some(Audit { walk, allocated, whole: true }))
    }

    /// A step through the tree. Returns whether there are more.
    pub fn check_tree(
        &mut self,
        audit: &mut Audit,
        report: &mut dyn FnMut(Finding),
    ) -> Result<bool> {
        let Audit { walk, allocated, whole } = audit;
        self.tree.verify_next(walk, |base| {
            *whole = false;
            let fork = base.map(|key| key.name.fork().unwrap_or_default());
            report(fork.map_or(Finding::Space, Finding::Node));
        })?;
        if walk.is_over() && allocated.is_none_or(|used| *whole && used != walk.in_use) {
            report(Finding::Space);
        }
        Ok(!walk.is_over())
    }

    /// The next stretch of a walk.
    pub fn next_stretch(&mut self, cursor: &mut Cursor) -> Result<Option<Stretch>> {
        let entry = self.tree.at_or_after(&cursor.0)?;
        entry.inspect(|it| cursor.0 = it.key.successor()).map(|it| self.stretch(&it)).transpose()
    }

    /// As [`Self::next_stretch`], but it passes over damaged nodes, which a check of the structure
    /// reports.
    pub fn next_sound_stretch(&mut self, cursor: &mut Cursor) -> Result<Option<Stretch>> {
        loop {
            match self.next_stretch(cursor) {
                Err(Error::DamagedMetadata) => {}
                other => return other,
            }
            let Some(key) = self.tree.behind_damage().filter(|key| *key >= cursor.0) else {
                return Ok(None);
            };
            // A search for `key` itself would pass through the damaged node again.
            let entry = match self.tree.before(&key.successor()) {
                Err(Error::DamagedMetadata) => None,
                entry => Some(entry?),
            };
            cursor.0 = key.successor();
            if let Some(entry) = entry {
                return self.stretch(&entry).map(Some);
            }
        }
    }

    /// Gives `visit` the checksums of the blocks of a stretch, in the tree that it was found in.
    pub fn checksums(&mut self, stretch: &Stretch, visit: impl FnOnce(&[Checksum])) -> Result<()> {
        let entry = self.tree.before(&stretch.key.successor())?;
        sound(entry.key == stretch.key)?;
        let body = self.tree.body(&entry)?;
        visit(if stretch.address.is_some() { body.as_chunks().0 } else { &[] });
        Ok(())
    }

    /// Reads the blocks of a stretch, and fails unless they are intact. `buffer` must hold a block.
    pub fn verify(&mut self, stretch: &Stretch, buffer: &mut [u8]) -> Result<()> {
        let mut body = Value::new();
        self.checksums(stretch, |sums| body.extend(sums.as_flattened().iter().copied()))?;
        let first = stretch.blocks.start / self.tree.block_size() as u64;
        verify_blocks(self.tree.pages(), first, body.as_chunks().0, buffer)
    }

    fn stretch(&self, entry: &Entry) -> Result<Stretch> {
        let (geometry, piece) = (self.tree.space.geometry(), entry.piece);
        let blocks = piece.blocks(geometry.block_size);
        let address = match piece.location {
            Location::Inline => None,
            Location::Blocks { block, lead } => {
                geometry.check_blocks(block, blocks.end - block)?;
                Some(geometry.offset(block) + u64::from(lead))
            }
        };
        Ok(Stretch {
            first: Address { fork: entry.key.name.fork()?, record: entry.key.position.record() },
            bytes: if piece.record_length == 0 { 0 } else { piece.last + 1 },
            address,
            blocks: geometry.offset(blocks.start)..geometry.offset(blocks.end),
            key: entry.key,
        })
    }
}
