//! What the store needs from the hardware under it.

use core::ops::{DerefMut, Range};

/// Why a medium did not do as asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MediumError {
    /// The medium is thinly provisioned and what backs it is full. Trying later may work.
    #[error("the disk that holds the image is full")]
    NoSpace,
    /// The medium takes no writes.
    #[error("the medium is read-only")]
    ReadOnly,
    /// The medium's own checks found the bytes damaged. Writing them anew cures that.
    #[error("damaged bytes on the medium")]
    Damaged,
    /// Anything else.
    #[error("input/output error on the medium")]
    Failed,
}

/// How worn a flash chip is. Blocks are its units of erasing, and counts start at formatting.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Wear {
    /// Whether the chip is NAND and not NOR.
    pub nand: bool,
    /// Whether it takes no more writes.
    pub read_only: bool,
    /// The bytes in a block.
    pub block_size: u32,
    /// All blocks.
    pub blocks: u32,
    /// The blocks that are out of use, from the factory or since.
    pub bad_blocks: u32,
    /// How many more may fail before the chip turns read-only.
    pub spare_blocks: u32,
    /// The erases of the least worn good block.
    pub least_erases: u32,
    /// The erases of the most worn good block.
    pub most_erases: u32,
    /// The erases of all good blocks together.
    pub total_erases: u64,
    /// The bytes that the store has written.
    pub written: u64,
    /// The bytes that were programmed for them.
    pub programmed: u64,
    /// The flipped bits that were repaired.
    pub repaired_bits: u64,
}

/// Persistent bytes.
///
/// The store writes whole blocks, except that it appends to its journal in multiples of four bytes
/// and writes superblocks as single 512-byte sectors.
///
/// A power cut may drop, reorder or tear any writes since the last [`flush`](Self::flush), leaving
/// anything in the bytes that they covered. It must not change other bytes.
pub trait Medium {
    /// The size in bytes.
    fn size(&self) -> u64;
    /// Fills `buffer` from `offset`.
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<(), MediumError>;
    /// Writes `bytes` at `offset`. Later reads see them.
    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), MediumError>;
    /// Returns once all earlier writes would survive a power cut.
    fn flush(&mut self) -> Result<(), MediumError>;

    /// As [`Self::read`], but it may return false instead of waiting for the hardware.
    #[doc(hidden)]
    fn try_read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<bool, MediumError> {
        self.read(offset, buffer).map(|()| true)
    }

    /// Whether the medium is a log, as flash under a translation layer is. It then promises more:
    /// a power cut keeps writes in order and tears one only between blocks, and damage reads as
    /// [`MediumError::Damaged`]. In return the store discards what it frees, writes no seals, and
    /// keeps what a mount has to replay within [`MIN_MEMORY`](crate::MIN_MEMORY).
    fn is_log(&self) -> bool {
        false
    }

    /// Whether it is known that every write would fail with [`MediumError::ReadOnly`].
    fn is_read_only(&self) -> bool {
        false
    }

    /// Says that the bytes in a range are not needed. Until written again, they may read as zeros.
    fn discard(&mut self, _range: Range<u64>) -> Result<(), MediumError> {
        Ok(())
    }

    /// Says that the power may go now. Writes may still follow.
    fn shut_down(&mut self) -> Result<(), MediumError> {
        Ok(())
    }

    /// The state of the chip, if the medium is flash.
    fn wear(&self) -> Option<Wear> {
        None
    }
}

/// A medium behind a pointer, such as a `&mut M` or a `Box<dyn Medium>`.
pub struct Indirect<P>(pub P);

impl<P: DerefMut<Target: Medium>> Medium for Indirect<P> {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<(), MediumError> {
        self.0.read(offset, buffer)
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), MediumError> {
        self.0.write(offset, bytes)
    }

    fn flush(&mut self) -> Result<(), MediumError> {
        self.0.flush()
    }

    fn try_read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<bool, MediumError> {
        self.0.try_read(offset, buffer)
    }

    fn is_log(&self) -> bool {
        self.0.is_log()
    }

    fn is_read_only(&self) -> bool {
        self.0.is_read_only()
    }

    fn discard(&mut self, range: Range<u64>) -> Result<(), MediumError> {
        self.0.discard(range)
    }

    fn shut_down(&mut self) -> Result<(), MediumError> {
        self.0.shut_down()
    }

    fn wear(&self) -> Option<Wear> {
        self.0.wear()
    }
}

/// RAM.
impl Medium for &mut [u8] {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<(), MediumError> {
        buffer.copy_from_slice(part(self, offset, buffer.len())?);
        Ok(())
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), MediumError> {
        part(self, offset, bytes.len())?.copy_from_slice(bytes);
        Ok(())
    }

    fn flush(&mut self) -> Result<(), MediumError> {
        Ok(())
    }
}

fn part(ram: &mut [u8], offset: u64, length: usize) -> Result<&mut [u8], MediumError> {
    let rest = usize::try_from(offset).ok().and_then(|offset| ram.get_mut(offset..));
    rest.and_then(|rest| rest.get_mut(..length)).ok_or(MediumError::Failed)
}
