//! `collection` and `query`.

use std::ffi::OsString;

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use osd_initiator::protocol::Criterion;
use osd_initiator::protocol::ObjectKind;
use osd_initiator::protocol::attribute::ALL_USER_OBJECTS;
use osd_initiator::protocol::text::parse_number;
use osd_initiator::{AttributeId, Entry, Listing, Match, ObjectId, Osd};
use serde_json::json;

use super::objects::{created, table};
use crate::address::{self, labelled};
use crate::attribute::{self, parse_name, parse_pairs, parse_value};
use crate::output::{Output, Report};
use crate::session::Session;
use crate::usage;

/// Work with collections of objects
///
/// P/C is a collection, and P/all stands for every user object of a partition.
#[derive(Subcommand)]
pub enum Collection {
    /// Create a collection and print its ID
    Create {
        /// The collection; with P/0 the device chooses its ID
        #[arg(value_name = "P/C", value_parser = address::object)]
        id: ObjectId,
        /// Make it a tracking collection, which members leave as get, set and purge deal with them
        #[arg(long)]
        tracking: bool,
        /// Start it with the members of this collection, or "all"
        #[arg(long, value_name = "C", requires = "tracking", value_parser = number_or_all)]
        from: Option<u64>,
    },
    /// Remove a collection, but none of its members
    Rm {
        /// The collection
        #[arg(value_name = "P/C", value_parser = address::object)]
        id: ObjectId,
        /// Although it has members
        #[arg(long)]
        force: bool,
    },
    /// List a partition's collections
    Ls {
        /// The partition
        #[arg(value_name = "P", value_parser = address::partition)]
        partition: u64,
    },
    /// List the members
    Members(Members),
    /// Put an object in a linked collection
    Join(Membership),
    /// Take an object out of a linked collection
    Leave(Membership),
    /// Print attributes of every member
    Get {
        #[command(flatten)]
        of: Members,
        /// PAGE:NUMBER, or a name such as username
        #[arg(required = true)]
        names: Vec<String>,
    },
    /// Set attributes of every member
    Set {
        #[command(flatten)]
        of: Members,
        /// Names and values in turn, as for `attr set`
        #[arg(value_name = "NAME VALUE", required = true)]
        pairs: Vec<OsString>,
    },
    /// Remove every member from the device
    Purge(Members),
}

#[derive(Args)]
pub struct Members {
    /// The collection, or P/all
    #[arg(value_name = "P/C", value_parser = collection)]
    id: ObjectId,
}

#[derive(Args)]
pub struct Membership {
    /// The collection
    #[arg(value_name = "P/C", value_parser = address::object)]
    collection: ObjectId,
    /// The object, as O or P/O
    #[arg(value_name = "O", value_parser = address::member)]
    object: (u64, Option<u64>),
}

impl Membership {
    fn member(&self) -> Result<ObjectId> {
        match (self.object, self.collection.partition) {
            ((object, None), partition) => Ok(ObjectId::new(partition, object)),
            ((given, Some(object)), partition) if given == partition => {
                Ok(ObjectId::new(partition, object))
            }
            _ => Err(usage("a collection holds objects of its own partition only")),
        }
    }
}

impl Collection {
    pub fn run(self, session: &mut Session, out: &mut Output) -> Result<Report> {
        let changed = match self {
            Self::Create { id, tracking: false, .. } => {
                return Ok(created(session.change()?.create_collection(id)?));
            }
            Self::Create { id, from, .. } => {
                return Ok(created(session.change()?.create_tracking_collection(id, from)?));
            }
            Self::Ls { partition } => {
                return table(session.osd()?, out, Listing::Collections(partition));
            }
            Self::Members(of) => return table(session.osd()?, out, Listing::Members(of.id)),
            Self::Get { of, names } => return get(session, out, of.id, &names),
            Self::Rm { id, force } => {
                let remove =
                    if force { Osd::force_remove_collection } else { Osd::remove_collection };
                remove(session.change()?, id)?;
                id
            }
            Self::Join(given) => {
                let member = given.member()?;
                session.change()?.join(member, given.collection.object)?;
                given.collection
            }
            Self::Leave(given) => {
                let member = given.member()?;
                let was_member = session.change()?.leave(member, given.collection.object)?;
                ensure!(was_member, "{member} is not in a linked collection {}", given.collection);
                given.collection
            }
            Self::Set { of, pairs } => {
                let values = parse_pairs(&pairs, ObjectKind::User, session)?;
                session.change()?.set_member_attributes(of.id, &attribute::borrowed(&values))?;
                of.id
            }
            Self::Purge(of) => {
                session.change()?.remove_members(of.id)?;
                of.id
            }
        };
        Ok(Report::quiet(labelled(changed, json!({}))))
    }
}

