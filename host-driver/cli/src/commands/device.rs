//! `format`, `info`, `check` and `flush`.

use std::collections::HashSet;
use std::fs;
use std::io::{self, IsTerminal, Write};
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use clap::Args;
use indicatif::BinaryBytes;
use osd_initiator::protocol::Damage;
use osd_initiator::protocol::ObjectKind;
use osd_initiator::protocol::attribute::root;
use osd_initiator::protocol::record::Level;
use osd_initiator::protocol::text::parse_size;
use osd_initiator::{Error, Flush as Part, Media, ObjectId, Osd, Wear};
use osd_program::printable;
use serde_json::json;

use crate::output::{Output, Report, aligned, counted, size};
use crate::progress::Progress;
use crate::ranges::nonzero_size;
use crate::session::Session;
use crate::{address, attribute, files, usage};

/// Make an empty image, or erase a device
#[derive(Args)]
pub struct Format {
    /// The capacity [default: all of an existing file or medium]
    #[arg(long, value_parser = nonzero_size)]
    size: Option<u64>,
    /// Overwrite a file or block device that is no image, and do not ask
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    media: Media,
}

impl Format {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        let path = session.path()?;
        if self.size.is_none() && is_image(&path) && !path.exists() {
            return Err(usage(format!(
                "{} does not exist; a new image needs --size",
                path.display()
            )));
        }
        if self.media != Media::default() && !is_image(&path) {
            return Err(usage("a device keeps its medium; --media and its sizes are for images"));
        }
        if !self.force && io::stdin().is_terminal() && session.osd().is_ok_and(holds_objects) {
            confirm(&path)?;
        }
        if is_image(&path) {
            let mut options = session.options();
            options.image.media = self.media;
            let format = if self.force { Osd::force_format_image } else { Osd::format_image };
            match session.open_by(|| format(&path, self.size, options)) {
                Err(Error::Image(error)) if error.is_foreign() => {
                    bail!("{error}; --force overwrites it")
                }
                result => result?,
            }
        } else {
            session.osd()?.format(self.size)?;
        }
        let capacity = session.change()?.capacity()?;
        Ok(Report::new(
            json!({ "total_capacity": capacity.total, "free_capacity": capacity.free() }),
            format!("formatted: {} free", BinaryBytes(capacity.free())),
        ))
    }
}

/// Whether the firmware runs in this process, on a file that may not exist yet.
fn is_image(path: &Path) -> bool {
    !osd_initiator::is_address(path)
        && fs::metadata(path).map_or(true, |metadata| files::is_storage(&metadata))
}

/// A device that cannot tell may well hold some.
fn holds_objects(osd: &mut Osd) -> bool {
    let count = osd.get_attributes(ObjectId::ROOT, &[root::OBJECT_COUNT]);
    !count.is_ok_and(|count| count.number(root::OBJECT_COUNT) == Some(0))
        || osd.probe(0, Level::Containers, 0).next().is_some()
}

fn confirm(path: &Path) -> Result<()> {
    let name = printable(path.as_os_str().as_encoded_bytes());
    write!(io::stderr(), "{name} holds objects. Erase them all? [y/N] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => bail!("nothing was erased"),
    }
}

pub fn info(session: &mut Session) -> Result<Report> {
    use root::*;
    let osd = session.osd()?;
    let identity = [SYSTEM_ID, VENDOR, PRODUCT, REVISION, SERIAL_NUMBER, NAME, CLOCK];
    let store = [FORMAT_VERSION, BLOCK_SIZE, MEDIUM_SIZE, PARTITION_COUNT, OBJECT_COUNT];
    let got = osd.get_attributes(ObjectId::ROOT, &[&identity[..], &store].concat())?;
    let (mut fields, mut rows) = attribute::summary(&got);

    let (capacity, limits) = (osd.capacity()?, osd.limits());
    let count = |count: u64| count.to_string();
    let more: [(_, _, _, &dyn Fn(u64) -> String); 7] = [
        ("total_capacity", "total capacity", capacity.total, &size),
        ("used_capacity", "used capacity", capacity.used, &size),
        ("free_capacity", "free capacity", capacity.free(), &size),
        ("max_data", "most data in a command", limits.max_data as u64, &size),
        ("max_segments", "most segments", limits.max_segments as u64, &count),
        ("max_batch", "most batch operations", limits.max_batch as u64, &count),
        ("max_attributes", "most attributes", limits.max_attributes as u64, &count),
    ];
    for (key, title, value, show) in more {
        fields[key] = json!(value);
        rows.push((title.into(), show(value)));
    }
    let wear = osd.wear()?;
    let media = wear.map_or("block", |wear| if wear.nand { "nand" } else { "nor" });
    fields["media"] = json!(media);
    rows.push(("media".into(), media.into()));
    for (key, value, text) in wear.iter().flat_map(describe_wear) {
        fields[key] = value;
        rows.push((key.replace('_', " "), text));
    }
    Ok(Report::new(fields, aligned(rows)))
}

