//! The SPI driver, and the strictness and faults of the simulated chips.

use std::collections::HashSet;

use embedded_hal::spi::{ErrorKind, ErrorType, Operation, SpiDevice};
use embedded_storage::nor_flash::{NorFlash, NorFlashErrorKind, ReadNorFlash};
use osd_flash::sim::{Simulator, SpiChip};
use osd_flash::{ChipError, Flash, Geometry, NandFlash, Nor, SpiError, SpiNor};
use osd_store::{Medium, MediumError};

const NAND: Geometry = Geometry::nand(32, 16 << 10, 2048);

fn nor(size: u32) -> Simulator {
    Simulator::blank(Geometry::nor(size), 1)
}

fn read(driver: &mut impl ReadNorFlash, offset: u32, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    driver.read(offset, &mut bytes).map_err(drop).unwrap();
    bytes
}

#[test]
fn the_driver_crosses_pages_and_the_16_mib_line() {
    let chip = nor(32 << 20);
    let mut driver = SpiNor::new(chip.spi()).unwrap();
    assert_eq!((driver.id(), driver.capacity()), ([0x9d, 0x70, 0x19], 32 << 20));
    let (start, bytes) = ((16 << 20) - 301, (0..1000).map(|at| at as u8).collect::<Vec<_>>());
    driver.write(start, &bytes).unwrap();
    assert_eq!(read(&mut driver, start, 1000), bytes);
    assert_eq!(read(&mut driver, 0, 1000), [0xff; 1000], "the address wrapped");

    driver.erase((16 << 20) - 4096, (16 << 20) + (68 << 10)).unwrap();
    assert_eq!(read(&mut driver, start, 1000), [0xff; 1000]);
    assert_eq!(chip.counts().erases, 3, "a sector, a block and a sector");
    assert_eq!(driver.erase(1, 4096), Err(SpiError::Range(NorFlashErrorKind::NotAligned)));
    assert_eq!(driver.write(32 << 20, &[0]), Err(SpiError::Range(NorFlashErrorKind::OutOfBounds)));
    assert_eq!(chip.violation(), None);
}

/// A bus on which every byte reads the same.
struct Stuck(u8);

impl ErrorType for Stuck {
    type Error = ErrorKind;
}

impl SpiDevice for Stuck {
    fn transaction(&mut self, operations: &mut [Operation<'_, u8>]) -> Result<(), ErrorKind> {
        if let Some(Operation::Read(bytes)) = operations.last_mut() {
            bytes.fill(self.0);
        }
        Ok(())
    }
}

#[test]
fn the_driver_gives_up_on_a_chip_that_is_missing_or_stuck() {
    assert_eq!(SpiNor::new(Stuck(0)).err(), Some(SpiError::UnknownChip([0; 3])));
    assert_eq!(SpiNor::new(Stuck(0xff)).err(), Some(SpiError::UnknownChip([0xff; 3])));
    assert_eq!(SpiNor::new(Stuck(1)).err(), Some(SpiError::Timeout));
    assert_eq!(SpiNor::new(Stuck(0x18)).unwrap().write(0, &[0]), Err(SpiError::WriteDisabled));
}

#[test]
fn nor_refuses_what_real_chips_forbid() {
    const ENABLE: &[u8] = &[0x06];
    let cases: [(&[&[u8]], &str); 6] = [
        (&[&[0x02, 0, 0, 0, 1]], "lacks WRITE ENABLE"),
        (&[ENABLE, &[0x02, 0, 0, 0xff, 1, 2]], "wraps round"),
        (&[ENABLE, &[0x02, 0, 0, 0, 1], ENABLE], "busy"),
        (&[ENABLE, &[0x02, 0, 0, 0, 1], &[0x05], ENABLE, &[0x02, 0, 0, 0, 2]], "set bits"),
        (&[ENABLE, &[0x20, 0x40, 0, 0]], "no such address"),
        (&[&[0x77]], "unknown"),
    ];
    for (commands, reason) in cases {
        let chip = nor(2 << 20);
        let mut spi = chip.spi();
        let accepted = commands.iter().take_while(|command| spi.write(command).is_ok()).count();
        assert_eq!(accepted, commands.len() - 1, "{reason}");
        assert!(chip.violation().unwrap().contains(reason), "{:?}", chip.violation());
    }
}

#[test]
fn nand_refuses_what_real_chips_forbid() {
    for (pages, reason) in [([1, 1], "twice"), ([3, 2], "out of order"), ([0, 8], "out of order")] {
        let chip = Simulator::blank(NAND, 1);
        chip.ship_bad(1).unwrap();
        let results = pages.map(|page| chip.nand().program(page, &[1], &[]));
        assert_eq!(results, [Ok(()), Err(ChipError::Bus)]);
        assert!(chip.violation().unwrap().contains(reason), "{:?}", chip.violation());
    }
    let chip = Simulator::blank(NAND, 1);
    chip.ship_bad(1).unwrap();
    assert!(chip.nand().erase(1).is_err() && chip.violation().unwrap().contains("shipped bad"));
}

#[test]
fn a_cut_leaves_cells_that_read_differently_and_must_be_erased() {
    let mut unsteady = 0;
    for seed in 0..20 {
        let chip = Simulator::blank(Geometry::nor(1 << 20), seed);
        let mut driver = SpiNor::new(chip.spi()).unwrap();
        chip.cut_power_after(1);
        assert!(driver.write(0, &[0x55; 512]).is_err() && !chip.is_on());
        let mut readings = HashSet::new();
        for _ in 0..8 {
            chip.power_on().unwrap();
            assert_eq!(read(&mut driver, 0, 256), [0x55; 256]);
            readings.insert(read(&mut driver, 256, 256));
        }
        unsteady += usize::from(readings.len() > 1);
        assert!(driver.write(256, &[0]).is_err() && chip.violation().unwrap().contains("half"));
        let mut driver = SpiNor::new(chip.spi()).unwrap();
        driver.erase(0, 4096).unwrap();
        driver.write(256, &[0]).unwrap();
    }
    assert!((5..20).contains(&unsteady), "{unsteady}");
}

#[test]
fn blocks_fail_and_wear_out() {
    let chip = Simulator::blank(NAND, 1);
    chip.fail_block(2);
    assert_eq!(chip.nand().program(16, &[0; 2048], &[]), Err(ChipError::BlockFailed));
    chip.set_endurance(8);
    let lasted = std::iter::repeat_with(|| chip.nand().erase(0)).take_while(Result::is_ok).count();
    assert!((8..=10).contains(&lasted), "{lasted}");
    assert_eq!(chip.erases()[0] as usize, lasted + 1);
}

/// A chip under another maker's code, and the block erases that it was sent.
struct Rebranded<'a>(SpiChip, u8, &'a mut usize);

