//! The translation layer by itself against an array of bytes, on small chips with every fault.

use fastrand::Rng;
use osd_flash::sim::{DrivenChip, Simulator};
use osd_flash::{Flash, Geometry, Kind, MountError};
use osd_store::{Medium, MediumError};

type Layer<'m> = Flash<'m, DrivenChip>;

const NOR: Geometry = Geometry::nor(256 << 10).with_block_size(8 << 10);
const NAND: Geometry = Geometry::nand(32, 8 << 10, 1024);
const SECTOR: usize = 1024;

/// A chip, and what it should hold.
struct Bench {
    chip: Simulator,
    /// `None` for a sector that was discarded.
    model: Vec<Option<Vec<u8>>>,
    /// A sector that was being written when that failed, and what it may hold instead.
    doubt: Option<(usize, Vec<u8>)>,
    rng: Rng,
}

impl Bench {
    fn new(geometry: Geometry, seed: u64) -> Self {
        let chip = Simulator::blank(geometry, seed);
        if geometry.kind == Kind::Nand {
            chip.ship_bad(seed as u32 % 3).unwrap();
        }
        Flash::format(chip.chip().unwrap(), &mut vec![0; geometry.memory()]).unwrap();
        let model = vec![Some(vec![0; SECTOR]); geometry.medium_size() as usize / SECTOR];
        Self { chip, model, doubt: None, rng: Rng::with_seed(seed) }
    }

    /// Powers up, perhaps only for `changes` programs and erases, and checks all sectors.
    fn boot(&mut self, changes: Option<u64>, work: impl FnOnce(&mut Self, &mut Layer<'_>)) {
        self.chip.power_on().unwrap();
        changes.into_iter().for_each(|changes| self.chip.cut_power_after(changes));
        let mut memory = vec![0xa5; self.chip.geometry().memory()];
        let mounted = Flash::mount(self.chip.chip().unwrap(), &mut memory);
        if self.chip.is_on() {
            let mut flash = mounted.unwrap();
            self.verify(&mut flash);
            work(self, &mut flash);
        }
        assert_eq!(self.chip.violation(), None);
    }

    /// What a mount shows of a doubtful write must stay.
    fn verify(&mut self, flash: &mut Layer<'_>) {
        let doubt = self.doubt.take();
        for (sector, expected) in self.model.iter_mut().enumerate() {
            let mut found = vec![0; SECTOR];
            flash.read((sector * SECTOR) as u64, &mut found).unwrap();
            if doubt.as_ref().is_some_and(|(at, bytes)| *at == sector && *bytes == found) {
                *expected = Some(found.clone());
            }
            assert!(expected.as_ref().is_none_or(|bytes| *bytes == found), "sector {sector}");
        }
    }

    /// A discard, an append, or a write to one of the first `hot` sectors.
    fn step(&mut self, flash: &mut Layer<'_>, hot: usize) -> Result<(), MediumError> {
        let sector = if self.rng.u8(..3) == 0 { 0 } else { self.rng.usize(..hot) };
        let start = (sector * SECTOR) as u64;
        if self.rng.u8(..20) == 0 {
            self.model[sector] = None;
            return flash.discard(start..start + SECTOR as u64);
        }
        let range = match (&self.model[sector], self.rng.u8(..8)) {
            (Some(old), 1..) if sector == 0 => {
                let end =
                    old.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1) % SECTOR;
                end..SECTOR.min(end + self.rng.usize(1..200))
            }
            (Some(_), 0) => self.rng.usize(..500)..self.rng.usize(500..SECTOR),
            _ => 0..SECTOR,
        };
        self.write(flash, sector, range)
    }

    fn write(
        &mut self,
        flash: &mut Layer<'_>,
        sector: usize,
        range: std::ops::Range<usize>,
    ) -> Result<(), MediumError> {
        let mut bytes = self.model[sector].clone().unwrap_or(vec![0; SECTOR]);
        self.rng.fill(&mut bytes[range.clone()]);
        if sector == 0 && range.len() == SECTOR {
            bytes[40..].fill(0);
        }
        let written = flash.write((sector * SECTOR + range.start) as u64, &bytes[range]);
        match written {
            Ok(()) => self.model[sector] = Some(bytes),
            Err(_) => self.doubt = Some((sector, bytes)),
        }
        written
    }

