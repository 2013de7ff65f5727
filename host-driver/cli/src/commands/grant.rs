//! `grant`, `revoke` and `credential`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use osd_initiator::protocol::attribute::{self, partition, root};
use osd_initiator::protocol::security::{Capability, Method, Permissions as May, Scope};
use osd_initiator::protocol::text::parse_size;
use osd_initiator::protocol::{FIRST_ID, ObjectKind};
use osd_initiator::{Cause, Credential, ObjectId, Osd};
use osd_program::{is_standard_output, printable};
use serde_json::json;

use super::keys::{MethodName, manage, method_at, method_name};
use crate::output::{Report, aligned, put_text, time};
use crate::session::Session;
use crate::{address, credentials, usage};

const READER: May =
    May::READ.union(May::GET_ATTR).union(May::M_OBJECT).union(May::QUERY).union(May::FUN_EXE);
/// What changes something, and so is followed by a flush.
const CHANGES: May =
    May::WRITE.union(May::APPEND).union(May::SET_ATTR).union(May::CREATE).union(May::REMOVE);

fn word(name: &str) -> String {
    name.to_lowercase().replace('_', "-")
}

fn parse_permissions(text: &str) -> Result<May, String> {
    let name = text.trim().to_uppercase().replace(['-', '/'], "_");
    let role = match &*name {
        "READER" => Some(READER),
        "WRITER" => Some(READER | CHANGES),
        "ALL" => Some(May::all()),
        _ => May::from_name(&name),
    };
    role.ok_or_else(|| {
        let names: Vec<_> = May::all().iter_names().map(|(name, _)| word(name)).collect();
        format!("expected reader, writer, all, or some of {}", names.join(", "))
    })
}

/// What a credential is for.
#[derive(Args)]
struct Target {
    /// An object or collection; P for all in a partition or container; / for everything
    #[arg(value_name = "P[/O]", value_parser = parse_target)]
    target: (Option<u64>, Option<u64>),
    /// Only the partition or the root itself, without what is in it
    #[arg(long)]
    itself: bool,
    /// P is a function partition, not a container of records
    #[arg(long, conflicts_with = "itself")]
    functions: bool,
}

fn parse_target(text: &str) -> Result<(Option<u64>, Option<u64>), String> {
    if text == "/" { Ok((None, None)) } else { address::member(text).map(|(p, o)| (Some(p), o)) }
}

impl Target {
    fn scope(&self, osd: &mut Osd) -> Result<Scope> {
        Ok(match (self.target, self.itself, self.functions) {
            ((None, _), false, false) => Scope::Device,
            ((None, _), true, _) => Scope::Root,
            ((Some(partition @ 1..FIRST_ID), None), _, true) => Scope::Functions(partition),
            (_, _, true) => return Err(usage("--functions takes a partition from 1 to 0xffff")),
            ((Some(partition), None), true, _) => Scope::Partition(partition),
            ((Some(partition), None), false, _) => Scope::Container(partition),
            ((Some(partition), Some(object)), ..) => {
                let id = ObjectId::new(partition, object);
                match crate::attribute::kind_of(osd, id) {
                    Ok(ObjectKind::Collection) => Scope::Collection(id),
                    // It may be created later, or be an object of the record model.
                    _ => Scope::Object(id),
                }
            }
        })
    }
}

fn scope_name(scope: Option<Scope>) -> String {
    match scope {
        Some(Scope::Root) => "the root itself".into(),
        Some(Scope::Partition(id)) => format!("partition {id:#x} itself"),
        Some(Scope::Collection(id)) => format!("collection {id}"),
        Some(Scope::Object(id)) => format!("object {id}"),
        Some(Scope::Container(id)) => format!("all in {id:#x}"),
        Some(Scope::Functions(id)) => format!("function partition {id:#x}"),
        Some(Scope::Device | Scope::Master) => "everything".into(),
        _ => "unknown".into(),
    }
}

/// Write a credential, for its holder to use with --credential
#[derive(Args)]
pub struct Grant {
    #[command(flatten)]
    target: Target,
    /// Where it goes, or - for standard output; it replaces only a credential or an empty file
    file: PathBuf,
    /// reader, writer, all, or permissions such as read,get-attr; any that changes data adds obj-mgmt
    #[arg(long, value_name = "WHAT", default_value = "reader", value_delimiter = ',', value_parser = parse_permissions)]
    allow: Vec<May>,
    /// Permissions to take away from those
    #[arg(long, value_name = "WHAT", value_delimiter = ',', value_parser = parse_permissions)]
    deny: Vec<May>,
    /// How long it holds by the device's clock, such as 90min or 30days [default: until revoked]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    expires: Option<Duration>,
    /// Only the object's bytes from here on
    #[arg(long, value_name = "N", value_parser = parse_size)]
    offset: Option<u64>,
    /// Only so many of the object's bytes
    #[arg(long, value_name = "N", value_parser = parse_size)]
    length: Option<u64>,
    /// How it signs [default: as its target demands, and at least cmdrsp]
    #[arg(long)]
    method: Option<MethodName>,
    /// The working key that vouches for it
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = clap::value_parser!(u8).range(..16))]
    working: u8,
    /// Up to 20 bytes for your own use, such as who holds it
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    note: String,
}

