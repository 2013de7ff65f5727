//! `wofs mount`.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use anyhow::{Context, Result, bail};
use clap::Args;
use humantime::parse_duration;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use wofs::{Mount, MountOptions, Options};

const READY: &str = "wofs: mounted on ";
/// Tells the process that `--background` started to stay where it is.
const DETACHED: &str = "WOFS_DETACHED";

#[derive(Args)]
pub struct Arguments {
    /// Return once it is mounted, and serve from another process
    #[arg(long)]
    background: bool,
    /// Refuse changes
    #[arg(long)]
    read_only: bool,
    /// Let other users in, as their permissions allow
    #[arg(long)]
    allow_other: bool,
    /// How long the kernel may trust names and attributes, and so miss other clients' changes
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = parse_duration)]
    cache: Duration,
    #[arg(required = true, value_name = "DEVICE")]
    devices: Vec<PathBuf>,
    folder: PathBuf,
}

pub fn run(arguments: &Arguments, options: Options) -> Result<()> {
    if arguments.background && env::var_os(DETACHED).is_none() {
        return detach();
    }
    let wofs = crate::open(&arguments.devices, options)?;
    let mut options = MountOptions::default();
    options.cache = arguments.cache;
    options.allow_other = arguments.allow_other;
    options.read_only = arguments.read_only;

    let folder = arguments.folder.display();
    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    let mut mount = Mount::new(wofs, &arguments.folder, &options)
        .with_context(|| format!("cannot mount on {folder}"))?;
    let mut unmount = mount.unmounter();
    thread::spawn(move || {
        for error in signals.forever().filter_map(|_| unmount().err()) {
            let _ = writeln!(io::stderr(), "wofs: cannot unmount: {error}");
        }
    });
    let _ = writeln!(io::stderr(), "{READY}{folder}");
    Ok(mount.serve()?)
}

/// Runs the same command again, and waits until it has mounted or failed.
fn detach() -> Result<()> {
    let mut command = Command::new(env::current_exe()?);
    command.args(env::args_os().skip(1)).env(DETACHED, "1").process_group(0);
    let mut child =
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn()?;
    let mut complaint = String::new();
    BufReader::new(child.stderr.take().context("it has no pipe")?).read_line(&mut complaint)?;
    if complaint.starts_with(READY) {
        return Ok(());
    }
    let status = child.wait()?;
    match complaint.trim_end().trim_start_matches("wofs: ") {
        "" => bail!("the mount failed ({status})"),
        complaint => bail!("{complaint}"),
    }
}