    fn fill(&mut self) {
        self.boot(None, |bench, flash| {
            (0..bench.model.len()).for_each(|at| bench.write(flash, at, 0..SECTOR).unwrap());
        });
    }
}

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("OSD_FLASH_SEEDS").map_or(4, |count| count.parse().unwrap())
}

#[test]
fn a_full_chip_survives_one_cut_after_another() {
    for (geometry, seed) in seeds().flat_map(|seed| [(NOR, seed), (NAND, seed)]) {
        println!("{geometry:?}, seed {seed}");
        let mut bench = Bench::new(geometry, seed);
        bench.fill();
        for round in 0..400 {
            // Mostly the cut comes in the recovery from the one before.
            let changes = bench.rng.u64(..[6, 12, 12, 2000][round % 4]);
            if round % 150 == 149 {
                bench.chip.fail_after(bench.rng.u64(..300));
            }
            bench.boot(Some(changes), |bench, flash| {
                let steps = bench.rng.usize(..300);
                let done = (0..steps).try_for_each(|_| bench.step(flash, bench.model.len()));
                let done =
                    done.and_then(|()| if bench.rng.bool() { flash.shut_down() } else { Ok(()) });
                assert!(done.is_ok() || !bench.chip.is_on(), "{done:?} in round {round}");
            });
        }
    }
}

#[test]
fn a_brown_out_loop_does_not_use_the_chip_up() {
    for (geometry, seed) in seeds().flat_map(|seed| [(NOR, seed), (NAND, seed)]) {
        println!("{geometry:?}, seed {seed}");
        let mut bench = Bench::new(geometry, seed);
        bench.fill();
        for most in [4, 8, 16, 32, 64] {
            for _ in 0..60 {
                let changes = bench.rng.u64(..most);
                bench.boot(
                    Some(changes),
                    |bench, flash| while bench.step(flash, bench.model.len()).is_ok() {},
                );
            }
            bench.boot(None, |bench, flash| {
                (0..100).for_each(|_| bench.step(flash, bench.model.len()).unwrap());
            });
        }
    }
}

#[test]
fn wear_is_level_although_most_data_never_changes() {
    for geometry in [NOR, NAND] {
        let mut bench = Bench::new(geometry, 3);
        bench.fill();
        let used = |chip: &Simulator| {
            chip.erases().into_iter().filter(|erases| *erases > 0).collect::<Vec<_>>()
        };
        while used(&bench.chip).iter().sum::<u32>() < 55 * bench.chip.erases().len() as u32 {
            bench.boot(None, |bench, flash| (0..500).for_each(|_| bench.step(flash, 4).unwrap()));
        }
        let erases = used(&bench.chip);
        let mean = erases.iter().sum::<u32>() as f64 / erases.len() as f64;
        assert!(f64::from(*erases.iter().max().unwrap()) <= 1.25 * mean, "{erases:?}");
        bench.boot(None, |_, flash| {
            assert_eq!(Some(&flash.wear().unwrap().most_erases), erases.iter().max());
        });
    }
}

#[test]
fn a_worn_out_chip_turns_read_only_and_stays_so() {
    for (geometry, seed) in seeds().flat_map(|seed| [(NOR, seed), (NAND, seed)]) {
        let mut bench = Bench::new(geometry, seed);
        bench.chip.set_endurance(20);
        bench.fill();
        bench.boot(None, |bench, flash| {
            let failure = std::iter::repeat_with(|| bench.step(flash, 30)).find_map(Result::err);
            assert_eq!(failure, Some(MediumError::ReadOnly));
            assert!(flash.wear().unwrap().total_erases > 12 * 28, "it gave up early");
            bench.verify(flash);
        });
        for _ in 0..2 {
            bench.boot(None, |bench, flash| {
                assert_eq!(bench.write(flash, 1, 0..SECTOR), Err(MediumError::ReadOnly));
            });
        }
    }
}

