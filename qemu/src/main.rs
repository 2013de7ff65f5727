//! `osd-vm`: boots a small Linux guest with an OSD attached, and runs a command in it.
//!
//! The program has two roles. On the host it puts the guest's files together (`system`) and runs
//! the daemon and QEMU (`host`). A copy of it is the guest's first process (`guest`). The two
//! talk over a virtio serial port (`link`).

#![deny(clippy::print_stdout, clippy::print_stderr)]

mod arguments;
mod guest;
mod host;
mod link;
mod system;

use std::process::ExitCode;

use crate::arguments::Arguments;

fn main() -> ExitCode {
    if guest::is_init() {
        return guest::run();
    }
    let arguments: Arguments = osd_program::parse();
    let result = match arguments.print_qemu_flags {
        true => host::print_qemu_flags(&arguments).map(|()| 0),
        false => host::run(&arguments),
    };
    result.map_or_else(|error| osd_program::fail("osd-vm", error), ExitCode::from)
}
