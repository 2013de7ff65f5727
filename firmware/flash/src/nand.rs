//! NAND flash as a [`Chip`]: a frame is a page, with its header in the spare bytes.

use crate::frame::HEADER;
use crate::{Chip, ChipError, Geometry};

/// The spare bytes before the header are left to the maker's mark of a bad block.
pub const HEADER_IN_SPARE: usize = 4;

/// A driver for a NAND chip. Pages are numbered from the start of the chip.
///
/// The translation layer repairs one flipped bit in a page. Any stronger code is the chip's or the
/// driver's, and a page that is beyond it is returned as it was read.
pub trait NandFlash {
    /// Its shape.
    fn geometry(&self) -> Geometry;
    /// Reads a page from byte `column` on. Its spare bytes follow the others.
    fn read(&mut self, page: u32, column: usize, bytes: &mut [u8]) -> Result<(), ChipError>;
    /// Programs a page. What `data` and `spare` are too short for stays erased.
    fn program(&mut self, page: u32, data: &[u8], spare: &[u8]) -> Result<(), ChipError>;
    /// Erases a block.
    fn erase(&mut self, block: u32) -> Result<(), ChipError>;
}

/// A NAND chip. Its pages are programmed once and in order.
pub struct Nand<F>(F);

impl<F: NandFlash> Nand<F> {
    /// Uses all of `flash`.
    pub fn new(flash: F) -> Self {
        Self(flash)
    }
}

impl<F> crate::chip::Sealed for Nand<F> {}

impl<F: NandFlash> Chip for Nand<F> {
    fn geometry(&self) -> Geometry {
        self.0.geometry()
    }

    fn read_header(&mut self, address: u32, header: &mut [u8; HEADER]) -> Result<(), ChipError> {
        self.0.read(address, self.geometry().page_size as usize + HEADER_IN_SPARE, header)
    }

    fn read_payload(&mut self, address: u32, payload: &mut [u8]) -> Result<(), ChipError> {
        self.0.read(address, 0, payload)
    }

    fn program(&mut self, address: u32, frame: &[u8]) -> Result<(), ChipError> {
        let (header, payload) = frame.split_at(HEADER);
        let mut spare = [0xff; HEADER_IN_SPARE + HEADER];
        spare[HEADER_IN_SPARE..].copy_from_slice(header);
        self.0.program(address, payload, &spare)
    }

    fn erase(&mut self, block: u32) -> Result<(), ChipError> {
        self.0.erase(block)
    }

    /// Makers mark the first spare byte of the first, the second or the last page.
    fn is_marked_bad(&mut self, block: u32) -> Result<bool, ChipError> {
        let (geometry, mut mark) = (self.geometry(), [0xff]);
        for page in [0, 1, geometry.pages() - 1] {
            self.0.read(block * geometry.pages() + page, geometry.page_size as usize, &mut mark)?;
            if mark != [0xff] {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
