//! `osdctl`, the command-line client for the OSD.

mod address;
mod attribute;
mod commands;
mod credentials;
mod files;
mod lines;
mod output;
mod progress;
mod ranges;
mod secrets;
mod session;
mod svg;

use std::process::ExitCode;
use std::{fmt, io};

use clap::Parser;
use osd_initiator::Cause;
use serde_json::json;

use crate::commands::Command;
use crate::output::{Output, note, printable};
use crate::session::{DeviceOptions, Session};

/// Stores, reads and inspects objects on an object storage device.
#[derive(Parser)]
#[command(
    version,
    after_help = "P is a partition, O an object, C/O/F/R a container, object, fork and record.\n\
                  Numbers are decimal or 0x hex; sizes take K, M, G, T, KiB and the like.\n\
                  Exit status: 0 done, 1 refused or failed, 2 wrong usage."
)]
struct Arguments {
    #[command(flatten)]
    device: DeviceOptions,
    /// Print results and errors as JSON
    #[arg(long, global = true, help_heading = session::GLOBAL)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

/// Wrong usage that the argument parser cannot see.
#[derive(Debug)]
struct Usage(String);

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

fn usage(message: impl fmt::Display) -> anyhow::Error {
    Usage(message.to_string()).into()
}

fn main() -> ExitCode {
    let Arguments { device, json, command } = Arguments::parse();
    let mut session = Session::new(device);
    let mut out = Output::new(json);
    let result = command.run(&mut session, &mut out).and_then(|report| {
        // Nothing is reported as done before it is durable.
        session.finish()?;
        out.report(report)
    });
    let flushed = out.flush();
    match result.and(flushed) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            complain(&error, json);
            ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
        }
    }
}

/// Whoever reads our output has all that they want.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let stream = match error.downcast_ref() {
        Some(osd_initiator::Error::Stream(error)) => Some(error),
        _ => error.downcast_ref::<io::Error>(),
    };
    stream.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

fn complain(error: &anyhow::Error, json: bool) {
    let cause = error.downcast_ref().and_then(osd_initiator::Error::cause);
    let hint = match cause {
        Some(Cause::CredentialRequired) => "; give --credential or --keys",
        Some(Cause::UntrustedVendor) => "; see `osdctl fn trust`",
        _ => "",
    };
    let message = format!("{error:#}{hint}");
    if json {
        let cause = cause.map(|cause| format!("{cause:?}"));
        note(output::ascii(&json!({ "error": message, "cause": cause })));
    } else {
        note(format_args!("osdctl: {}", printable(message.as_bytes())));
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_arguments_of_every_command_are_consistent() {
        super::Arguments::command().debug_assert();
    }
}
