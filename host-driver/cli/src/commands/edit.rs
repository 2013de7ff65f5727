//! `insert`, `cut`, `clear` and `truncate`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use osd_initiator::ObjectId;
use osd_initiator::protocol::text::parse_size;
use serde_json::json;

use crate::address::{self, labelled};
use crate::files::Source;
use crate::output::Report;
use crate::session::Session;

/// Insert a file into an object; later bytes move up
#[derive(Args)]
pub struct Insert {
    /// The object
    #[arg(value_name = "P/O", value_parser = address::object)]
    id: ObjectId,
    /// The byte before which the data goes
    #[arg(value_parser = parse_size)]
    offset: u64,
    /// The data, or - for standard input
    file: PathBuf,
}

impl Insert {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        let source = Source::open(&self.file, session)?;
        let bytes = session.change()?.insert_from(self.id, self.offset, source)?;
        Ok(Report::quiet(labelled(self.id, json!({ "offset": self.offset, "bytes": bytes }))))
    }
}

#[derive(Args)]
pub struct Span {
    /// The object
    #[arg(value_name = "P/O", value_parser = address::object)]
    id: ObjectId,
    /// The first byte
    #[arg(value_parser = parse_size)]
    offset: u64,
    /// The number of bytes
    #[arg(value_parser = parse_size)]
    length: u64,
}

impl Span {
    pub fn cut(self, session: &mut Session) -> Result<Report> {
        session.change()?.cut(self.id, self.offset, self.length)?;
        Ok(self.report())
    }

    pub fn clear(self, session: &mut Session) -> Result<Report> {
        session.change()?.clear(self.id, self.offset, self.length)?;
        Ok(self.report())
    }

    fn report(self) -> Report {
        Report::quiet(labelled(self.id, json!({ "offset": self.offset, "length": self.length })))
    }
}

/// Shorten an object, or extend it with zeros
#[derive(Args)]
pub struct Truncate {
    /// The object
    #[arg(value_name = "P/O", value_parser = address::object)]
    id: ObjectId,
    /// Its new length
    #[arg(value_parser = parse_size)]
    length: u64,
}

impl Truncate {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        session.change()?.set_length(self.id, self.length)?;
        Ok(Report::quiet(labelled(self.id, json!({ "logical_length": self.length }))))
    }
}
