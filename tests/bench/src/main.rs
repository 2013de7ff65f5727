//! The benchmarks behind `ci/bench`. Every claim is a ratio of medians from one run.

mod ageing;
mod beside;
mod cold;
mod contest;
mod data;
mod figures;
mod flash;
mod functions;
mod load;
mod plot;
mod scale;
mod size;
#[cfg(feature = "speed-peers")]
mod speed;
mod waits;
mod wofs;

use std::path::PathBuf;

use clap::{Parser, Subcommand};

use crate::figures::Figures;

#[derive(Parser)]
#[command(name = "ci/bench", about = "Measures one group of figures")]
struct Arguments {
    #[command(subcommand)]
    group: Group,
    /// Print one JSON object for each figure
    #[arg(long, global = true)]
    json: bool,
    /// Run at a tiny size, in seconds; the figures then mean nothing
    #[arg(long, global = true)]
    tiny: bool,
}

#[derive(Subcommand)]
enum Group {
    /// Mounting, memory and creation from 100,000 to 1,000,000 objects
    Scale,
    /// Non-contiguous writes, insert and cut, and a short ageing run
    Data {
        /// Run only the ageing experiment, at full length, and plot it into this SVG file
        #[arg(long, value_name = "FILE")]
        full_ageing: Option<PathBuf>,
    },
    /// Inserts into Wofs against a rewrite, and conflicts between its writers
    Wofs,
    /// Erases, reads and wear on flash, beside ekv, sequential-storage and littlefs2
    Flash,
    /// Functions in the device against the same on the host
    Functions,
    /// Rates beside qemu-storage-daemon, fjall, redb and fdatasync, and from a guest
    #[cfg(feature = "speed-peers")]
    Speed {
        /// Measure only this part
        #[arg(long)]
        only: Option<speed::Part>,
        /// Instead, plot rates by queue depth into this SVG file
        #[arg(long, value_name = "FILE", conflicts_with = "only")]
        plot: Option<PathBuf>,
    },
    /// Reads that miss the host's page cache: beside qemu-storage-daemon, scattered and gathered
    Cold,
    /// The worst wait of small commands beside another client's long ones
    Waits,
    /// One sample of `scale`, which needs a process of its own
    #[command(hide = true)]
    ScaleSample { objects: u64, ids: scale::Ids },
}

fn main() {
    let Arguments { group, json, tiny } = Arguments::parse();
    size::set_tiny(tiny);
    let figures = Figures { json };
    match group {
        Group::Scale => scale::measure(&figures),
        #[cfg(feature = "speed-peers")]
        Group::Speed { plot: Some(path), .. } => speed::plot(&path),
        #[cfg(feature = "speed-peers")]
        Group::Speed { only, .. } => speed::measure(&figures, only),
        Group::Cold => cold::measure(&figures),
        Group::Waits => waits::measure(&figures),
        Group::Wofs => wofs::measure(&figures),
        Group::Flash => flash::measure(&figures),
        Group::Functions => functions::measure(&figures),
        Group::ScaleSample { objects, ids } => scale::sample(objects, ids),
        Group::Data { full_ageing: Some(plot) } => ageing::measure(&figures, Some(&plot)),
        Group::Data { full_ageing: None } => {
            data::measure(&figures);
            ageing::measure(&figures, None);
        }
    }
}
