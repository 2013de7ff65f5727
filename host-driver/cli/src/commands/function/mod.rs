//! `fn`.

mod device;
mod local;

use anyhow::Result;
use clap::Subcommand;

use crate::output::{Output, Report};
use crate::session::Session;

/// Sign, try and manage functions that run in the device
#[derive(Subcommand)]
pub enum Function {
    Keygen(local::Keygen),
    Sign(local::Sign),
    Show(local::Show),
    Try(local::Try),
    Trust(device::Trust),
    Distrust(device::Distrust),
    Load(device::Load),
    Ls(device::Ls),
    Rm(device::Rm),
    Bind(device::Bind),
    Unbind(device::Unbind),
    Bindings(device::Bindings),
}

impl Function {
    pub fn run(self, session: &mut Session, out: &Output) -> Result<Report> {
        match self {
            Self::Keygen(command) => command.run(),
            Self::Sign(command) => command.run(),
            Self::Show(command) => command.run(),
            Self::Try(command) => command.run(),
            Self::Trust(command) => command.run(session),
            Self::Distrust(command) => command.run(session),
            Self::Load(command) => command.run(session),
            Self::Ls(command) => command.run(session),
            Self::Rm(command) => command.run(session),
            Self::Bind(command) => command.run(session, out),
            Self::Unbind(command) => command.run(session),
            Self::Bindings(command) => command.run(session, out),
        }
    }
}
