//! What the translation layer needs from either kind of flash.

use osd_store::MediumError;

use crate::Geometry;

/// Why a chip did not do as asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ChipError {
    /// The cells did not take a program or an erase, so their block should be retired.
    #[error("a block of the flash chip has failed")]
    BlockFailed,
    /// The chip did not answer. That says nothing about its cells.
    #[error("the flash chip does not answer")]
    Bus,
}

impl From<ChipError> for MediumError {
    fn from(_: ChipError) -> Self {
        Self::Failed
    }
}

/// What [`Flash`](crate::Flash) runs on. It is sealed: put a driver of your own into
/// [`Nor`](crate::Nor) or [`Nand`](crate::Nand).
///
/// A power cut may leave anything in the bytes or the block that were being changed, even bits that
/// read differently each time. It must not change other cells.
//
// A frame is a header of 16 bytes, and a payload of at most a sector. Addresses count pages from
// the start of the chip. The frames of a block are programmed once and in order.
pub trait Chip: Sealed {
    /// Its shape.
    fn geometry(&self) -> Geometry;
    /// Reads the header of a frame.
    #[doc(hidden)]
    fn read_header(&mut self, address: u32, header: &mut [u8; 16]) -> Result<(), ChipError>;
    /// Reads the payload of a frame.
    #[doc(hidden)]
    fn read_payload(&mut self, address: u32, payload: &mut [u8]) -> Result<(), ChipError>;
    /// Programs a header and its payload, which on NOR are padded to whole pages.
    #[doc(hidden)]
    fn program(&mut self, address: u32, frame: &[u8]) -> Result<(), ChipError>;
    /// Erases a block.
    #[doc(hidden)]
    fn erase(&mut self, block: u32) -> Result<(), ChipError>;
    /// Whether the maker has marked a block as bad. Only formatting asks.
    #[doc(hidden)]
    fn is_marked_bad(&mut self, block: u32) -> Result<bool, ChipError>;

    /// Whether nothing may be changed.
    #[doc(hidden)]
    fn is_write_protected(&self) -> bool {
        false
    }

    /// Makes changes durable, for an emulated chip. On a real one they are already.
    #[doc(hidden)]
    fn flush(&mut self) -> Result<(), ChipError> {
        Ok(())
    }
}

pub trait Sealed {}
