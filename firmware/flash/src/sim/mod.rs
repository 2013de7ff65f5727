//! Strict simulated chips, with the faults of real ones.
//!
//! A [`Simulator`] is an array of cells. [`Simulator::spi`] and [`Simulator::nand`] are the pins
//! that firmware drives, and its other methods are what a test bench can do from outside.

mod array;
mod nand;
mod spi;

use std::boxed::Box;
use std::string::String;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::vec::Vec;
use std::{io, vec};

use self::array::Array;
pub use self::nand::NandChip;
pub use self::spi::SpiChip;
use crate::{Chip, ChipError, Geometry, Kind, Nand, Nor, SpiNor};

/// Where a chip's bytes are kept, in the order of a raw dump.
pub trait Dump: Send {
    /// Fills `bytes` from `offset`.
    fn read(&mut self, offset: u64, bytes: &mut [u8]) -> io::Result<()>;
    /// Writes `bytes` at `offset`.
    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Makes earlier writes durable. It is also called before and after each erase.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
    /// Whether writes would be refused.
    fn is_read_only(&self) -> bool {
        false
    }
}

impl Dump for Vec<u8> {
    fn read(&mut self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        bytes.copy_from_slice(&self[offset as usize..][..bytes.len()]);
        Ok(())
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self[offset as usize..][..bytes.len()].copy_from_slice(bytes);
        Ok(())
    }
}

/// What a chip has been asked to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Read commands.
    pub reads: u64,
    /// The bytes that they moved.
    pub read_bytes: u64,
    /// Program commands.
    pub programs: u64,
    /// The bytes that they moved.
    pub programmed_bytes: u64,
    /// Erase commands.
    pub erases: u64,
    /// The bytes that they covered.
    pub erased_bytes: u64,
}

/// A simulated chip. Clones share it.
#[derive(Clone)]
pub struct Simulator(Arc<Mutex<Array>>);

impl Simulator {
    /// A chip that keeps its bytes in `dump`. `seed` decides what its faults leave behind.
    pub fn new(geometry: Geometry, dump: impl Dump + 'static, seed: u64) -> Self {
        Self::of(Array::new(geometry, Box::new(dump), seed))
    }

    /// An erased chip in RAM.
    pub fn blank(geometry: Geometry, seed: u64) -> Self {
        Self::new(geometry, vec![0xff; geometry.raw_size() as usize], seed)
    }

    fn of(array: Array) -> Self {
        Self(Arc::new(Mutex::new(array)))
    }

    fn array(&self) -> MutexGuard<'_, Array> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The chip as serial NOR flash. Its size must be a power of two.
    pub fn spi(&self) -> SpiChip {
        SpiChip::new(self.clone())
    }

    /// The chip as NAND flash.
    pub fn nand(&self) -> NandChip {
        NandChip(self.clone())
    }

    /// The chip behind the driver for its kind.
    pub fn chip(&self) -> Result<DrivenChip, ChipError> {
        let Geometry { kind, block_size, .. } = self.geometry();
        let driver: Box<dyn Chip + Send> = match kind {
            Kind::Nand => Box::new(Nand::new(self.nand())),
            Kind::Nor => {
                let driver = SpiNor::new(self.spi()).map_err(|_| ChipError::Bus)?;
                Box::new(Nor::with_block_size(driver, block_size))
            }
        };
        Ok(DrivenChip { driver, simulator: self.clone() })
    }

    /// Its shape.
    pub fn geometry(&self) -> Geometry {
        self.array().geometry
    }

    /// What it has been asked to do so far.
    pub fn counts(&self) -> Counts {
        self.array().counts
    }

    /// How often each 4 KiB sector of NOR, or each block of NAND, has been erased.
    pub fn erases(&self) -> Vec<u32> {
        self.array().units.iter().map(|unit| unit.erases).collect()
    }

    /// The first thing that it was asked to do and that real chips forbid. It refused.
    pub fn violation(&self) -> Option<String> {
        self.array().violation.clone()
    }

    /// Whether it has power. Without, every command fails.
    pub fn is_on(&self) -> bool {
        self.array().on
    }

    /// Cuts the power between two commands.
    pub fn cut_power(&self) {
        self.array().on = false;
    }

    /// Lets `changes` more programs and erases finish, and cuts the power in the next.
    pub fn cut_power_after(&self, changes: u64) {
        self.array().fuse = Some(changes);
    }

    /// Restores the power, and calls off a coming cut. Cells that were left half changed may now
    /// read differently.
    pub fn power_on(&self) -> io::Result<()> {
        self.array().power_on()
    }

    /// From now on, before each program and erase, `watcher` gets a copy of the chip on which the
    /// power was cut in that very command.
    pub fn cut_copies(&self, watcher: impl FnMut(Self) + Send + 'static) {
        self.array().watcher = Some(Box::new(watcher));
    }

    /// A copy in RAM, with the same wear and the same weak cells.
    pub fn copy(&self) -> io::Result<Self> {
        self.array().copy().map(Self::of)
    }

    /// Makes a block as a maker ships a bad one: marked, useless, and forbidden to touch.
    pub fn ship_bad(&self, block: u32) -> io::Result<()> {
        self.array().ship_bad(block)
    }

    /// Makes all later programs and erases in a block fail. What it holds stays readable.
    pub fn fail_block(&self, block: u32) {
        let mut array = self.array();
        let size = array.geometry.raw_block_size();
        array
            .units_in(u64::from(block) * size, size)
            .iter_mut()
            .for_each(|unit| unit.failed = true);
    }

    /// Lets `changes` more programs and erases succeed, and fails the block of the next for good.
    pub fn fail_after(&self, changes: u64) {
        self.array().failure = Some(changes);
    }

    /// Lets each block wear out after `erases` erases, or up to a quarter more.
    pub fn set_endurance(&self, erases: u32) {
        self.array().set_endurance(erases);
    }

    /// Inverts bit `bit` of the byte at `offset` in the dump.
    pub fn flip_bit(&self, offset: u64, bit: u8) -> io::Result<()> {
        self.array().update(offset, 1, |_, byte| byte[0] ^= 1 << (bit % 8))
    }
}

/// A simulated chip of either kind with its driver.
pub struct DrivenChip {
    driver: Box<dyn Chip + Send>,
    simulator: Simulator,
}

impl crate::chip::Sealed for DrivenChip {}

impl Chip for DrivenChip {
    fn geometry(&self) -> Geometry {
        self.driver.geometry()
    }

    fn read_header(&mut self, address: u32, header: &mut [u8; 16]) -> Result<(), ChipError> {
        self.driver.read_header(address, header)
    }

    fn read_payload(&mut self, address: u32, payload: &mut [u8]) -> Result<(), ChipError> {
        self.driver.read_payload(address, payload)
    }

    fn program(&mut self, address: u32, frame: &[u8]) -> Result<(), ChipError> {
        self.driver.program(address, frame)
    }

    fn erase(&mut self, block: u32) -> Result<(), ChipError> {
        self.driver.erase(block)
    }

    fn is_marked_bad(&mut self, block: u32) -> Result<bool, ChipError> {
        self.driver.is_marked_bad(block)
    }

    fn is_write_protected(&self) -> bool {
        self.simulator.array().dump.is_read_only()
    }

    fn flush(&mut self) -> Result<(), ChipError> {
        self.simulator.array().dump.flush().map_err(|_| ChipError::Bus)
    }
}
