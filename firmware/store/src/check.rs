//! Looking at the store as it lies on the medium: verifying it, and listing its extents.

use core::ops::Range;

use crate::change::KeyBytes;
use crate::error::{Error, Result, sound};
use crate::key::Key;
use crate::piece::{Location, Value};
use crate::read::verify_blocks;
use crate::superblock::Superblock;
use crate::tree::Entry;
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
}

/// Sums up a set of blocks, so that two sets can be compared without memory for either.
#[derive(Default, PartialEq, Eq)]
struct Tally {
    count: u64,
    digest: u64,
}

impl Tally {
    /// A range adds the same however it is divided, as the inner ends cancel out.
    fn add(&mut self, blocks: Range<u64>) {
        let scatter = |block: u64| {
            let mixed = block.wrapping_mul(0x9e37_79b9_7f4a_7c15);
            (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9)
        };
        self.count = self.count.wrapping_add(blocks.end - blocks.start);
        self.digest =
            self.digest.wrapping_add(scatter(blocks.end).wrapping_sub(scatter(blocks.start)));
    }
}

#[doc(hidden)]
impl<M: Medium> Store<'_, M> {
    /// Reads all metadata from the medium and reports what is wrong with it.
    pub fn check_structure(&mut self, mut report: impl FnMut(Finding)) -> Result<()> {
        self.restore()?;
        if !Superblock::both_whole(&mut self.tree.pages().medium)? {
            report(Finding::Superblock);
        }
        self.tree.pages().forget_clean();
        let (mut referenced, mut allocated, mut whole) = (Tally::default(), Tally::default(), true);
        self.tree.verify(&mut |blocks| referenced.add(blocks), &mut |base| {
            whole = false;
            report(
                base.map_or(Finding::Space, |key| {
                    Finding::Node(key.name.fork().unwrap_or_default())
                }),
            );
        })?;
        let start = self.tree.space.geometry().data_start;
        match self
            .tree
            .space
            .map
            .verify(&mut |run| allocated.add(start + run.start..start + run.end))
        {
            Ok(()) if !whole || referenced == allocated => {}
            Ok(()) | Err(Error::DamagedMetadata) => report(Finding::Space),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// The next stretch of a walk.
    pub fn next_stretch(&mut self, cursor: &mut Cursor) -> Result<Option<Stretch>> {
        self.next_entry(cursor)?.map(|entry| self.stretch(&entry)).transpose()
    }

    /// The next stretch of a walk, and whether its data is intact. The walk passes over damaged
    /// nodes, which [`Self::check_structure`] reports. `buffer` must hold at least a block.
    pub fn verify_next(
        &mut self,
        cursor: &mut Cursor,
        buffer: &mut [u8],
    ) -> Result<Option<(Stretch, bool)>> {
        let entry = loop {
            match self.next_entry(cursor) {
                Ok(Some(entry)) => break entry,
                Err(Error::DamagedMetadata) => match self.tree.behind_damage() {
                    Some(key) if key >= cursor.0 => {
                        // A search for `key` itself would pass through the damaged node again.
                        cursor.0 = key.successor();
                        if let Ok(entry) = self.tree.before(&cursor.0) {
                            break entry;
                        }
                    }
                    _ => return Ok(None),
                },
                other => return other.map(|_| None),
            }
        };
        let mut body = Value::new();
        sound(body.extend_from_slice(self.tree.body(&entry)?).is_ok())?;
        let intact = verify_blocks(self.tree.pages(), &entry.piece, &body, buffer).is_ok();
        Ok(Some((self.stretch(&entry)?, intact)))
    }

    fn next_entry(&mut self, cursor: &mut Cursor) -> Result<Option<Entry>> {
        self.restore()?;
        let entry = self.tree.at_or_after(&cursor.0)?;
        Ok(entry.inspect(|entry| cursor.0 = entry.key.successor()))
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
        })
    }
}
