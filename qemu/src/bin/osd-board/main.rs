//! `osd-board`: boots the firmware on QEMU's `sifive_u`, by itself or behind the daemon.

#![deny(clippy::print_stdout, clippy::print_stderr)]

mod flash;
mod machine;
mod port;

use std::ffi::OsString;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use osd_program::{fail, say};
use osd_vm::{Child, find_ours};
use rustix::process::Signal;
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::machine::Machine;
use crate::port::Port;

const NAME: &str = "osd-board";
const PAUSE: Duration = Duration::from_millis(10);

/// Boots the object storage firmware on an emulated RISC-V board, and shows its log. Ctrl-C shuts
/// it down.
#[derive(Parser)]
#[command(name = NAME, version)]
struct Arguments {
    /// The firmware, as `firmware/board/build` prints it
    #[arg(long, value_name = "FILE", env = "OSD_FIRMWARE")]
    firmware: PathBuf,

    /// The contents of the 32 MiB flash chip; a missing file is created
    #[arg(long, value_name = "FILE", default_value = "board.img")]
    image: PathBuf,

    /// Where the board's serial port appears, for `osdctl -d serial:PATH`
    #[arg(long, value_name = "PATH", default_value = "board.tty")]
    serial: PathBuf,

    /// Put the board behind the daemon, which listens here and takes the serial port
    #[arg(long, value_name = "SOCKET")]
    socket_path: Option<PathBuf>,

    /// Put it behind the daemon and boot a Linux guest; all ends with the guest
    #[arg(long)]
    guest: bool,

    /// Put a file into the guest's working directory; repeat it for more
    #[arg(long, value_name = "FILE", requires = "guest")]
    copy: Vec<PathBuf>,

    /// What to show of the firmware's log, on standard error
    #[arg(long, value_name = "LEVEL", default_value = "info",
        value_parser = ["off", "error", "warn", "info", "debug"])]
    log: String,

    /// What to run in the guest [default: a shell]
    #[arg(last = true, requires = "guest")]
    command: Vec<OsString>,
}

fn start_daemon(port: &Path, socket: &Path) -> Result<Child> {
    ensure!(UnixStream::connect(socket).is_err(), "{} is in use", socket.display());
    let mut command = Command::new(find_ours("vhost-device-osd")?);
    command.arg("--board").arg(port).arg("--socket-path").arg(socket).args(["--log", "warn"]);
    command.stdin(Stdio::null()).process_group(0);
    let mut daemon = Child::spawn(command, Signal::TERM, &[])?;
    while osd_initiator::Osd::open(socket).is_err() {
        ensure!(!daemon.has_ended(), "the daemon did not start");
        thread::sleep(PAUSE);
    }
    Ok(daemon)
}

fn start_guest(arguments: &Arguments, socket: &Path) -> Result<Child> {
    let mut command = Command::new(find_ours("osd-vm")?);
    command.arg("--socket").arg(socket);
    for file in &arguments.copy {
        command.arg("--copy").arg(std::path::absolute(file)?);
    }
    command.arg("--").args(&arguments.command);
    Child::spawn(command, Signal::TERM, &[])
}

fn run(arguments: &Arguments) -> Result<u8> {
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP, SIGCHLD])?;
    let scratch = arguments.guest.then(tempfile::tempdir).transpose()?;
    let socket = (arguments.socket_path.as_ref().map(std::path::absolute).transpose()?)
        .or(scratch.as_ref().map(|folder| folder.path().join("socket")));
    // All that can be refused comes before the image is created.
    let firmware = machine::open_firmware(&arguments.firmware)?;
    let port = Port::create(&arguments.serial)?;
    let chip = flash::attach(&arguments.image)?;

    let mut machine = Machine::start(arguments, &firmware, &chip, &port)?;
    let mut daemon = socket.as_ref().map(|it| start_daemon(&port.target, it)).transpose()?;
    let mut guest = None;
    match &socket {
        Some(socket) if arguments.guest => guest = Some(start_guest(arguments, socket)?),
        Some(socket) => say(NAME, format_args!("ready at {}", socket.display())),
        None => say(NAME, format_args!("ready at serial:{}", arguments.serial.display())),
    }
    for signal in signals.forever() {
        let ended = daemon.iter_mut().chain(&mut guest).any(Child::has_ended);
        if signal != SIGCHLD || ended || machine.has_ended() {
            break;
        }
    }

    let [guest, daemon] = [guest, daemon].map(|it| it.map(|mut it| it.end()).transpose());
    machine.shut_down()?;
    if let Some(status) = daemon? {
        ensure!(status.success(), "the daemon failed ({status})");
    }
    let code = guest?.map_or(Some(0), |status| status.code());
    Ok(code.context("the guest was interrupted")? as u8)
}

fn main() -> ExitCode {
    run(&osd_program::parse()).map_or_else(|error| fail(NAME, error), ExitCode::from)
}
