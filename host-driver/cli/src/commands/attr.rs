//! `attr`.

use std::ffi::OsString;
use std::io::Write;

use anyhow::{Context, Result};
use clap::Subcommand;
use osd_initiator::protocol::attribute::ALL;
use osd_initiator::{AttributeId, ObjectId};
use serde_json::json;

use crate::address::{self, labelled};
use crate::attribute::{self, kind_of, parse_name};
use crate::files::Destination;
use crate::output::{Output, Report};
use crate::session::Session;

/// Get, set and list attributes
///
/// TARGET is P/O, P, or / for the device. NAME is PAGE:NUMBER, or a name as `attr list` shows it.
/// A VALUE is a number, size or time where the attribute is one, and otherwise text; or it starts
/// with text:, hex:, u64: or file:. An object's pages 0x10000 to 0x1fffffff are yours.
#[derive(Subcommand)]
pub enum Attr {
    /// List the attributes that are defined
    #[command(visible_alias = "ls")]
    List {
        /// P/O, P, or / for the device
        #[arg(value_parser = address::any)]
        target: ObjectId,
        /// Only this page
        #[arg(value_parser = attribute::parse_u32)]
        page: Option<u32>,
    },
    /// Print a value
    Get {
        /// P/O, P, or / for the device
        #[arg(value_parser = address::any)]
        target: ObjectId,
        /// PAGE:NUMBER, or a name such as username
        name: String,
        /// Write its exact bytes and nothing else
        #[arg(long)]
        raw: bool,
    },
    /// Set values, all or none
    Set {
        /// P/O, P, or / for the device
        #[arg(value_parser = address::any)]
        target: ObjectId,
        /// Names and values in turn; a value may start with text:, hex:, u64: or file:
        #[arg(value_name = "NAME VALUE", required = true)]
        pairs: Vec<OsString>,
    },
    /// Make attributes undefined
    Unset {
        /// P/O, P, or / for the device
        #[arg(value_parser = address::any)]
        target: ObjectId,
        /// PAGE:NUMBER, or a name such as username
        #[arg(required = true)]
        names: Vec<String>,
    },
    /// Print a page in T10's fixed layout, as hex
    Page {
        /// P/O, P, or / for the device
        #[arg(value_parser = address::any)]
        target: ObjectId,
        /// A page of quotas, timestamps or collections
        #[arg(value_parser = attribute::parse_u32)]
        page: u32,
    },
}

impl Attr {
    pub fn run(self, session: &mut Session, out: &mut Output) -> Result<Report> {
        match self {
            Self::List { target, page } => {
                let wanted = AttributeId::new(page.unwrap_or(ALL), ALL);
                let got = session.osd()?.get_attributes(target, &[wanted])?;
                out.list(
                    &row("ATTRIBUTE", "NAME", "TITLE", "VALUE"),
                    got.iter().map(Ok),
                    |(id, value)| attribute::described(*id, value),
                    |&(id, value)| {
                        let (name, title) = (attribute::name(id), attribute::title(id));
                        let (name, title) = (name.unwrap_or_default(), title.unwrap_or(""));
                        row(&id.to_string(), &name, title, &attribute::shown(id, value))
                    },
                )
            }
            Self::Get { target, name, raw } => {
                let osd = session.osd()?;
                let id = parse_name(name, kind_of(osd, target)?)?;
                let value = osd.get_attribute(target, id)?.with_context(|| {
                    format!("{}: {} is not defined", address::name(target), attribute::label(id))
                })?;
                if raw {
                    Destination::open(None, session)?.write_all(&value)?;
                    return Ok(Report::NONE);
                }
                Ok(Report::new(attribute::described(id, &value), attribute::shown(id, &value)))
            }
            Self::Set { target, pairs } => {
                let kind = kind_of(session.osd()?, target)?;
                let values = attribute::parse_pairs(&pairs, kind, session)?;
                set(session, target, &values)
            }
            Self::Unset { target, names } => {
                let kind = kind_of(session.osd()?, target)?;
                let values = names.iter().map(|name| Ok((parse_name(name, kind)?, Vec::new())));
                set(session, target, &values.collect::<Result<Vec<_>>>()?)
            }
            Self::Page { target, page } => {
                let bytes = hex::encode(session.osd()?.get_page(target, page)?);
                Ok(Report::new(json!({ "page": page, "hex": bytes }), bytes))
            }
        }
    }
}

fn row(id: &str, name: &str, title: &str, value: &str) -> String {
    format!("{id:21}  {name:24}  {title:39}  {value}")
}

fn set(session: &mut Session, id: ObjectId, values: &[(AttributeId, Vec<u8>)]) -> Result<Report> {
    session.change()?.set_attributes(id, &attribute::borrowed(values))?;
    Ok(Report::quiet(labelled(id, json!({ "attributes_set": values.len() }))))
}
