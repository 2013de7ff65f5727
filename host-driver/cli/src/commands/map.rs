//! `map`.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use osd_initiator::ObjectId;
use osd_initiator::protocol::Extent;
use osd_initiator::protocol::attribute::root;
use serde_json::json;

use crate::address::{self, labelled};
use crate::files::Destination;
use crate::output::{Output, Report};
use crate::session::Session;
use crate::svg;

/// Show where data lies on the medium
#[derive(Args)]
pub struct Map {
    /// A partition or an object [default: the device]
    #[arg(value_name = "P[/O]", value_parser = address::any)]
    target: Option<ObjectId>,
    /// Draw it into this file, or - for standard output
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "-")]
    svg: Option<PathBuf>,
    /// Show an object's data and holes instead
    #[arg(long, requires = "target", conflicts_with = "svg")]
    holes: bool,
}

impl Map {
    pub fn run(self, session: &mut Session, out: &mut Output) -> Result<Report> {
        let id = self.target.unwrap_or(ObjectId::ROOT);
        match self.svg {
            Some(path) => draw(session, id, &path),
            None if self.holes => holes(session, out, id),
            None => extents(session, out, id),
        }
    }
}

fn extents(session: &mut Session, out: &mut Output, id: ObjectId) -> Result<Report> {
    let line = |[object, fork, first, bytes, address]: [String; 5]| {
        format!("{object:18}  {fork:>6}  {first:>14}  {bytes:>14}  {address:>14}")
    };
    out.list(
        &line(["OBJECT", "FORK", "FIRST", "BYTES", "ADDRESS"].map(String::from)),
        session.osd()?.extents(id),
        |&Extent { id, fork, first, bytes, address, .. }| {
            labelled(
                id,
                json!({ "fork": fork, "first": first, "bytes": bytes, "address": address }),
            )
        },
        |&Extent { id, fork, first, bytes, address, .. }| {
            let address = address.map_or("tree".into(), |address| address.to_string());
            line([id.to_string(), fork.to_string(), first.to_string(), bytes.to_string(), address])
        },
    )
}

fn holes(session: &mut Session, out: &mut Output, id: ObjectId) -> Result<Report> {
    let kind = |hole| if hole { "hole" } else { "data" };
    out.list(
        &format!("KIND  {:>14}  {:>14}", "OFFSET", "LENGTH"),
        session.osd()?.map(id, 0),
        |part| json!({ "kind": kind(part.hole), "offset": part.offset, "length": part.length }),
        |part| format!("{}  {:>14}  {:>14}", kind(part.hole), part.offset, part.length),
    )
}

fn draw(session: &mut Session, id: ObjectId, path: &Path) -> Result<Report> {
    let mut file = Destination::open(Some(path), session)?;
    let osd = session.osd()?;
    let extents = osd.extents(id).collect::<Result<Vec<_>, _>>()?;
    let medium_size = match id {
        ObjectId::ROOT => osd.get_attributes(id, &[root::MEDIUM_SIZE])?.number(root::MEDIUM_SIZE),
        _ => None,
    };
    let mut picture = Vec::new();
    svg::draw(&mut picture, id, &extents, medium_size)?;
    file.write_all(&picture)?;
    file.commit(Report::quiet(labelled(id, json!({ "extents": extents.len() }))))
}
