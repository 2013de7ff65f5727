//! A NAND chip, whose pages may be programmed once and in ascending order.

use std::vec;

use super::Simulator;
use super::array::{Array, Change};
use crate::{ChipError, Geometry, NandFlash};

/// The pins of a simulated NAND chip.
pub struct NandChip(pub(super) Simulator);

fn raw_page_size(geometry: Geometry) -> usize {
    (geometry.page_size + geometry.spare_size) as usize
}

/// The page behind the last one of a block that holds anything.
fn next_page(array: &mut Array, block: u32) -> Result<u32, ChipError> {
    if let Some(page) = array.units[block as usize].next_page {
        return Ok(page);
    }
    let (size, page) = (array.geometry.raw_block_size(), raw_page_size(array.geometry));
    let bytes = array.peek(u64::from(block) * size, size as usize).map_err(|_| ChipError::Bus)?;
    Ok(bytes.iter().rposition(|byte| *byte != 0xff).map_or(0, |last| last / page + 1) as u32)
}

impl NandFlash for NandChip {
    fn geometry(&self) -> Geometry {
        self.0.geometry()
    }

    fn read(&mut self, page: u32, column: usize, bytes: &mut [u8]) -> Result<(), ChipError> {
        let mut array = self.0.array();
        let size = raw_page_size(array.geometry);
        let offset = u64::from(page) * size as u64;
        array.require(column + bytes.len() <= size, offset, "a read passes the end of its page")?;
        array.read(offset + column as u64, bytes)
    }

    fn program(&mut self, page: u32, data: &[u8], spare: &[u8]) -> Result<(), ChipError> {
        let mut array = self.0.array();
        let (geometry, size) = (array.geometry, raw_page_size(array.geometry));
        let (block, within) = (page / geometry.pages(), page % geometry.pages());
        let offset = u64::from(page) * size as u64;
        let fits = data.len() <= geometry.page_size as usize
            && spare.len() <= geometry.spare_size as usize;
        array.require(fits && block < geometry.blocks, offset, "a program does not fit a page")?;
        let in_order = !array.on || within >= next_page(&mut array, block)?;
        array.require(in_order, offset, "a page is programmed twice or out of order")?;

        let mut bytes = vec![0xff; size];
        bytes[..data.len()].copy_from_slice(data);
        bytes[geometry.page_size as usize..][..spare.len()].copy_from_slice(spare);
        let programmed = array.change(offset, Change::Program(&bytes));
        array.units[block as usize].next_page = programmed.is_ok().then_some(within + 1);
        programmed
    }

    fn erase(&mut self, block: u32) -> Result<(), ChipError> {
        let mut array = self.0.array();
        let size = array.geometry.raw_block_size();
        let erased = array.change(u64::from(block) * size, Change::Erase(size as usize));
        if let Some(unit) = array.units.get_mut(block as usize) {
            unit.next_page = erased.is_ok().then_some(0);
        }
        erased
    }
}