/// The method that the commands in a scope need. Every change ends with a flush of the device.
fn needed_method(osd: &mut Osd, scope: Scope) -> Result<Method> {
    let inherited = method_at(osd, ObjectId::ROOT, root::PARTITION_METHOD)?;
    let own = match scope {
        Scope::Partition(id) | Scope::Container(id) => id,
        Scope::Object(id) | Scope::Collection(id) => id.partition,
        _ => 0,
    };
    let own = match method_at(osd, ObjectId::partition(own), partition::METHOD) {
        Err(error) if error.cause() == Some(Cause::NoSuchPartition) => inherited,
        own => own?,
    };
    Ok(own.max(method_at(osd, ObjectId::ROOT, root::METHOD)?))
}

impl Grant {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        let mut permissions = May::from_iter(self.allow);
        permissions.set(May::OBJ_MGMT, permissions.intersects(CHANGES | May::OBJ_MGMT));
        permissions -= May::from_iter(self.deny);
        if self.note.len() > 20 {
            return Err(usage("a note has at most 20 bytes"));
        }
        let (osd, master) = manage(session)?;
        let scope = self.target.scope(osd)?;
        let method = match self.method {
            Some(MethodName::Nosec) => return Err(usage("a credential needs a method that signs")),
            Some(method) => method.into(),
            None => needed_method(osd, scope)?.max(Method::CmdRsp),
        };
        let mut capability = Capability::new(scope, permissions, method);
        capability.set_key_version(self.working);
        capability.audit[..self.note.len()].copy_from_slice(self.note.as_bytes());
        if self.offset.is_some() || self.length.is_some() {
            if !matches!(scope, Scope::Object(_)) {
                return Err(usage("only a credential for one object can have a range"));
            }
            capability.set_range(self.offset.unwrap_or(0), self.length.unwrap_or(u64::MAX));
        }
        if let Some(lifetime) = self.expires {
            let clock = osd.get_attribute(ObjectId::ROOT, root::CLOCK)?;
            let now =
                clock.and_then(|now| attribute::number(&now)).context("the device has no clock")?;
            capability.set_expiry(
                now.saturating_add(lifetime.as_millis().try_into().unwrap_or(u64::MAX)),
            );
        }
        let credential = osd.grant(&master, capability).map_err(|error| match error.cause() {
            Some(Cause::NoParentKey) => {
                anyhow::anyhow!("that key is not set; see `osdctl keys rotate`")
            }
            _ => error.into(),
        })?;

        osd.set_credential(Some(credential.clone()))?;
        let refusal = osd.get_attributes(ObjectId::ROOT, &[]).err().and_then(|error| error.cause());
        ensure!(
            refusal != Some(Cause::BadCredential),
            "another manager has set the keys; rotate them first"
        );
        credentials::write(&self.file, &credential)?;
        Ok(if is_standard_output(&self.file) { Report::NONE } else { describe(&credential) })
    }
}

/// End the credentials that were granted for exactly this target
///
/// Those for wider or narrower targets go on; `keys rotate` ends all under a key. A partition
/// itself shares its fate with all in it, and the root itself with everything.
#[derive(Args)]
pub struct Revoke {
    #[command(flatten)]
    target: Target,
}

impl Revoke {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        let osd = session.osd()?;
        let scope = self.target.scope(osd)?;
        let tag = osd.revoke(scope)?;
        Ok(Report::quiet(json!({ "scope": scope_name(Some(scope)), "tag": tag })))
    }
}

/// Show what a credential allows, without its secret
#[derive(Args)]
pub struct Show {
    /// The credential
    file: PathBuf,
}

impl Show {
    pub fn run(self) -> Result<Report> {
        Ok(describe(&credentials::read(&self.file)?))
    }
}

fn describe(Credential { capability, system, .. }: &Credential) -> Report {
    let (scope, method) = (scope_name(capability.scope()), method_name(capability.method()));
    let allows: Vec<_> =
        capability.permissions().iter_names().map(|(name, _)| word(name)).collect();
    let (range, serial) = (capability.range(), hex::encode_upper(&system[12..]));
    let note = capability.audit.split(|byte| *byte == 0).next().unwrap_or_default();
    let bytes = match range.clone().into_inner() {
        (0, u64::MAX) => "all".into(),
        _ if range.is_empty() => "none".into(),
        (first, u64::MAX) => format!("from {first}"),
        (first, last) => format!("{first} to {last}"),
    };
    let mut fields = json!({
        "device": serial, "scope": scope, "allows": allows, "method": method,
        "first_byte": range.start(), "last_byte": range.end(),
        "expires": Some(capability.expiry()).filter(|expiry| *expiry != 0),
        "working_key": capability.key_version(), "tag": capability.tag(),
    });
    put_text(&mut fields, "note", note);
    Report::new(
        fields,
        aligned([
            ("device", serial.clone()),
            ("scope", scope.clone()),
            ("allows", allows.join(", ")),
            ("bytes", bytes),
            ("expires", time(capability.expiry())),
            ("method", method.clone()),
            ("working key", capability.key_version().to_string()),
            ("tag", capability.tag().to_string()),
            ("note", printable(note)),
        ]),
    )
}
