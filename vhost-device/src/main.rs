//! `vhost-device-osd`: the OSD firmware on an image file, served as a vhost-user SCSI device.

#![deny(clippy::print_stdout, clippy::print_stderr)]

mod board;
mod engine;
mod faults;
mod rate;
mod server;
mod socket;
mod trace;
mod virtio;

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use osd_image::target::{Link, Remote, Target, Unit, Upkeep};
use osd_image::{Image, Media, Options};
use osd_program::{LaterMessages, printable};
use osd_protocol::text::parse_size;
use tracing::info;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::fmt::format::debug_fn;

use crate::board::Board;
use crate::server::Server;
use crate::socket::Socket;
use crate::trace::Trace;

/// Serves an object storage device to QEMU guests and host programs over vhost-user.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// Where to listen; repeat it for more sockets
    #[arg(long, value_name = "SOCKET", required = true)]
    socket_path: Vec<PathBuf>,

    /// The image file or block device; a missing file is created
    #[arg(long, value_name = "FILE", required_unless_present = "board")]
    image: Option<PathBuf>,

    /// Pass all commands to the board at this serial port, instead of running them on an image
    #[arg(long, value_name = "PORT",
        conflicts_with_all = ["image", "size", "Media", "fault_socket", "memory", "engine", "trace",
            "gather_rate", "no_io_uring"])]
    board: Option<PathBuf>,

    /// The size of a new image; an existing one keeps its own [default: 1G, nor: 32M, nand: 128M]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,

    #[command(flatten)]
    media: Media,

    /// Where to listen for `osdctl fault`, which breaks the flash chip
    #[arg(long, value_name = "SOCKET")]
    fault_socket: Option<PathBuf>,

    /// The memory that the store works in
    #[arg(long, value_name = "SIZE", default_value = "64M", value_parser = parse_size)]
    memory: u64,

    /// The most bytes a second that an idle device moves to gather scattered objects; 0 is off
    #[arg(long, value_name = "SIZE", default_value = "32M", value_parser = parse_size)]
    gather_rate: u64,

    /// Read the image with threads, as the daemon does by itself where io_uring is forbidden
    #[arg(long)]
    no_io_uring: bool,

    /// What runs functions
    #[arg(long, value_enum, default_value_t)]
    engine: engine::Choice,

    /// Hold all transfers together to this many bits a second, as a network would: 1G is 10^9
    #[arg(long, value_name = "RATE", value_parser = rate::parse_rate)]
    link_rate: Option<f64>,

    /// Record the OSD commands as iSCSI packets, for Wireshark; - is standard output
    #[arg(long, value_name = "FILE.pcap")]
    trace: Option<PathBuf>,

    /// What to report on standard error: off, error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log: LevelFilter,

    /// Return once the daemon serves, and print its process ID; the log stays on standard error
    #[arg(long)]
    background: bool,
}

fn open_image(path: &Path, arguments: &Arguments) -> Result<Image> {
    let mut options = Options::default();
    options.memory = usize::try_from(arguments.memory).context("--memory is too large")?;
    options.media = arguments.media.clone();
    options.avoid_io_uring = arguments.no_io_uring;
    options.engine = Some(arguments.engine.start()?);
    if let Some(path) = &arguments.trace {
        let mut trace = Trace::create(path)?;
        options.observer = Some(Box::new(move |exchange| trace.record(exchange)));
    }
    let size = arguments.size.unwrap_or(arguments.media.usual_size());
    let image = Image::open_or_create(path, size, options)?;
    image.engine_name().into_iter().for_each(|engine| info!("reading the image with {engine}"));
    Ok(image)
}

fn run(arguments: &Arguments) -> Result<()> {
    // The sockets come first: a mistake in their paths must not leave a new image behind.
    let server = Server::listen(&arguments.socket_path)?;
    let fault_socket = arguments.fault_socket.as_deref().map(Socket::bind).transpose()?;
    let unit: Unit = match (&arguments.image, &arguments.board) {
        (Some(path), _) => open_image(path, arguments)?.into(),
        (None, port) => {
            let board = Board::open(port.as_ref().context("there is no image")?)?;
            (Box::new(board) as Box<dyn Remote>).into()
        }
    };
    let target = Target::new(unit, arguments.link_rate.map(Link::new));
    let upkeep = Upkeep::start(&target, arguments.gather_rate).context("cannot start a thread")?;
    let served = faults::serve_during(fault_socket.as_ref(), &target, || server.serve(&target));
    drop(upkeep);
    target.close()?;
    served
}

/// After a panic the firmware's memory cannot be trusted, and the medium can: to stop at once is no
/// worse than being killed.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

fn run_in_background(arguments: &Arguments) -> Result<()> {
    ensure!(
        !arguments.trace.as_deref().is_some_and(osd_program::is_standard_output),
        "with --background, the trace cannot go to standard output"
    );
    let id = osd_program::detach(LaterMessages::Kept).context("the daemon did not start")?;
    osd_program::print(id).with_context(|| format!("the daemon runs as process {id}"))
}

fn start_log(level: LevelFilter) {
    // A file's name must not forge a line, or reach the terminal as commands.
    let messages = debug_fn(|line, field, value| match field.name() {
        "message" => line.write_str(&printable(format!("{value:?}").as_bytes())),
        _ => Ok(()),
    });
    tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .with_max_level(level)
        .with_target(false)
        // Reporting a closed standard error on standard error would panic.
        .log_internal_errors(false)
        .fmt_fields(messages)
        .init();
}

fn main() -> ExitCode {
    let arguments: Arguments = osd_program::parse();
    start_log(arguments.log);
    abort_on_panic();
    let detaches = arguments.background && !osd_program::is_detached();
    let result = if detaches { run_in_background(&arguments) } else { run(&arguments) };
    result.map_or_else(|error| osd_program::fail("vhost-device-osd", error), |()| ExitCode::SUCCESS)
}