fn get(session: &mut Session, out: &mut Output, id: ObjectId, names: &[String]) -> Result<Report> {
    let names = names.iter().map(|name| parse_name(name, ObjectKind::User));
    let names = names.collect::<Result<Vec<_>>>()?;
    let member = |entry: &Entry| ObjectId::new(id.partition, entry.id);
    out.list(
        "",
        session.change()?.get_member_attributes(id, &names),
        |entry| {
            let values = entry.attributes.iter().map(|(id, value)| attribute::described(id, value));
            labelled(member(entry), json!({ "attributes": values.collect::<Vec<_>>() }))
        },
        |entry| {
            let field =
                |(id, value)| format!("\t{}={}", attribute::label(id), attribute::shown(id, value));
            format!("{}{}", member(entry), entry.attributes.iter().map(field).collect::<String>())
        },
    )
}

/// Find objects by their attributes
///
/// Values are compared byte by byte, and bounds are included. NAME and VALUE are as for `attr`.
#[derive(Args)]
pub struct Query {
    /// A collection, or P for every user object of a partition
    #[arg(value_name = "P[/C]", value_parser = collection_or_partition)]
    id: ObjectId,
    /// The attribute has this value
    #[arg(long, num_args = 2, value_names = ["NAME", "VALUE"])]
    equal: Vec<OsString>,
    /// The attribute is at least this
    #[arg(long, num_args = 2, value_names = ["NAME", "VALUE"])]
    min: Vec<OsString>,
    /// The attribute is at most this
    #[arg(long, num_args = 2, value_names = ["NAME", "VALUE"])]
    max: Vec<OsString>,
    /// The attribute lies between these
    #[arg(long, num_args = 3, value_names = ["NAME", "MIN", "MAX"])]
    between: Vec<OsString>,
    /// The attribute is defined
    #[arg(long, value_name = "NAME")]
    has: Vec<OsString>,
    /// One criterion is enough
    #[arg(long)]
    any: bool,
    /// Make the matches the members of this tracking collection instead of printing them
    #[arg(long, value_name = "C", value_parser = parse_number)]
    into: Option<u64>,
}

/// An attribute, its minimum and its maximum.
type Bounds = (AttributeId, Vec<u8>, Vec<u8>);

impl Query {
    pub fn run(self, session: &mut Session, out: &mut Output) -> Result<Report> {
        let bounds = self.bounds(session)?;
        let criteria = bounds.iter().map(|(id, minimum, maximum)| Criterion {
            attribute: *id,
            minimum,
            maximum,
        });
        let criteria: Vec<_> = criteria.collect();
        let wanted = if self.any { Match::Any } else { Match::All };
        let id = |object: &u64| ObjectId::new(self.id.partition, *object);
        if let Some(matches) = self.into {
            session.change()?.query_into(self.id, wanted, &criteria, matches)?;
            return Ok(Report::quiet(labelled(id(&matches), json!({}))));
        }
        let found = session.osd()?.query(self.id, wanted, &criteria)?;
        let ids = found.iter().map(id).map(Ok);
        out.list("", ids, |id| labelled(*id, json!({})), ObjectId::to_string)
    }

    fn bounds(&self, session: &mut Session) -> Result<Vec<Bounds>> {
        let criterion = |name, minimum: Option<&OsString>, maximum: Option<&OsString>| {
            let id = parse_name(name, ObjectKind::User)?;
            let bound = |text: Option<&OsString>| match text.map(|text| parse_value(id, text)) {
                // On the wire that is no bound, and would match everything.
                Some(Ok(value)) if value.is_empty() => Err(usage("a bound cannot be empty")),
                value => value.unwrap_or(Ok(Vec::new())),
            };
            let least = bound(minimum)?;
            // A pipe gives its value only once.
            let most = if maximum == minimum { least.clone() } else { bound(maximum)? };
            Ok((id, least, most))
        };
        let given = (self.equal.chunks(2).map(|c| (&c[0], c.get(1), c.get(1))))
            .chain(self.min.chunks(2).map(|c| (&c[0], c.get(1), None)))
            .chain(self.max.chunks(2).map(|c| (&c[0], None, c.get(1))))
            .chain(self.between.chunks(3).map(|c| (&c[0], c.get(1), c.get(2))))
            .chain(self.has.iter().map(|name| (name, None, None)));
        session.check_count(given.clone().count(), "criteria")?;
        given.map(|(name, minimum, maximum)| criterion(name, minimum, maximum)).collect()
    }
}

fn number_or_all(text: &str) -> Result<u64> {
    Ok(if text == "all" { ALL_USER_OBJECTS } else { parse_number(text)? })
}

fn collection(text: &str) -> Result<ObjectId, String> {
    match text.strip_suffix("/all") {
        Some(partition) => Ok(ObjectId::new(address::partition(partition)?, ALL_USER_OBJECTS)),
        None => address::object(text),
    }
}

fn collection_or_partition(text: &str) -> Result<ObjectId, String> {
    if text.contains('/') { collection(text) } else { collection(&format!("{text}/all")) }
}
