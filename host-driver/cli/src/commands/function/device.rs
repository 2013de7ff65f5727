//! The `fn` commands that work on a device.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::Args;
use osd_initiator::protocol::ObjectKind;
use osd_initiator::protocol::attribute::{function, user};
use osd_initiator::{Binding, Entry, Listing, ObjectId, Osd};
use osd_program::printable;
use serde_json::{Value, json};

use super::local::{Parameters, read_function, verified};
use crate::address::{self, labelled};
use crate::output::{Output, Report, put_text};
use crate::session::Session;
use crate::{attribute, secrets};

/// Where functions go, and where names are looked up.
const HOME: u64 = 1;

fn listed(osd: &mut Osd, partition: u64) -> Result<Vec<Entry>> {
    let names = [
        user::USERNAME,
        function::VERSION,
        function::KIND,
        function::SIGNER,
        function::DESCRIPTION,
    ];
    Ok(osd.list_with(Listing::Objects(partition), 0, &names).collect::<Result<_, _>>()?)
}

/// Finds `P/O`, `NAME` or `NAME@VERSION`.
fn find(osd: &mut Osd, text: &str) -> Result<ObjectId> {
    if let Ok(id) = address::object(text) {
        ensure!(
            id.in_function_partition(),
            "{id} is no function: those are in partitions 1 to 0xffff"
        );
        return Ok(id);
    }
    let (name, version) =
        text.split_once('@').map_or((text, None), |(name, rest)| (name, Some(rest)));
    let has = |entry: &Entry, id, value: &str| entry.attributes.get(id) == Some(value.as_bytes());
    let mut found = listed(osd, HOME)?;
    found.retain(|it| {
        has(it, user::USERNAME, name) && version.is_none_or(|v| has(it, function::VERSION, v))
    });
    match &found[..] {
        [entry] => Ok(ObjectId::new(HOME, entry.id)),
        [] => bail!("no function is called {text}; `osdctl fn ls` lists them"),
        _ => bail!("several functions are called {text}; give NAME@VERSION or P/O"),
    }
}

/// Accept the functions that a vendor has signed, or list the vendors
#[derive(Args)]
pub struct Trust {
    /// The vendor's public key
    #[arg(value_name = "KEY.pub")]
    key: Option<PathBuf>,
}

impl Trust {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        if let Some(path) = self.key {
            let key = secrets::read_public_key(&path)?;
            session.change()?.trust_vendor(key)?;
            return Ok(Report::quiet(json!({ "trusted": hex::encode(key) })));
        }
        let keys: Vec<_> = session.osd()?.vendors()?.iter().map(hex::encode).collect();
        Ok(Report::new(json!(keys), keys.join("\n")))
    }
}

/// Withdraw a vendor: its functions stop running, except to decode what is stored
#[derive(Args)]
pub struct Distrust {
    /// The public key's file, or its 64 hex digits
    #[arg(value_name = "KEY.pub")]
    key: PathBuf,
}

impl Distrust {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        let mut key = [0; 32];
        if hex::decode_to_slice(self.key.as_os_str().as_encoded_bytes(), &mut key).is_err() {
            key = secrets::read_public_key(&self.key)?;
        }
        ensure!(session.change()?.withdraw_vendor(key)?, "the device does not trust that key");
        Ok(Report::quiet(json!({ "withdrawn": hex::encode(key) })))
    }
}

/// Store a signed function in the device, and print its ID
#[derive(Args)]
pub struct Load {
    /// The signed function
    file: PathBuf,
    /// Its ID, in a partition from 1 to 0xffff; with P/0 the device chooses
    #[arg(long, value_name = "P/O", default_value = "1/0", value_parser = address::object)]
    id: ObjectId,
}

impl Load {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        let file = read_function(&self.file)?;
        verified(&file, &self.file)?;
        let id = session.change()?.load_function(self.id, &file)?;
        Ok(Report::new(labelled(id, json!({})), id.to_string()))
    }
}

/// List the functions in the device
#[derive(Args)]
pub struct Ls {
    /// The function partition
    #[arg(value_name = "P", default_value_t = HOME as u16, value_parser = parse_partition)]
    partition: u16,
}

fn parse_partition(text: &str) -> Result<u16, String> {
    let partition = address::partition(text)?.try_into().ok().filter(|partition| *partition != 0);
    partition.ok_or("functions are in partitions 1 to 0xffff".into())
}

impl Ls {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        let line = |[id, name, version, kind, signer, text]: [&str; 6]| {
            format!("{id:14}  {name:18}  {version:8}  {kind:6}  {signer:8.8}  {text}")
                .trim_end()
                .to_owned()
        };
        let (mut items, mut lines) = (Vec::new(), Vec::new());
        for Entry { id, attributes, .. } in listed(session.osd()?, self.partition.into())? {
            let id = ObjectId::new(self.partition.into(), id);
            let value = |name| attributes.get(name).unwrap_or_default();
            let texts = [user::USERNAME, function::VERSION, function::DESCRIPTION].map(value);
            let kind =
                if attributes.number(function::KIND) == Some(0) { "filter" } else { "codec" };
            let signer = hex::encode(value(function::SIGNER));
            let mut fields = labelled(id, json!({ "kind": kind, "signer": signer }));
            for (key, text) in ["name", "version", "description"].into_iter().zip(texts) {
                put_text(&mut fields, key, text);
            }
            items.push(fields);
            let [name, version, text] = texts.map(printable);
            lines.push(line([&id.to_string(), &name, &version, kind, &signer, &text]));
        }
        if !lines.is_empty() {
            lines.insert(0, line(["FUNCTION", "NAME", "VERSION", "KIND", "SIGNER", "DESCRIPTION"]));
        }
        Ok(Report::new(Value::Array(items), lines.join("\n")))
    }
}

