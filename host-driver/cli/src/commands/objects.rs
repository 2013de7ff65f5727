//! `ls`, `stat`, `create`, `rm` and `copy`.

use anyhow::Result;
use clap::Args;
use osd_initiator::protocol::CopySource;
use osd_initiator::protocol::ObjectKind;
use osd_initiator::protocol::attribute::{collection, page, partition, user};
use osd_initiator::{AttributeId, Cause, Entry, Listing, ObjectId, Osd};
use serde_json::json;

use crate::address::{self, labelled};
use crate::output::{Output, Report, aligned};
use crate::session::Session;
use crate::{attribute, usage};

/// A column of a list: its heading, its width and its attribute.
type Column = (&'static str, usize, AttributeId);

const PARTITIONS: &[Column] = &[
    ("OBJECTS", 10, partition::OBJECT_COUNT),
    ("USED", 14, partition::USED_CAPACITY),
    ("NAME", 0, partition::USERNAME),
];
const OBJECTS: &[Column] = &[
    ("SIZE", 14, user::LOGICAL_LENGTH),
    ("USED", 14, user::USED_CAPACITY),
    ("MODIFIED", 24, user::DATA_MODIFIED),
    ("NAME", 0, user::USERNAME),
];
const COLLECTIONS: &[Column] = &[
    ("TYPE", 10, collection::TYPE),
    ("MEMBERS", 10, collection::MEMBER_COUNT),
    ("NAME", 0, collection::USERNAME),
];

const REMOVED: [Cause; 3] = [Cause::NoSuchPartition, Cause::NoSuchObject, Cause::NoSuchCollection];

/// Prints a list as a table.
pub fn table(osd: &mut Osd, out: &mut Output, listing: Listing) -> Result<Report> {
    let (title, columns, parent) = match listing {
        Listing::Partitions => ("PARTITION", PARTITIONS, None),
        Listing::Objects(partition) => ("OBJECT", OBJECTS, Some(partition)),
        Listing::Members(collection) => ("OBJECT", OBJECTS, Some(collection.partition)),
        Listing::Collections(partition) => ("COLLECTION", COLLECTIONS, Some(partition)),
        _ => unreachable!("no command lists {listing:?}"),
    };
    let id = |entry: &Entry| match parent {
        Some(partition) => ObjectId::new(partition, entry.id),
        None => ObjectId::partition(entry.id),
    };
    let line = |first: &str, cell: &dyn Fn(&Column) -> String| {
        let cells = columns.iter().map(|column| format!("  {:>1$}", cell(column), column.1));
        format!("{first:18}{}", cells.collect::<String>())
    };
    let names: Vec<_> = columns.iter().map(|column| column.2).collect();
    let heading = line(title, &|column| column.0.into());
    let mut list = out.begin_list(&heading);
    each_entry(osd, listing, &names, id, |entry| {
        list.push(
            || labelled(id(entry), attribute::summary(&entry.attributes).0),
            || line(&address::name(id(entry)), &|column| cell(entry, column.2)),
        )
    })?;
    list.end()
}

/// A username can be too long for an entry of a list. From there on each takes a command.
fn each_entry(
    osd: &mut Osd,
    listing: Listing,
    names: &[AttributeId],
    id: impl Fn(&Entry) -> ObjectId,
    mut visit: impl FnMut(&Entry) -> Result<()>,
) -> Result<()> {
    let (mut entries, mut from) = (osd.list_with(listing, 0, names), 0);
    loop {
        let entry = match entries.next() {
            None => return Ok(()),
            Some(Err(error)) if error.cause() == Some(Cause::ReplyTooLarge) => break,
            Some(entry) => entry?,
        };
        visit(&entry)?;
        from = entry.id.saturating_add(1);
    }
    let mut entries = entries.osd().list_with(listing, from, &[]);
    while let Some(mut entry) = entries.next().transpose()? {
        entry.attributes = match entries.osd().get_attributes(id(&entry), names) {
            Err(error) if error.cause().is_some_and(|cause| REMOVED.contains(&cause)) => continue,
            attributes => attributes?,
        };
        visit(&entry)?;
    }
    Ok(())
}

fn cell(entry: &Entry, id: AttributeId) -> String {
    match (id, entry.attributes.number(id)) {
        (collection::TYPE, Some(0)) => "linked".into(),
        (collection::TYPE, Some(1)) => "tracking".into(),
        // Exact and in one word, for sort and awk.
        (user::LOGICAL_LENGTH | user::USED_CAPACITY | partition::USED_CAPACITY, Some(bytes)) => {
            bytes.to_string()
        }
        _ => entry.attributes.get(id).map(|value| attribute::shown(id, value)).unwrap_or_default(),
    }
}

/// List the partitions, or the objects of one
#[derive(Args)]
pub struct Ls {
    /// The partition
    #[arg(value_name = "P", value_parser = address::any)]
    target: Option<ObjectId>,
}

impl Ls {
    pub fn run(self, session: &mut Session, out: &mut Output) -> Result<Report> {
        let listing = match self.target {
            None | Some(ObjectId::ROOT) => Listing::Partitions,
            Some(ObjectId { partition, object: 0 }) => Listing::Objects(partition),
            Some(id) => return Err(usage(format!("ls takes a partition; try: stat {id}"))),
        };
        table(session.osd()?, out, listing)
    }
}

/// Show an object's size, quotas and times
#[derive(Args)]
pub struct Stat {
    /// A user object, a collection, a partition, or / for the device
    #[arg(value_name = "P/O", value_parser = address::any)]
    target: ObjectId,
}

impl Stat {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        let osd = session.osd()?;
        let kind = attribute::kind_of(osd, self.target)?;
        let more = if kind == ObjectKind::Collection { page::TRACKING } else { page::QUOTAS };
        let pages = [page::INFORMATION, more, page::TIMESTAMPS];
        let got =
            osd.get_attributes(self.target, &pages.map(|p| attribute::whole_page(kind, p)))?;
        let (mut fields, mut rows) = attribute::summary(&got);
        fields["kind"] = json!(attribute::kind_name(kind));
        rows.insert(0, ("kind".into(), attribute::kind_name(kind).into()));
        if kind == ObjectKind::User {
            let ids: Vec<_> = osd.memberships(self.target)?.iter().map(|(_, id)| *id).collect();
            rows.extend(ids.iter().map(|id| ("in collection".into(), format!("{id:#x}"))));
            fields["collections"] = json!(ids);
        }
        Ok(Report::new(labelled(self.target, fields), aligned(rows)))
    }
}

