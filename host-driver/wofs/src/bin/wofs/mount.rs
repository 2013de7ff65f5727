//! `wofs mount`.

use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use humantime::parse_duration;
use osd_program::{LaterMessages, detach, is_detached, report_ready, say};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use wofs::{Mount, MountOptions, Options};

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
    if arguments.background && !is_detached() {
        return detach(LaterMessages::Lost).map(drop).context("the mount failed");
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
            say("wofs", format_args!("cannot unmount: {error}"));
        }
    });
    say("wofs", format_args!("mounted on {folder}"));
    report_ready();
    Ok(mount.serve()?)
}