impl ErrorType for Rebranded<'_> {
    type Error = ErrorKind;
}

impl SpiDevice for Rebranded<'_> {
    fn transaction(&mut self, operations: &mut [Operation<'_, u8>]) -> Result<(), ErrorKind> {
        self.0.transaction(operations)?;
        match operations {
            [Operation::Write([0x9f]), Operation::Read(id)] => id[0] = self.1,
            [Operation::Write([0xd8, ..]), ..] => *self.2 += 1,
            _ => {}
        }
        Ok(())
    }
}

#[test]
fn blocks_are_erased_whole_only_where_their_size_is_known() {
    for (maker, expected) in [(0xef, 2), (0x01, 0)] {
        let (chip, mut block_erases, mut last) = (nor(1 << 20), 0, [0]);
        let mut driver = SpiNor::new(Rebranded(chip.spi(), maker, &mut block_erases)).unwrap();
        driver.write((128 << 10) - 1, &last).unwrap();
        driver.erase(0, 128 << 10).unwrap();
        driver.read((128 << 10) - 1, &mut last).unwrap();
        assert_eq!((last, block_erases), ([0xff], expected));
    }
}

/// A bus on which every 3001st transaction fails before it reaches the chip.
struct Flaky(SpiChip, u32);

impl ErrorType for Flaky {
    type Error = ErrorKind;
}

impl SpiDevice for Flaky {
    fn transaction(&mut self, operations: &mut [Operation<'_, u8>]) -> Result<(), ErrorKind> {
        self.1 = (self.1 + 1) % 3001;
        if self.1 == 0 { Err(ErrorKind::Other) } else { self.0.transaction(operations) }
    }
}

#[test]
fn errors_on_the_bus_cost_neither_data_nor_blocks() {
    let (chip, mut rng) = (nor(1 << 20), fastrand::Rng::with_seed(1));
    let mut memory = vec![0; chip.geometry().memory()];
    let driver = SpiNor::new(Flaky(chip.spi(), 0)).unwrap();
    let mut flash = Flash::format(Nor::new(driver), &mut memory).unwrap();
    let (mut model, mut failures) = (vec![0; 500], 0);
    for _ in 0..5000 {
        let (sector, byte) = (rng.usize(..model.len()), rng.u8(1..));
        while let Err(error) = flash.write(1024 * sector as u64, &[byte; 1024]) {
            assert_eq!(error, MediumError::Failed);
            failures += 1;
        }
        model[sector] = byte;
    }
    let mut flash = Flash::mount(chip.chip().unwrap(), &mut memory).unwrap();
    for (sector, byte) in (0..).zip(model) {
        let mut found = [0; 1024];
        flash.read(1024 * sector, &mut found).unwrap();
        assert_eq!(found, [byte; 1024]);
    }
    assert_eq!((flash.wear().unwrap().bad_blocks, chip.violation()), (0, None));
    assert!(failures > 30, "{failures}");
}
