//! `fn`.

mod local;

use anyhow::Result;
use clap::Subcommand;

use crate::output::Report;

/// Sign, try and manage functions that run in the device
#[derive(Subcommand)]
pub enum Function {
    Keygen(local::Keygen),
    Sign(local::Sign),
    Show(local::Show),
    Try(local::Try),
}

impl Function {
    pub fn run(self) -> Result<Report> {
        match self {
            Self::Keygen(command) => command.run(),
            Self::Sign(command) => command.run(),
            Self::Show(command) => command.run(),
            Self::Try(command) => command.run(),
        }
    }
}
