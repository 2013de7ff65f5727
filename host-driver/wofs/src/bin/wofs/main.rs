//! `wofs`: makes, mounts and checks the file system, and inserts into and cuts its files.

#![forbid(unsafe_code)]
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod mount;
mod splice;

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, Parser, Subcommand};
use humantime::parse_duration;
use osd_initiator::protocol::text::{parse_number, parse_size};
use osd_program::printable;
use wofs::{Device, Options, Wofs};

/// A file system over object storage devices, with insert and cut at any offset.
#[derive(Parser)]
#[command(
    name = "wofs",
    version,
    after_help = "A DEVICE is a daemon's socket, /dev/sgN or an image. Keep the order of mkfs.\n\
                  Numbers are decimal or 0x hex; sizes take K, M, G, T, KiB and the like.\n\
                  Exit status: 0 done, 1 refused, failed or damaged, 2 wrong usage."
)]
struct Arguments {
    /// The partition that the file system has on each device [default: 0x776f6673]
    #[arg(long, global = true, value_name = "P", value_parser = parse_number)]
    partition: Option<u64>,
    /// How long this client may be silent before others take its locks
    #[arg(long, global = true, value_name = "TIME", default_value = "10s", value_parser = parse_duration)]
    lease: Duration,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Make an empty file system; the first device also gets the metadata
    Mkfs {
        /// Remove the partition first, with all that it holds
        #[arg(long)]
        force: bool,
        #[arg(required = true, value_name = "DEVICE")]
        devices: Vec<PathBuf>,
    },
    /// Mount the file system, until umount, Ctrl-C or SIGTERM
    Mount(mount::Arguments),
    /// Insert the bytes of SOURCE into a file, whole or not at all
    Insert {
        #[command(flatten)]
        place: Place,
        /// A file, or - for standard input
        source: PathBuf,
    },
    /// Cut bytes out of a file
    Cut {
        #[command(flatten)]
        place: Place,
        #[arg(value_parser = parse_size)]
        length: u64,
    },
    /// Show the objects that hold a file
    Map {
        #[arg(required = true, value_name = "DEVICE")]
        devices: Vec<PathBuf>,
        /// The path from the top of the file system
        file: PathBuf,
    },
    /// Verify the file system, and reclaim what crashed clients left; it may be mounted
    Check {
        #[arg(required = true, value_name = "DEVICE")]
        devices: Vec<PathBuf>,
    },
}

#[derive(Args)]
struct Place {
    /// Work without a mount, on these devices; FILE is then a path from the top
    #[arg(short, long = "device", value_name = "DEVICE")]
    devices: Vec<PathBuf>,
    /// A file on a mount
    file: PathBuf,
    #[arg(value_parser = parse_size)]
    offset: u64,
}

fn open(devices: &[PathBuf], options: Options) -> Result<Arc<Wofs>> {
    Ok(Wofs::open(devices.iter().map(Device::at).collect(), options)?)
}

fn about(path: &Path) -> impl FnOnce() -> String {
    || path.display().to_string()
}

fn main() -> ExitCode {
    let Arguments { partition, lease, command } = osd_program::parse();
    let mut options = Options::default();
    options.partition = partition.unwrap_or(options.partition);
    options.lease = lease;
    let result = match command {
        Command::Mkfs { force, devices } => {
            let devices = devices.iter().map(Device::at).collect();
            let make = if force { Wofs::force_make } else { Wofs::make };
            make(devices, &options).map_err(Into::into)
        }
        Command::Mount(arguments) => mount::run(&arguments, options),
        Command::Insert { place, source } => splice::insert(&place, &source, options),
        Command::Cut { place, length } => splice::cut(&place, length, options),
        Command::Map { devices, file } => map(&devices, &file, options),
        Command::Check { devices } => check(&devices, options),
    };
    result.map_or_else(|error| osd_program::fail("wofs", error), |()| ExitCode::SUCCESS)
}

fn print(lines: impl IntoIterator<Item = String>) -> Result<()> {
    Ok(lines.into_iter().try_for_each(|line| osd_program::print(printable(line.as_bytes())))?)
}

fn map(devices: &[PathBuf], file: &Path, options: Options) -> Result<()> {
    let wofs = open(devices, options)?;
    let pieces = wofs.resolve(file.as_os_str().as_bytes()).and_then(|found| wofs.pieces(found.ino));
    let rows = pieces.with_context(about(file))?.into_iter().map(|piece| {
        let stored = piece.stored.map_or("hole".into(), |at| {
            let device = devices.get(at.device).map_or(Path::new("?"), PathBuf::as_path);
            format!("{}+{} on {}", at.object, at.offset, device.display())
        });
        format!("{:>14} {:>10}  {stored}", piece.offset, piece.length)
    });
    print([format!("{:>14} {:>10}  OBJECT", "OFFSET", "LENGTH")].into_iter().chain(rows))
}

fn check(devices: &[PathBuf], options: Options) -> Result<()> {
    let wofs = open(devices, options)?;
    let report = wofs.check()?;
    wofs.close()?;
    let counts = [
        ("inodes", report.inodes),
        ("objects", report.objects),
        ("other clients", report.clients),
        ("files reclaimed", report.files_reclaimed),
        ("objects reclaimed", report.objects_reclaimed),
    ];
    let counts = counts.map(|(what, count)| format!("{what:<18} {count}"));
    print(counts.into_iter().chain(report.damage.iter().cloned()))?;
    ensure!(report.damage.is_empty(), "the file system is damaged");
    Ok(())
}
