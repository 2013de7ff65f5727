//! The long run behind `ci/soak`: one flash scenario after another, each decided by its seed.

use std::panic::catch_unwind;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::Parser;
use osd_flash::Geometry;
use osd_tests::simulation::{FlashScenario, cut_flash_everywhere};

const CHIPS: [Geometry; 6] = [
    Geometry::nor(2 << 20).with_block_size(64 << 10),
    Geometry::nand(60, 32 << 10, 2048),
    Geometry::nor(2 << 20),
    Geometry::nand(30, 128 << 10, 4096),
    Geometry::nor(2 << 20).with_block_size(8 << 10),
    Geometry::nand(200, 8 << 10, 1024),
];

#[derive(Parser)]
#[command(name = "ci/soak", about = "Cuts the power of simulated flash chips, for hours")]
struct Arguments {
    /// How long to go on; 0 runs one seed
    #[arg(long, default_value_t = 240)]
    minutes: u32,
    /// The first seed [default: a random one]
    #[arg(long)]
    seed: Option<u64>,
}

fn main() -> ExitCode {
    let Arguments { minutes, seed } = Arguments::parse();
    let (started, limit) = (Instant::now(), Duration::from_secs(60 * u64::from(minutes)));
    let (mut seed, mut cuts, mut second_cuts) = (seed.unwrap_or(fastrand::u32(..).into()), 0, 0);
    loop {
        let geometry = CHIPS[(seed % CHIPS.len() as u64) as usize];
        let outcome =
            catch_unwind(|| cut_flash_everywhere(FlashScenario { seed, geometry, cuts: 2000 }));
        match outcome.unwrap_or(Err("it panicked".into())) {
            Ok(tally) => (cuts, second_cuts) = (cuts + tally.cuts, second_cuts + tally.second_cuts),
            Err(problem) => {
                eprintln!("{problem}\nreplay it with: ci/soak --seed {seed} --minutes 0");
                return ExitCode::FAILURE;
            }
        }
        println!(
            "seed {seed} ({:?}) passed; so far {cuts} cuts and {second_cuts} second cuts",
            geometry.kind
        );
        if started.elapsed() >= limit {
            return ExitCode::SUCCESS;
        }
        seed = seed.wrapping_add(1);
    }
}
