//! `osd-conformance`: one set of cases for every medium and transport. Sizes follow from the
//! limits that the device states, and nothing else depends on which device it is.

#![forbid(unsafe_code)]
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod data;
mod functions;
mod kit;
mod objects;
mod queue;
mod records;
mod security;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use clap::Parser;
use osd_initiator::protocol::record::Level;
use osd_initiator::{Listing, Options, Osd};
use osd_program::{fail, path_in_variable, print, printable};

type Case = (&'static str, fn(&mut Osd) -> Result<()>);

macro_rules! cases {
    ($($case:path),* $(,)?) => { &[$((stringify!($case), $case)),*] };
}

const CASES: &[Case] = cases![
    objects::lifecycle,
    objects::attributes,
    objects::quotas,
    objects::collections,
    data::reads_and_writes,
    data::transfers_beyond_one_command,
    data::random_edits,
    data::ranges,
    data::preallocation,
    queue::many_in_flight,
    queue::refusals_leave_the_queue_running,
    records::conditions,
    records::batches,
    records::probes_and_resets,
    functions::only_trusted_ones_load,
    functions::filter,
    functions::codec,
    functions::failures,
];
/// These come last, since no command removes a master key.
const KEY_CASES: &[Case] = cases![security::capabilities];

/// Checks that a device does what the manual says. It formats the device before each case.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// As for osdctl [default: $OSD_DEVICE, else the only OSD on the SCSI bus]
    #[arg(short, long)]
    device: Option<PathBuf>,
    /// Go on even if the device holds data
    #[arg(long)]
    erase: bool,
    /// Also check capabilities. That leaves a master key which nobody has
    #[arg(long)]
    set_master_key: bool,
}

fn attempt(case: &Case, osd: &mut Osd) -> Result<()> {
    osd.format(None)?;
    osd.create_partition(kit::P)?;
    let outcome = catch_unwind(AssertUnwindSafe(|| case.1(osd)));
    outcome.map_err(|_| anyhow!("an assertion failed"))??;
    for step in osd.check() {
        let damage = step?.damage;
        ensure!(damage.is_empty(), "the check afterwards found {damage:?}");
    }
    Ok(osd.flush()?)
}

fn run(arguments: Arguments) -> Result<bool> {
    let mut options = Options::default();
    // An emulated board interprets functions and checks signatures slowly.
    options.timeout = Duration::from_secs(300);
    let path = arguments.device.or_else(|| path_in_variable("OSD_DEVICE"));
    let path = path.map_or_else(osd_initiator::discover, Ok)?;
    let mut osd = Osd::open_with(path, options)?;
    let has_partitions = osd.list(Listing::Partitions).next().transpose()?.is_some();
    let has_records = osd.probe(0, Level::Containers, 0).next().transpose()?.is_some();
    let is_empty = !has_partitions && !has_records;
    ensure!(is_empty || arguments.erase, "the device holds data; --erase gives it up");

    let key_cases = if arguments.set_master_key { KEY_CASES } else { &[] };
    let (mut passed, mut failed) = (0, 0);
    for case in CASES.iter().chain(key_cases) {
        match attempt(case, &mut osd) {
            Ok(()) => {
                passed += 1;
                print(format_args!("ok      {}", case.0))?;
            }
            Err(error) => {
                failed += 1;
                print(printable(format!("FAILED  {}: {error:#}", case.0).as_bytes()))?;
            }
        }
    }
    osd.close()?;
    let skipped = KEY_CASES.len() - key_cases.len();
    print(format_args!("{passed} passed, {failed} failed, {skipped} skipped"))?;
    Ok(failed == 0)
}

fn main() -> ExitCode {
    match run(osd_program::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => fail("osd-conformance", error),
    }
}
