//! `vhost-device-osd`: the OSD firmware on an image file, served as a vhost-user SCSI device.

mod device;
mod server;
mod socket;
mod trace;
mod virtio;

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum};
use osd_image::{Image, Options};
use osd_protocol::text::parse_size;
use tracing::level_filters::LevelFilter;

use crate::device::Device;
use crate::server::Server;
use crate::trace::Trace;

/// Serves an object storage device to QEMU guests and host programs over vhost-user.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// Where to listen; repeat it for more sockets
    #[arg(long, value_name = "SOCKET", required = true)]
    socket_path: Vec<PathBuf>,

    /// The image file or block device; a missing file is created
    #[arg(long, value_name = "FILE")]
    image: PathBuf,

    /// The size of a new image; an existing one keeps its own
    #[arg(long, default_value = "1G", value_parser = parse_size)]
    size: u64,

    /// The kind of medium in the image
    #[arg(long, value_enum, default_value_t = Media::Block)]
    media: Media,

    /// The memory that the store works in
    #[arg(long, value_name = "SIZE", default_value = "64M", value_parser = parse_size)]
    memory: u64,

    /// Record the OSD commands as iSCSI packets, for Wireshark
    #[arg(long, value_name = "FILE.pcap")]
    trace: Option<PathBuf>,

    /// What to report on standard error: off, error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log: LevelFilter,
}

#[derive(Clone, Copy, ValueEnum)]
enum Media {
    /// Blocks that can be overwritten, as on a disk
    Block,
}

fn open_image(arguments: &Arguments) -> Result<Image> {
    let mut options = Options {
        memory: usize::try_from(arguments.memory).context("--memory is too large")?,
        ..Options::default()
    };
    if let Some(path) = &arguments.trace {
        let mut trace = Trace::create(path)?;
        options.observer = Some(Box::new(move |exchange| trace.record(exchange)));
    }
    match arguments.media {
        Media::Block => Ok(Image::open_or_create(&arguments.image, arguments.size, options)?),
    }
}

fn run(arguments: &Arguments) -> Result<()> {
    // The sockets come first: a mistake in their paths must not leave a new image behind.
    let server = Server::listen(&arguments.socket_path)?;
    let device = Device::new(open_image(arguments)?);
    let served = server.serve(&device);
    device.close()?;
    served
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .with_max_level(arguments.log)
        .with_target(false)
        // Reporting a closed standard error on standard error would panic.
        .log_internal_errors(false)
        .init();
    match run(&arguments) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("vhost-device-osd: {error:#}");
            ExitCode::FAILURE
        }
    }
}
