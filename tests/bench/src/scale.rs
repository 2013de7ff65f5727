//! What grows with the number of objects, at a fixed 16 MiB of store memory.

use std::fs;
use std::process::Command;

use osd_initiator::{ObjectId, Options, Osd};
use osd_protocol::FIRST_ID;
use osd_tests::programs::succeed;

use crate::figures::{Figures, medians, scratch, time};
use crate::size::{self, sized};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Ids {
    /// The device chooses them.
    Chosen,
    /// Spread over all 64 bits, so that most creates miss the cache.
    Random,
}

fn own_counter(file: &str, name: &str) -> f64 {
    let text = fs::read_to_string(format!("/proc/self/{file}")).unwrap();
    let line = text.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}

/// Prints the seconds for a create, the bytes read by a mount after a clean stop and after a kill,
/// and the peak memory.
pub fn sample(objects: u64, ids: Ids) {
    let folder = scratch();
    let [path, killed] = ["osd.img", "killed.img"].map(|name| folder.path().join(name));
    let options = || {
        let mut options = Options::default();
        options.image.memory = 16 << 20;
        options
    };
    let mut rng = fastrand::Rng::with_seed(1);
    let mut create = |osd: &mut Osd, count| {
        for _ in 0..count {
            let object = if ids == Ids::Random { rng.u64(FIRST_ID..) } else { 0 };
            osd.create_and_write(ObjectId::new(FIRST_ID, object), 0, &[7; 100]).unwrap();
        }
        osd.flush().unwrap();
    };
    let mount = |path| {
        let before = own_counter("io", "rchar:");
        let osd = Osd::open_with(path, options()).unwrap();
        (osd, own_counter("io", "rchar:") - before)
    };

    let mut osd = Osd::format_image(&path, Some(size::image(1)), options()).unwrap();
    osd.create_partition(FIRST_ID).unwrap();
    let seconds = time(|| {
        create(&mut osd, objects);
        osd.close().unwrap();
    });
    let (mut osd, clean) = mount(&path);
    // What the journal holds when the device is killed.
    create(&mut osd, sized(20_000, 20));
    // A copy of a running image is what a kill leaves.
    succeed(Command::new("cp").arg("--sparse=always").args([&path, &killed]));
    drop(osd);
    let (_osd, unclean) = mount(&killed);
    let peak = own_counter("status", "VmHWM:") * 1024.0;
    println!("{}", serde_json::json!([seconds / objects as f64, clean, unclean, peak]));
}

fn samples(rounds: usize, ids: &str) -> [f64; 8] {
    medians(rounds, |_| {
        let both = sized([100_000, 1_000_000], [100, 1000]).map(|objects| {
            let mut child = Command::new(std::env::current_exe().unwrap());
            child.args(sized(None, Some("--tiny")));
            let output = succeed(child.args(["scale-sample", &objects.to_string(), ids]));
            serde_json::from_str::<[f64; 4]>(&output).unwrap()
        });
        both.as_flattened().try_into().unwrap()
    })
}

pub fn measure(figures: &Figures) {
    let chosen = samples(5, "chosen");
    let (few, many) = chosen.split_at(4);
    for (size, sample) in [("100k", few), ("1m", many)] {
        figures.report(&format!("create_us_{size}"), sample[0] * 1e6);
        figures.report(&format!("clean_mount_bytes_{size}"), sample[1]);
        figures.report(&format!("killed_mount_bytes_{size}"), sample[2]);
        figures.report(&format!("peak_memory_bytes_{size}"), sample[3]);
    }
    let growth = |index: usize| many[index] / few[index];
    figures.report("mount_growth", growth(1).max(growth(2)));
    figures.report("memory_growth", growth(3));
    figures.report("create_growth", growth(0));

    let random = samples(3, "random");
    figures.report("random_ids_create_us_1m", random[4] * 1e6);
    figures.report("random_ids_create_growth", random[4] / random[0]);
    figures.report("random_ids_killed_mount_growth", random[6] / random[2]);
}
