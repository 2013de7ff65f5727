//! What the store needs from the hardware under it.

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
    /// Anything else.
    #[error("input/output error on the medium")]
    Failed,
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