/// Create a partition or empty objects, and print their IDs
#[derive(Args)]
pub struct Create {
    /// P for a partition, P/O for an object; 0 lets the device choose
    #[arg(value_name = "P[/O]", value_parser = address::member)]
    target: (u64, Option<u64>),
    /// Create so many objects with consecutive IDs, at P/0
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    count: Option<u16>,
}

impl Create {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        match (self.target, self.count) {
            ((partition, None), None) => {
                Ok(created(ObjectId::partition(session.change()?.create_partition(partition)?)))
            }
            ((partition, Some(object)), None) => {
                Ok(created(session.change()?.create(ObjectId::new(partition, object))?))
            }
            ((partition, Some(0)), Some(count)) => {
                let objects = session.change()?.create_many(partition, count)?;
                let ids = objects.map(|object| ObjectId::new(partition, object));
                let names: Vec<_> = ids.clone().map(address::name).collect();
                Ok(Report::new(ids.map(|id| labelled(id, json!({}))).collect(), names.join("\n")))
            }
            _ => Err(usage("--count needs P/0, as the device chooses the IDs")),
        }
    }
}

pub fn created(id: ObjectId) -> Report {
    Report::new(labelled(id, json!({})), address::name(id))
}

/// Remove objects or partitions
#[derive(Args)]
pub struct Rm {
    /// An object, or P for a partition; the first failure stops the rest
    #[arg(value_name = "P/O", required = true, value_parser = address::member)]
    targets: Vec<(u64, Option<u64>)>,
    /// Remove a partition with all that is in it
    #[arg(short, long, visible_alias = "force")]
    recursive: bool,
}

impl Rm {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        let osd = session.change()?;
        let mut removed = Vec::new();
        for (partition, object) in self.targets {
            let id = ObjectId::new(partition, object.unwrap_or(0));
            // P/0 is no way to name the partition here: a script's unset number must not erase it.
            let result = match object {
                None if self.recursive => osd.force_remove_partition(partition),
                None => osd.remove_partition(partition),
                Some(_) => osd.remove(id),
            };
            if let Err(error) = result {
                if !removed.is_empty() {
                    osd.flush()?;
                }
                return Err(match error.cause() {
                    Some(Cause::NotEmpty) => {
                        anyhow::Error::new(error).context("not removed without -r")
                    }
                    _ => error.into(),
                });
            }
            removed.push(address::name(id));
        }
        Ok(Report::quiet(json!({ "removed": removed })))
    }
}

/// Copy objects, one after another, into a new object inside the device
#[derive(Args)]
pub struct Copy {
    /// The objects to copy
    #[arg(value_name = "SOURCE", required = true, value_parser = address::object)]
    sources: Vec<ObjectId>,
    /// The new object; with P/0 the device chooses its ID
    #[arg(value_parser = address::object)]
    target: ObjectId,
    /// Copy usernames and application attributes too
    #[arg(long)]
    attributes: bool,
}

impl Copy {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        session.check_count(self.sources.len(), "sources")?;
        let source = if self.attributes { CopySource::with_attributes } else { CopySource::new };
        let sources: Vec<_> = self.sources.iter().copied().map(source).collect();
        Ok(created(session.change()?.copy(self.target, &sources)?))
    }
}
