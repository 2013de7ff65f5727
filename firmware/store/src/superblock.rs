//! The root of everything on the medium, kept in two copies.
//!
//! A checkpoint writes the copies one after the other, with a flush after each. So a torn write
//! leaves the other copy whole, and damage to one later on does not bring back an older state.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::geometry::{Geometry, SUPERBLOCKS};
use crate::pages::Pointer;
use crate::space::Summary;
use crate::tree::Link;
use crate::{Layout, Medium, MediumError, MountError};

/// The version of the on-media format that this release writes.
pub const FORMAT_VERSION: u32 = 1;

const MAGIC: [u8; 8] = *b"RUST-OSD";
const SIZE: usize = 512;

/// The magic, version, features and checksum keep their places in every format version.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Superblock {
    magic: [u8; 8],
    version: U32,
    /// What a reader must understand. None is defined.
    features: U32,
    size: U64,
    block_size: U32,
    journal_size: U32,
    /// Seeds all metadata checksums. Clients never learn it, so their data cannot pass for ours.
    pub salt: U64,
    pub serial: [u8; 8],
    /// No page of the checkpoint was born later. It grows with each checkpoint.
    pub epoch: U64,
    /// The blocks that may be filled.
    pub capacity: U64,
    pub root: Link,
    pub garbage: Pointer,
    pub garbage_bytes: U64,
    pub map: Summary,
    pub root_level: u8,
    /// Zero after a clean stop: the journal is empty and need not be read.
    pub journal_open: u8,
    /// See [`Store::mark`](crate::Store::mark).
    pub marks: U32,
    spare: [u8; 350],
    checksum: U32,
}

const _: () = assert!(size_of::<Superblock>() == SIZE);

/// The newest superblock of a medium.
pub struct Found {
    pub superblock: Superblock,
    pub geometry: Geometry,
    /// The copy that it was not taken from, which is the one to overwrite first.
    pub spare_copy: usize,
}

impl Superblock {
    pub fn new(geometry: &Geometry, random: [u8; 16]) -> Self {
        let random = u128::from_le_bytes(random);
        Self {
            magic: MAGIC,
            version: FORMAT_VERSION.into(),
            size: geometry.size.into(),
            block_size: (geometry.block_size as u32).into(),
            journal_size: (geometry.journal_size as u32).into(),
            salt: (random as u64).into(),
            serial: ((random >> 64) as u64).to_le_bytes(),
            capacity: (geometry.data_blocks - geometry.reserve()).into(),
            ..Self::new_zeroed()
        }
    }

    pub fn find(medium: &mut (impl Medium + ?Sized)) -> Result<Found, MountError> {
        let copies = Self::read_both(medium)?;
        let whole = || copies.iter().enumerate().filter(|(_, copy)| copy.is_whole());
        for (_, copy) in whole() {
            copy.check_known()?;
        }
        let Some((index, superblock)) = whole().max_by_key(|(_, copy)| copy.epoch.get()) else {
            let copy = copies.iter().find(|copy| copy.magic == MAGIC);
            copy.ok_or(MountError::NotAnImage)?.check_known()?;
            return Err(MountError::DamagedSuperblock);
        };
        let (expected, actual) = (superblock.size.get(), medium.size());
        let layout = Layout {
            block_size: superblock.block_size.get(),
            journal_size: superblock.journal_size.get(),
        };
        let geometry = Geometry::new(expected, layout)
            .ok()
            .filter(|geometry| superblock.is_possible(geometry))
            .ok_or(MountError::DamagedSuperblock)?;
        if actual < expected {
            return Err(MountError::Truncated { expected, actual });
        }
        Ok(Found { superblock: *superblock, geometry, spare_copy: 1 - index })
    }

    pub fn write(
        &mut self,
        medium: &mut (impl Medium + ?Sized),
        copy: usize,
    ) -> Result<(), MediumError> {
        self.checksum.set(self.computed_checksum());
        medium.write(SUPERBLOCKS[copy], self.as_bytes())
    }

    pub fn both_whole(medium: &mut (impl Medium + ?Sized)) -> Result<bool, MediumError> {
        Ok(Self::read_both(medium)?.iter().all(Self::is_whole))
    }

    fn read_both(medium: &mut (impl Medium + ?Sized)) -> Result<[Self; 2], MediumError> {
        let mut copies = [Self::new_zeroed(); 2];
        let mut failures = 0;
        for (copy, offset) in copies.iter_mut().zip(SUPERBLOCKS) {
            let length = medium.size().saturating_sub(offset).min(SIZE as u64) as usize;
            if length > 0 && medium.read(offset, &mut copy.as_mut_bytes()[..length]).is_err() {
                copy.zero();
                failures += 1;
            }
        }
        if failures == copies.len() { Err(MediumError::Failed) } else { Ok(copies) }
    }

    fn computed_checksum(&self) -> u32 {
        crc32fast::hash(&self.as_bytes()[..SIZE - 4])
    }

    fn is_whole(&self) -> bool {
        self.magic == MAGIC && self.checksum == self.computed_checksum()
    }

    fn check_known(&self) -> Result<(), MountError> {
        match (self.version.get(), self.features.get()) {
            (..=FORMAT_VERSION, 0) => Ok(()),
            (..=FORMAT_VERSION, features) => Err(MountError::NewerFeatures(features)),
            (version, _) => Err(MountError::NewerVersion(version)),
        }
    }

    fn is_possible(&self, geometry: &Geometry) -> bool {
        (1..1 << 62).contains(&self.epoch.get())
            && self.capacity.get() <= geometry.data_blocks - geometry.reserve()
    }
}

/// Whether a medium holds a store, or the remains of one, of any version.
pub fn is_image(medium: &mut impl Medium) -> Result<bool, MediumError> {
    Ok(Superblock::read_both(medium)?.iter().any(|copy| copy.magic == MAGIC))
}
