//! `osdctl`, the command-line client for the OSD.

#![deny(clippy::print_stdout, clippy::print_stderr)]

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
mod text;

use std::process::ExitCode;
use std::{env, fmt};

use clap::Parser;
use osd_initiator::Cause;
use serde_json::json;

use crate::commands::Command;
use crate::output::Output;
use crate::session::{DeviceOptions, Session};

/// The bytes that are shown from each end of a message. It may repeat a line of any length.
const MESSAGE_END: usize = 1000;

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
    let Arguments { device, json, command } = match osd_program::try_parse() {
        Ok(arguments) => arguments,
        Err(error) if asks_for_json() => return complain(&usage(osd_program::gist(&error)), true),
        Err(error) => osd_program::refuse_usage(&error),
    };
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
        Err(error) if output::is_reader_gone(&error) => ExitCode::SUCCESS,
        Err(error) => complain(&error, json),
    }
}

/// For a command line that cannot be parsed.
fn asks_for_json() -> bool {
    env::args_os().take_while(|word| word != "--").any(|word| word == "--json")
}

fn complain(error: &anyhow::Error, json: bool) -> ExitCode {
    let cause = error.downcast_ref().and_then(osd_initiator::Error::cause);
    let hint = match cause {
        Some(Cause::CredentialRequired) => "; give --credential or --keys",
        Some(Cause::UntrustedVendor) => "; see `osdctl fn trust`",
        _ => "",
    };
    let mut message = format!("{error:#}{hint}");
    if message.len() > 3 * MESSAGE_END {
        let [start, end] =
            [MESSAGE_END, message.len() - MESSAGE_END].map(|at| message.floor_char_boundary(at));
        message.replace_range(start..end, " ... ");
    }
    if json {
        let cause = cause.map(|cause| format!("{cause:?}"));
        osd_program::note(output::ascii(&json!({ "error": message, "cause": cause })));
    } else {
        osd_program::say("osdctl", message);
    }
    ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_arguments_of_every_command_are_consistent() {
        super::Arguments::command().debug_assert();
    }
}
