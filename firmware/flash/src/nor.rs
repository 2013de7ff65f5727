//! NOR flash as a [`Chip`]: frames lie one behind the other.

use embedded_storage::nor_flash::NorFlash;

use crate::frame::HEADER;
use crate::{Chip, ChipError, Geometry};

/// Any `embedded-storage` flash that can be read byte by byte. No cell is programmed twice.
pub struct Nor<F> {
    flash: F,
    geometry: Geometry,
}

impl<F: NorFlash> Nor<F> {
    /// Uses all of `flash`, in blocks of the [usual size](Geometry::nor).
    pub fn new(flash: F) -> Self {
        let usual = Geometry::nor(flash.capacity().try_into().unwrap_or(u32::MAX));
        Self::with_block_size(flash, usual.block_size)
    }

    /// Uses all of `flash`, erasing `block_size` bytes at a time, or its own unit if that is more.
    pub fn with_block_size(flash: F, block_size: u32) -> Self {
        const { assert!(F::READ_SIZE == 1) };
        let size = flash.capacity().try_into().unwrap_or(u32::MAX);
        let block_size = block_size.max(F::ERASE_SIZE as u32);
        let (blocks, page_size) = (size / block_size, F::WRITE_SIZE.max(4) as u32);
        Self { flash, geometry: Geometry { blocks, block_size, page_size, ..Geometry::nor(size) } }
    }

    fn read(&mut self, address: u32, skipped: usize, bytes: &mut [u8]) -> Result<(), ChipError> {
        let offset = address * self.geometry.page_size + skipped as u32;
        self.flash.read(offset, bytes).map_err(|_| ChipError::Bus)
    }
}

impl<F> crate::chip::Sealed for Nor<F> {}

impl<F: NorFlash> Chip for Nor<F> {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn read_header(&mut self, address: u32, header: &mut [u8; HEADER]) -> Result<(), ChipError> {
        self.read(address, 0, header)
    }

    fn read_payload(&mut self, address: u32, payload: &mut [u8]) -> Result<(), ChipError> {
        self.read(address, HEADER, payload)
    }

    /// NOR chips have no common way to report failure, so the frame is read back. That also finds
    /// cells that an erase has missed.
    fn program(&mut self, address: u32, frame: &[u8]) -> Result<(), ChipError> {
        const STEP: usize = 128;
        self.flash.write(address * self.geometry.page_size, frame).map_err(|_| ChipError::Bus)?;
        for (index, expected) in frame.chunks(STEP).enumerate() {
            let found = &mut [0; STEP][..expected.len()];
            self.read(address, index * STEP, found)?;
            if found != expected {
                return Err(ChipError::BlockFailed);
            }
        }
        Ok(())
    }

    fn erase(&mut self, block: u32) -> Result<(), ChipError> {
        let size = self.geometry.block_size;
        self.flash.erase(block * size, (block + 1) * size).map_err(|_| ChipError::Bus)
    }

    fn is_marked_bad(&mut self, _: u32) -> Result<bool, ChipError> {
        Ok(false)
    }
}
