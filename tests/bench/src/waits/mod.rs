//! The worst wait of a small command, beside long ones and beside the device's own upkeep.

mod bystanders;
mod commands;
mod records;

use std::time::Duration;

use osd_initiator::{Options, Osd};
use osd_tests::programs::Daemon;

use crate::figures::Figures;

/// A client that waits, however long, so that a bad wait is a figure and not a failure.
fn connect(daemon: &Daemon) -> Osd {
    let mut options = Options::default();
    options.timeout = Duration::from_secs(3600);
    Osd::open_with(&daemon.socket, options).unwrap()
}

pub fn measure(figures: &Figures) {
    commands::measure(figures);
    records::measure(figures);
}