fn describe_wear(wear: &Wear) -> [(&'static str, serde_json::Value, String); 12] {
    let count = |key, count: u32| (key, json!(count), count.to_string());
    let bytes = |key, bytes: u64| (key, json!(bytes), size(bytes));
    let ratio = |key, ratio: f64| (key, json!(ratio), format!("{ratio:.2}"));
    [
        bytes("erase_size", wear.block_size.into()),
        count("erase_blocks", wear.blocks),
        count("bad_blocks", wear.bad_blocks),
        count("spare_blocks", wear.spare_blocks),
        count("least_erases", wear.least_erases),
        ratio("mean_erases", wear.mean_erases),
        count("most_erases", wear.most_erases),
        bytes("bytes_written", wear.written),
        bytes("bytes_programmed", wear.programmed),
        ratio("write_amplification", wear.write_amplification()),
        ("repaired_bits", json!(wear.repaired_bits), wear.repaired_bits.to_string()),
        ("read_only", json!(wear.read_only), if wear.read_only { "yes" } else { "no" }.into()),
    ]
}

/// Verify the store's structure and all of its data
#[derive(Args)]
pub struct Check {
    /// If an image's journal is damaged, drop the changes from there on instead of refusing it
    #[arg(long)]
    salvage: bool,
}

impl Check {
    pub fn run(self, session: &mut Session, out: &mut Output) -> Result<Report> {
        if self.salvage {
            let (path, mut options) = (session.path()?, session.options());
            if !is_image(&path) {
                return Err(usage(
                    "--salvage works on an image: stop the daemon and name its file",
                ));
            }
            options.image.salvage = true;
            session.open_by(|| Osd::open_with(path, options))?;
        }
        let osd = session.osd()?;
        let mut progress = Progress::new(osd.capacity().ok().map(|capacity| capacity.used));
        let (mut verified, mut damage, mut seen) = (0u64, Vec::new(), HashSet::new());
        let outcome = osd.check().try_for_each(|step| {
            let step = step?;
            progress.add(step.verified);
            verified = verified.saturating_add(step.verified);
            damage.extend(step.damage.into_iter().filter(|found| seen.insert(found.to_string())));
            Ok::<_, Error>(())
        });
        drop(progress);

        let found: Vec<_> = damage.iter().map(describe).collect();
        let fields = json!({ "clean": damage.is_empty(), "verified": verified, "damage": found });
        if damage.is_empty() {
            outcome?;
            return Ok(Report::new(fields, format!("clean: {} verified", BinaryBytes(verified))));
        }
        let lines: Vec<_> = damage.iter().map(Damage::to_string).collect();
        // A closed pipe must not turn damage into success.
        let _ = out.report(Report::new(fields, lines.join("\n")));
        outcome?;
        const NAMED: usize = 3;
        let more = if lines.len() > NAMED { "; ..." } else { "" };
        let first = lines[..lines.len().min(NAMED)].join("; ");
        Err(anyhow!("found {} ({first}{more})", counted(lines.len() as u64, "problem")))
    }
}

fn describe(damage: &Damage) -> serde_json::Value {
    let fields = |kind: &str| json!({ "kind": kind, "message": damage.to_string() });
    match *damage {
        Damage::Data(id) => address::labelled(id, fields("data")),
        Damage::Metadata(id) => address::labelled(id, fields("metadata")),
        Damage::SpaceMap => fields("space_map"),
        Damage::Superblock => fields("superblock"),
        _ => fields("other"),
    }
}

/// Make earlier changes survive power loss
#[derive(Args)]
pub struct Flush {
    /// A partition, a collection or an object [default: the device]
    #[arg(value_name = "P[/O]", value_parser = address::any)]
    target: Option<ObjectId>,
    /// Only an object's attributes
    #[arg(long, conflicts_with_all = ["offset", "length"])]
    attributes: bool,
    /// Only an object's bytes from here
    #[arg(long, value_parser = parse_size)]
    offset: Option<u64>,
    /// Only so many of an object's bytes
    #[arg(long, value_parser = parse_size)]
    length: Option<u64>,
}

impl Flush {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        let (osd, id) = (session.osd()?, self.target.unwrap_or(ObjectId::ROOT));
        let ranged = self.offset.is_some() || self.length.is_some();
        match attribute::kind_of(osd, id)? {
            ObjectKind::User if self.attributes => osd.flush_only(Part::Attributes(id)),
            ObjectKind::User if ranged => {
                let offset = self.offset.unwrap_or(0);
                let length = self.length.unwrap_or(u64::MAX - offset);
                osd.flush_only(Part::Range { id, offset, length })
            }
            ObjectKind::User => osd.flush_only(Part::Object(id)),
            _ if self.attributes || ranged => {
                return Err(usage("--attributes, --offset and --length need a user object"));
            }
            ObjectKind::Collection => osd.flush_only(Part::Collection(id)),
            ObjectKind::Partition => osd.flush_only(Part::Partition(id.partition)),
            ObjectKind::Root => osd.flush(),
        }?;
        Ok(Report::quiet(address::labelled(id, json!({}))))
    }
}