#[test]
fn any_one_flipped_bit_is_repaired() {
    for geometry in [NOR, NAND] {
        let mut bench = Bench::new(geometry, 1);
        bench.fill();
        let mut repaired = 0;
        for round in 0..300 {
            bench.boot(None, |bench, flash| {
                (0..10).for_each(|_| bench.step(flash, bench.model.len()).unwrap());
                flash.shut_down().unwrap();
                repaired = flash.wear().unwrap().repaired_bits;
            });
            // Every other flip is aimed at the start of a block, where the log is tied together.
            let block = u64::from(bench.rng.u32(..geometry.blocks)) * geometry.raw_block_size();
            let within = bench.rng.u64(..[geometry.raw_block_size(), 120][round % 2]);
            bench.chip.flip_bit(block + within, bench.rng.u8(..8)).unwrap();
        }
        assert!(repaired > 50, "{repaired}");
    }
}

#[test]
fn worse_damage_gives_errors_and_never_wrong_bytes() {
    let (mut refused, mut lost) = (0, 0);
    for (geometry, seed) in (0..150).flat_map(|seed| [(NOR, seed), (NAND, seed)]) {
        let mut bench = Bench::new(geometry, seed);
        bench.fill();
        bench.boot(None, |_, flash| flash.shut_down().unwrap());
        let offset = bench.rng.u64(..geometry.raw_size() - 1200);
        (0..1200).for_each(|at| bench.chip.flip_bit(offset + at, 3).unwrap());
        let mut memory = vec![0; geometry.memory()];
        let mut flash = match Flash::mount(bench.chip.chip().unwrap(), &mut memory) {
            Ok(flash) => flash,
            Err(error) => {
                assert_eq!(error, MountError::DamagedLog);
                Flash::salvage(bench.chip.chip().unwrap(), &mut memory).unwrap();
                Flash::mount(bench.chip.chip().unwrap(), &mut memory).unwrap();
                refused += 1;
                continue;
            }
        };
        // These writes make garbage collection meet the damage.
        (0..400).for_each(|_| bench.write(&mut flash, 1, 0..SECTOR).unwrap());
        for (sector, expected) in bench.model.iter().enumerate() {
            let mut found = vec![0; SECTOR];
            match flash.read((sector * SECTOR) as u64, &mut found) {
                Ok(()) => assert!(Some(found) == *expected, "seed {seed}, sector {sector}"),
                Err(error) => {
                    assert_eq!(error, MediumError::Damaged);
                    lost += 1;
                }
            }
        }
    }
    assert!(refused > 0 && lost > 50, "{refused}, {lost}");
}

#[test]
fn mounting_after_a_clean_stop_writes_nothing() {
    for geometry in [NOR, NAND] {
        let mut bench = Bench::new(geometry, 1);
        bench.fill();
        bench.boot(None, |_, flash| flash.shut_down().unwrap());
        let before = bench.chip.counts();
        bench.boot(None, |_, flash| flash.shut_down().unwrap());
        let after = bench.chip.counts();
        assert_eq!((after.programs, after.erases), (before.programs, before.erases));
    }
}

#[test]
fn what_cannot_be_mounted_is_told_apart() {
    let mount = |chip: DrivenChip, memory| Flash::mount(chip, &mut vec![0; memory]).err();
    let blank = Simulator::blank(NOR, 1);
    assert_eq!(mount(blank.chip().unwrap(), 1 << 16), Some(MountError::NotFormatted));
    assert_eq!(mount(blank.chip().unwrap(), 100), Some(MountError::Memory(NOR.memory())));

    let wide = Simulator::blank(Geometry::nor(2 << 20), 1);
    Flash::format(wide.chip().unwrap(), &mut vec![0; 1 << 16]).unwrap();
    let other =
        osd_flash::Nor::with_block_size(osd_flash::SpiNor::new(wide.spi()).unwrap(), 8 << 10);
    assert_eq!(Flash::mount(other, &mut vec![0; 1 << 16]).err(), Some(MountError::OtherGeometry));

    let poor = Simulator::blank(NAND, 1);
    (0..4).for_each(|block| poor.ship_bad(block).unwrap());
    let formatted = Flash::format(poor.chip().unwrap(), &mut vec![0; 1 << 16]).err();
    assert_eq!(formatted, Some(MountError::BadBlocks(3)));
}
