//! The firmware behind the initiator, with the least store memory. A key is a record.

use fastrand::Rng;
use osd_flash::Geometry;
use osd_flash::sim::Simulator;
use osd_initiator::{Cause, Osd};
use osd_protocol::record::{Condition, Records, Versioning};
use osd_store::MIN_MEMORY;
use osd_tests::programs::noise;
use osd_tests::simulation::{Rig, contents, object};

use super::{CHIP_SIZE, Results, Subject, Table, formatted, keys, read_by, updates, wear};
use crate::size::sized;

const NAND: Geometry = Geometry::nand(128, 128 << 10, 2048);

struct Ours;

fn mount(chip: &Simulator) -> Rig {
    Rig::mount_flash(chip, MIN_MEMORY).unwrap()
}

fn record(key: u32) -> Records {
    Records { object: 1, fork: 1, first: key.into(), last: key.into() }
}

impl Table for Osd {
    fn put(&mut self, key: u32, value: &[u8]) {
        self.write_records(1, record(key), Versioning::Auto, value).unwrap();
        self.flush().unwrap();
    }

    fn get(&mut self, key: u32) -> Vec<u8> {
        self.read_records(1, record(key), Condition::None).unwrap().data
    }
}

impl Subject for Ours {
    const COLD_VALUE: usize = 64 << 10;

    fn format(chip: &Simulator) {
        Rig::format_flash(chip);
    }

    fn with(chip: &Simulator, work: impl FnOnce(&mut dyn Table)) {
        work(&mut mount(chip).osd());
    }
}

/// The other gets find the tree in the cache. These start from a clean stop, and so with none.
fn cold_start(chip: &Simulator) -> Results {
    let rig = mount(chip);
    Table::put(&mut rig.osd(), 0, &[0; 64]);
    rig.shut_down();
    let mut osd = None;
    let mounting = read_by(chip, || _ = Table::get(osd.insert(mount(chip).osd()), 0));
    let mut osd = osd.unwrap();
    let gets =
        read_by(chip, || (0..keys()).for_each(|key| _ = Table::get(&mut osd, key * 7 % keys())));
    vec![("mount_read_clean", mounting), ("read_per_get_cold", gets / f64::from(keys()))]
}

/// Durable 100-byte writes all over an object, once the chip has been written over. Each leaves a
/// run of its own version, so the steady state comes when they have covered it several times.
fn overwrite() -> Results {
    let (writes, spells) = (sized(2000, 10), sized(30, 5));
    let (chip, mut rng) = (formatted::<Ours>(Geometry::nor(CHIP_SIZE)), Rng::with_seed(1));
    let (mut osd, mut data) = (mount(&chip).osd(), noise(1, 1 << 20));
    (0..sized(6, 1)).for_each(|_| _ = osd.put(object(0), &data[..], None).unwrap());
    let spell = |_| {
        let before = chip.counts().programmed_bytes;
        for _ in 0..writes {
            let offset = rng.usize(..data.len() - 100);
            rng.fill(&mut data[offset..][..100]);
            osd.write(object(0), offset as u64, &data[offset..][..100]).unwrap();
            osd.flush().unwrap();
        }
        assert!(contents(&mut osd, object(0)).unwrap() == data);
        (chip.counts().programmed_bytes - before) as f64 / f64::from(writes)
    };
    let means: Vec<_> = (0..spells).map(spell).collect();
    vec![
        ("overwrite_programmed", means[spells - 5..].iter().sum::<f64>() / 5.0),
        ("overwrite_programmed_first", means[0]),
        ("overwrite_programmed_worst", means.into_iter().fold(0.0, f64::max)),
    ]
}

/// The share of a chip that objects of 64 KiB fill before one is refused.
fn usable(geometry: Geometry) -> f64 {
    let (mut osd, data) = (mount(&formatted::<Ours>(geometry)).osd(), noise(1, 64 << 10));
    let mut puts = (0..).map(|number| (number, osd.put(object(number), &data[..], None)));
    let (stored, refusal) = puts.find_map(|(number, put)| Some((number, put.err()?))).unwrap();
    assert_eq!(refusal.cause(), Some(Cause::DeviceFull));
    (stored * data.len() as u64) as f64 / geometry.size() as f64
}

pub fn measure() -> Results {
    let nor = Geometry::nor(CHIP_SIZE);
    let chip = formatted::<Ours>(nor);
    let nand = updates::<Ours>(&formatted::<Ours>(NAND));
    let of_nand = |name| nand.iter().find(|(found, _)| *found == name).unwrap().1;
    let others = vec![
        ("usable_share", usable(Geometry::nor(sized(16 << 20, CHIP_SIZE)))),
        ("table_memory", nor.memory() as f64),
        ("nand_erased_per_update", of_nand("erased_per_update")),
        ("nand_mount_read", of_nand("mount_read")),
        ("nand_usable_share", usable(NAND)),
    ];
    [updates::<Ours>(&chip), cold_start(&chip), wear::<Ours>(sized(50.0, 0.0)), overwrite(), others]
        .concat()
}
