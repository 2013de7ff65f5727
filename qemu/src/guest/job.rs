//! Runs the host's job and carries its input and output.

use std::fs::{self, File};
use std::io::{self, BufReader, PipeWriter, Write};
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread;
use std::time::SystemTime;

use anyhow::{Context, Result};
use rustix::fs::{Mode, OFlags};
use rustix::io::retry_on_intr;
use rustix::process::{Pid, WaitOptions, wait};
use rustix::system::RebootCommand;
use rustix::termios::{Winsize, tcdrain, tcsetwinsize};
use signal_hook::consts::{SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::Signals;

use super::{BUSYBOX, COPIES, LIBRARIES, PROGRAMS};
use crate::link::{self, Job, Terminal, ToGuest, ToHost};

const HOME: &str = "/root";
const TERMINAL: &str = "/dev/ttyS1";
// What busybox's `reboot`, `poweroff` and `halt` send to process 1.
const REBOOT: i32 = SIGTERM;
const ENDINGS: [i32; 3] = [REBOOT, SIGUSR2, SIGUSR1];

/// Returns how the guest is to end.
pub fn serve(port: File) -> Result<RebootCommand> {
    let mut from_host = BufReader::with_capacity(1 << 16, port.try_clone()?);
    let port = Mutex::new(port);
    let send =
        |message| link::send(&*port.lock().unwrap_or_else(PoisonError::into_inner), &message);

    let ours = SystemTime::UNIX_EPOCH.elapsed()?.as_nanos() as u64;
    send(ToHost::Ready { token: ours })?;
    let (boot, job) = loop {
        match link::receive(&mut from_host).context("the host has gone")? {
            ToGuest::Start { token, boot, job } if token == ours => break (boot, job),
            _ => {}
        }
    };
    let asked = end_job_on_signals()?;

    let ((stdin, to_stdin), (from_stdout, stdout), (from_stderr, stderr)) =
        (io::pipe()?, io::pipe()?, io::pipe()?);
    let (job_running, job_over) = mpsc::channel();
    let listener = thread::spawn(move || listen(from_host, to_stdin, job_over));
    let status = thread::scope(|scope| -> Result<u8> {
        scope.spawn(|| link::pump(from_stdout, |bytes| send(ToHost::Stdout(bytes))));
        scope.spawn(|| link::pump(from_stderr, |bytes| send(ToHost::Stderr(bytes))));
        let mut command = prepare(&job, boot)?;
        command.stdin(stdin).stdout(stdout).stderr(stderr);
        let terminal = job.terminal.as_ref().map(|size| attach(&mut command, size)).transpose()?;
        let status = run(command).or_else(|error| {
            let program = osd_program::printable(job.program.as_encoded_bytes());
            let message = format!("osd-vm: cannot run {program}: {error}\n");
            send(ToHost::Stderr(message.into_bytes()))?;
            // The statuses that a shell would give.
            io::Result::Ok(if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 })
        });
        // What the job left in the background would keep the pipes open.
        kill_all();
        let _ = terminal.map(tcdrain);
        Ok(status?)
    })?;

    drop(job_running);
    send(match asked.load(Ordering::SeqCst) as i32 {
        0 => ToHost::Exited(status),
        REBOOT => ToHost::Rebooting,
        _ => ToHost::Exited(0),
    })?;
    // Unless it allows a reboot, the host ends QEMU while we wait here.
    Ok(match listener.join() {
        Ok(Some(())) => RebootCommand::Restart,
        _ => RebootCommand::PowerOff,
    })
}

/// Returns where the last of these signals is noted.
fn end_job_on_signals() -> Result<Arc<AtomicUsize>> {
    let asked = Arc::new(AtomicUsize::new(0));
    for signal in ENDINGS {
        signal_hook::flag::register_usize(signal, asked.clone(), signal as usize)?;
    }
    let mut signals = Signals::new(ENDINGS)?;
    thread::spawn(move || signals.forever().for_each(|_| kill_all()));
    Ok(asked)
}

fn kill_all() {
    // Process "group" 1 is how the system call spells everyone but the caller.
    let _ = rustix::process::kill_process_group(Pid::INIT, rustix::process::Signal::KILL);
}

/// Feeds the job's standard input. Returns `Some` when the host allows a reboot.
fn listen(
    mut from_host: BufReader<File>,
    stdin: PipeWriter,
    job_over: mpsc::Receiver<()>,
) -> Option<()> {
    let mut stdin = Some(stdin);
    loop {
        match link::receive(&mut from_host)? {
            ToGuest::Stdin(bytes) => {
                if stdin.as_mut().is_none_or(|pipe| pipe.write_all(&bytes).is_err()) {
                    // Nobody wants more: hold the host back instead of draining its input.
                    let _ = job_over.recv();
                }
            }
            ToGuest::StdinEnded => stdin = None,
            ToGuest::MayReboot => return Some(()),
            ToGuest::Start { .. } => {}
        }
    }
}

fn prepare(job: &Job, boot: u32) -> Result<Command> {
    fs::create_dir_all(HOME)?;
    for (number, name) in job.copies.iter().enumerate() {
        fs::rename(format!("{COPIES}/{number}"), Path::new(HOME).join(name))
            .with_context(|| format!("{} did not fit into the guest's memory", name.display()))?;
    }
    let mut command = match job.terminal {
        None => Command::new(&job.program),
        Some(_) => {
            // Job control needs a session that owns the terminal.
            let mut session = Command::new(BUSYBOX);
            session.args(["setsid", "-c"]).arg(&job.program);
            session
        }
    };
    command.args(&job.arguments).current_dir(HOME).env_clear().envs([
        ("PATH", format!("{PROGRAMS}:/bin").as_str()),
        ("LD_LIBRARY_PATH", LIBRARIES),
        ("HOME", HOME),
        ("OSD_BOOT", &boot.to_string()),
    ]);
    Ok(command)
}

fn attach(command: &mut Command, size: &Terminal) -> Result<File> {
    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
    let terminal = File::from(rustix::fs::open(TERMINAL, flags, Mode::empty())?);
    tcsetwinsize(
        &terminal,
        Winsize { ws_row: size.rows, ws_col: size.columns, ws_xpixel: 0, ws_ypixel: 0 },
    )?;
    command.env("TERM", "xterm");
    command
        .stdin(terminal.try_clone()?)
        .stdout(terminal.try_clone()?)
        .stderr(terminal.try_clone()?);
    Ok(terminal)
}

/// Runs the job to its end, reaping the orphans that fall to process 1 meanwhile.
fn run(mut command: Command) -> io::Result<u8> {
    let job = Pid::from_child(&command.spawn()?);
    // The command holds our copies of the job's ends of the pipes.
    drop(command);
    loop {
        if let Some((pid, status)) = retry_on_intr(|| wait(WaitOptions::empty()))?
            && pid == job
        {
            let signalled = status.terminating_signal().map(|signal| 128 + signal);
            return Ok(status.exit_status().or(signalled).unwrap_or(1) as u8);
        }
    }
}
