//! One run, seen from the host.

mod daemon;
mod machine;
mod relay;

use std::io::{self, IsTerminal};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use osd_program::{is_standard_output, note, printable_lines, say};
use rustix::event::{PollFd, PollFlags, poll};
use signal_hook::consts::{SIGINT, SIGPIPE, SIGTERM};
use signal_hook::iterator::Signals;
use tempfile::TempPath;

use self::daemon::Daemon;
use self::machine::{Machine, Plan};
use self::relay::Event;
use crate::arguments::Arguments;
use crate::link::{Job, Terminal};
use crate::system::{self, Copies, Kernel};

const BASE_MEMORY: u64 = 512 << 20;
const LEAST_MEMORY: u64 = 256 << 20;
const BOOT_TIME: Duration = Duration::from_secs(180);

pub fn print_qemu_flags(arguments: &Arguments) -> Result<()> {
    let endpoints = arguments.socket.iter().map(|path| {
        // QEMU reads a doubled comma as a comma.
        path.to_str().map(|path| format!("path={}", path.replace(',', ",,")))
    });
    let endpoints: Vec<_> =
        endpoints.collect::<Option<_>>().context("the socket's path is not UTF-8")?;
    let flags = machine::device_flags(endpoints, arguments.memory.unwrap_or(BASE_MEMORY));
    // Quoting only what needs it keeps the line usable in `$(...)` as well as pasted.
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_=,./".contains(c);
    let words = flags.iter().map(|flag| match flag.chars().all(plain) {
        true => Ok(flag.into()),
        false => shlex::try_quote(flag),
    });
    Ok(osd_program::print(words.collect::<Result<Vec<_>, _>>()?.join(" "))?)
}

/// Boots the guest and returns the exit status of its command.
pub fn run(arguments: &Arguments) -> Result<u8> {
    ensure!(
        cfg!(target_arch = "x86_64"),
        "the guest runs this host's programs, which must be x86-64"
    );
    // All that can be refused comes before the daemon, which may create an image.
    let copies = Copies::check(&arguments.copy)?;
    // At boot a file is there twice, packed and unpacked. Later there is room for two copies.
    let memory = arguments.memory.unwrap_or(BASE_MEMORY + 3 * copies.bytes);
    let least = (LEAST_MEMORY + 2 * copies.bytes).div_ceil(1 << 20);
    ensure!(memory >= least << 20, "the guest needs at least --memory {least}M");
    let host = host_memory() >> 20;
    ensure!(
        arguments.memory.is_none_or(|memory| u128::from(memory >> 20) <= host),
        "--memory is more than the {host}M that this host has"
    );
    ensure!(
        !arguments.trace.as_deref().is_some_and(is_standard_output),
        "the trace cannot go to standard output, which is the guest's"
    );
    let qemu = osd_vm::find("qemu-system-x86_64", "qemu-system-x86")?;
    let kernel = Kernel::choose(arguments.kernel.as_deref(), arguments.modules.as_deref())?;
    let initramfs = system::build_initramfs(&kernel, &copies)?;
    let job = job(arguments, &copies);
    let interactive = job.terminal.is_some();
    let reboots = if interactive { u32::MAX } else { arguments.reboots };

    let qmp = arguments.qmp.as_deref().map(listen).transpose()?;
    let daemons = Daemon::reach(arguments)?;
    let (machine, link) = Machine::start(&Plan {
        qemu: &qemu,
        kernel: &kernel.image,
        initramfs: &initramfs,
        daemons: daemons.iter().map(|daemon| &daemon.connection).collect(),
        memory,
        cpus: arguments.cpus,
        queues: arguments.queues,
        qmp: qmp.as_ref().map(|(listener, _)| listener),
        accelerator: arguments.accel,
        may_reboot: reboots > 0,
        terminal: interactive,
    })?;
    let (sender, events) = mpsc::channel();
    watch_signals(sender.clone())?;
    for daemon in &daemons {
        watch_daemon(daemon.connection.try_clone()?, sender.clone());
    }
    relay::start(link, job, reboots, sender)?;
    let (booted, ending) = wait_for_ending(&events);
    let log = machine.end()?;
    drop(qmp);
    daemons.into_iter().try_for_each(Daemon::leave)?;

    let failure = match ending {
        Some(Event::Exited(status)) => return Ok(status),
        Some(Event::Signal(signal)) => {
            signal_hook::low_level::emulate_default_handler(signal)?;
            return Ok(128 + signal as u8);
        }
        Some(Event::StreamFailed(_, error)) if error.kind() == io::ErrorKind::BrokenPipe => {
            return Ok(128 + SIGPIPE as u8);
        }
        Some(Event::StreamFailed(stream, error)) => return Err(error).context(stream),
        Some(Event::DaemonGone) => bail!("the daemon hung up"),
        Some(Event::TooManyReboots) => {
            format!("the guest rebooted more often than --reboots {reboots} allows")
        }
        Some(Event::Stopped) if booted => "the guest stopped before its command ended".into(),
        Some(Event::Stopped) => "the guest did not boot".into(),
        Some(Event::Booted) | None => format!("the guest did not boot within {BOOT_TIME:?}"),
    };
    ensure!(!log.trim().is_empty(), failure);
    say("osd-vm", format_args!("{failure}; its last words:"));
    note(printable_lines(log.trim()));
    Ok(1)
}

fn host_memory() -> u128 {
    let system = rustix::system::sysinfo();
    u128::from(system.totalram) * u128::from(system.mem_unit)
}

/// QEMU would delete whatever is at the path.
fn listen(path: &Path) -> Result<(UnixListener, TempPath)> {
    let listener =
        UnixListener::bind(path).with_context(|| format!("cannot listen on {}", path.display()))?;
    Ok((listener, TempPath::try_from_path(path)?))
}

fn job(arguments: &Arguments, copies: &Copies) -> Job {
    let interactive = arguments.command.is_empty() && io::stdin().is_terminal();
    let mut words = arguments.command.iter().cloned();
    Job {
        program: words.next().unwrap_or("sh".into()),
        arguments: words.collect(),
        copies: copies.names.clone(),
        terminal: interactive.then(|| {
            let size = rustix::termios::tcgetwinsize(io::stdin());
            let (rows, columns) = size.map_or((24, 80), |size| (size.ws_row, size.ws_col));
            Terminal { rows, columns }
        }),
    }
}

/// Tells whether the guest booted, and what ended the run: nothing, if the boot took too long.
fn wait_for_ending(events: &Receiver<Event>) -> (bool, Option<Event>) {
    match events.recv_timeout(BOOT_TIME) {
        Ok(Event::Booted) => (true, events.iter().find(|event| !matches!(event, Event::Booted))),
        other => (false, other.ok()),
    }
}

/// The children would end by themselves if we died. This way the image is closed before we do.
fn watch_signals(events: Sender<Event>) -> io::Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    thread::spawn(move || {
        signals.forever().try_for_each(|signal| events.send(Event::Signal(signal)))
    });
    Ok(())
}

/// Without its daemon the guest would wait for ever on its next command.
fn watch_daemon(connection: UnixStream, events: Sender<Event>) {
    thread::spawn(move || {
        let mut watched = [PollFd::new(&connection, PollFlags::RDHUP)];
        let _ = rustix::io::retry_on_intr(|| poll(&mut watched, None));
        events.send(Event::DaemonGone)
    });
}
