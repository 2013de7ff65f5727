//! `fault`.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::Args;
use serde_json::json;

use crate::output::Report;
use crate::session::Session;

const MAX_REPLY: u64 = 8192;

/// Break the flash chip of a running daemon
#[derive(Args)]
pub struct Fault {
    /// The daemon's --fault-socket
    socket: PathBuf,
    #[command(subcommand)]
    fault: osd_image::Fault,
}

impl Fault {
    pub fn run(self, session: &Session) -> Result<Report> {
        let exchange = || -> Result<String> {
            let socket = UnixStream::connect(&self.socket)?;
            socket.set_read_timeout(Some(session.options().timeout))?;
            (&socket).write_all(format!("{}\n", json!(self.fault)).as_bytes())?;
            let mut reply = String::new();
            BufReader::new(socket.take(MAX_REPLY)).read_line(&mut reply)?;
            Ok(reply)
        };
        let not_one = || format!("{} is not a daemon's --fault-socket", self.socket.display());
        match exchange().with_context(not_one)?.trim_end() {
            "ok" => Ok(Report::quiet(json!(self.fault))),
            "" => bail!(not_one()),
            reason => bail!("{reason}"),
        }
    }
}