/// Remove a function that is bound nowhere, and that no stored data has gone through
#[derive(Args)]
pub struct Rm {
    /// NAME, NAME@VERSION or P/O
    function: String,
}

impl Rm {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        let osd = session.change()?;
        let id = find(osd, &self.function)?;
        osd.remove(id)?;
        Ok(Report::quiet(json!({ "removed": [id.to_string()] })))
    }
}

/// Run a function on an object, or on all objects of a collection, a partition or the device
#[derive(Args)]
pub struct Bind {
    /// An object or collection, a partition, or / for the device
    #[arg(value_name = "P[/O]", value_parser = address::any)]
    target: ObjectId,
    /// NAME, NAME@VERSION or P/O
    function: String,
    /// Its place in the chain, replacing what is there [default: behind the others]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    number: Option<u32>,
    #[command(flatten)]
    parameters: Parameters,
}

impl Bind {
    pub fn run(self, session: &mut Session, out: &Output) -> Result<Report> {
        let (parameters, osd) = (self.parameters.read()?, session.change()?);
        let function = find(osd, &self.function)?;
        let last = osd.bindings(self.target)?.last().map_or(0, |last| last.number);
        let number = self.number.unwrap_or(last.saturating_add(1));
        osd.bind(self.target, number, function, parameters.as_bytes())?;
        // Only advice, so it may fail for want of a permission.
        let is_codec =
            osd.get_attribute(function, function::KIND).is_ok_and(|kind| kind == Some(vec![1]));
        if is_codec && osd.length(self.target).is_ok_and(|length| length > 0) {
            out.note(
                "the object's present data stays as it is; the codec applies from its next put",
            );
        }
        let fields = json!({ "number": number, "function": function.to_string() });
        Ok(Report::quiet(labelled(self.target, fields)))
    }
}

/// Remove bindings; data that has gone through a codec stays readable
#[derive(Args)]
pub struct Unbind {
    /// An object or collection, a partition, or / for the device
    #[arg(value_name = "P[/O]", value_parser = address::any)]
    target: ObjectId,
    /// NAME, NAME@VERSION or P/O
    #[arg(required_unless_present_any = ["number", "all"])]
    function: Option<String>,
    /// The binding at this place in the chain
    #[arg(long, value_name = "N")]
    number: Option<u32>,
    /// Every binding
    #[arg(long, conflicts_with_all = ["function", "number"])]
    all: bool,
}

impl Unbind {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        let osd = session.change()?;
        let function = self.function.map(|text| find(osd, &text)).transpose()?;
        let mut bindings = osd.bindings(self.target)?;
        bindings.retain(|it| {
            function.is_none_or(|id| id == it.function)
                && self.number.is_none_or(|n| n == it.number)
        });
        ensure!(
            self.all || !bindings.is_empty(),
            "{} has no such binding",
            address::name(self.target)
        );
        let numbers: Vec<_> = bindings.iter().map(|binding| binding.number).collect();
        numbers.iter().try_for_each(|number| osd.unbind(self.target, *number))?;
        Ok(Report::quiet(labelled(self.target, json!({ "unbound": numbers }))))
    }
}

/// Show the functions that apply to an object in their order, and the codecs of its stored data
#[derive(Args)]
pub struct Bindings {
    /// An object or collection, a partition, or / for the device
    #[arg(value_name = "P[/O]", value_parser = address::any)]
    target: ObjectId,
}

impl Bindings {
    pub fn run(self, session: &mut Session, out: &Output) -> Result<Report> {
        let (osd, id) = (session.osd()?, self.target);
        let is_user = attribute::kind_of(osd, id)? == ObjectKind::User;
        let mut holders = vec![ObjectId::ROOT, ObjectId::partition(id.partition)];
        if is_user {
            holders.extend(
                osd.memberships(id)?.iter().map(|(_, it)| ObjectId::new(id.partition, *it)),
            );
        }
        holders.push(id);
        holders.dedup();
        let mut found = Vec::new();
        for holder in holders {
            match osd.bindings(holder) {
                Err(error) if holder != id => out.note(format_args!("not shown: {error}")),
                own => found.extend(own?.into_iter().map(|it| (address::name(holder), it))),
            }
        }
        if is_user {
            found
                .extend(osd.codecs(id)?.into_iter().map(|codec| ("stored data".to_owned(), codec)));
        }
        let (mut items, mut lines) = (Vec::new(), Vec::new());
        for (on, Binding { number, function, .. }) in found {
            let name =
                osd.get_attribute(function, user::USERNAME).ok().flatten().unwrap_or_default();
            let function = function.to_string();
            lines.push(format!("{on:18}  {number:>3}  {function:14}  {}", printable(&name)));
            let mut fields = json!({ "on": on, "number": number, "function": function });
            put_text(&mut fields, "name", &name);
            items.push(fields);
        }
        Ok(Report::new(Value::Array(items), lines.join("\n")))
    }
}
