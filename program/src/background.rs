//! `--background`: the program runs itself again, and waits until that process is ready.

use std::env;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{self, Command, Stdio};

/// Tells the second process to stay where it is.
const DETACHED: &str = "OSD_DETACHED";
/// No printable message holds it.
const READY: u8 = 0;

/// What becomes of the second process's standard error once it is ready.
#[derive(PartialEq)]
pub enum LaterMessages {
    Kept,
    /// So whoever reads ours to its end does not wait for that process.
    Lost,
}

pub fn is_detached() -> bool {
    env::var_os(DETACHED).is_some()
}

/// Starts the same command line in a process group of its own, and returns its ID once it has
/// called [`report_ready`]. If it ends first, this program ends with its message and status.
pub fn detach(messages: LaterMessages) -> io::Result<u32> {
    let (from_child, to_us) = io::pipe()?;
    let mut command = Command::new(env::current_exe()?);
    command.args(env::args_os().skip(1)).env(DETACHED, "1").process_group(0);
    if messages == LaterMessages::Lost {
        command.stderr(to_us.try_clone()?);
    }
    let mut child = command.stdin(Stdio::null()).stdout(to_us).spawn()?;
    // It holds our copies of the child's end of the pipe.
    drop(command);
    let mut said = Vec::new();
    BufReader::new(from_child).read_until(READY, &mut said)?;
    if said.last() == Some(&READY) {
        return Ok(child.id());
    }
    let _ = io::stderr().write_all(&said);
    let status = child.wait()?;
    match status.code() {
        Some(code @ 1..) => process::exit(code),
        _ => Err(io::Error::other(format!("it ended before it was ready ({status})"))),
    }
}

/// Lets the process that waits in [`detach`] go on, if there is one.
pub fn report_ready() {
    if is_detached() {
        let _ = io::stdout().write_all(&[READY]).and_then(|()| io::stdout().flush());
    }
}
