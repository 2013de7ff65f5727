//! `secure` and `keys`.

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand, ValueEnum};
use osd_initiator::protocol::attribute::{self, partition, root};
use osd_initiator::protocol::security::{KeyLevel, Method};
use osd_initiator::{AttributeId, Cause, MasterKey, ObjectId, Osd};
use serde_json::json;

use crate::credentials::KeyFile;
use crate::output::{Report, aligned};
use crate::session::Session;
use crate::{address, usage};

#[derive(Clone, Copy, ValueEnum)]
pub enum MethodName {
    /// No signatures
    Nosec,
    /// The connection is signed
    Capkey,
    /// Each command and its status are signed, and cannot be replayed
    Cmdrsp,
    /// The data is signed too
    Alldata,
}

impl From<MethodName> for Method {
    fn from(name: MethodName) -> Self {
        [Self::NoSec, Self::CapKey, Self::CmdRsp, Self::AllData][name as usize]
    }
}

pub fn method_name(method: Option<Method>) -> String {
    method.map_or("unknown".into(), |method| format!("{method:?}").to_lowercase())
}

pub fn method_at(
    osd: &mut Osd,
    id: ObjectId,
    name: AttributeId,
) -> Result<Method, osd_initiator::Error> {
    let code = osd.get_attribute(id, name)?.and_then(|code| attribute::number(&code));
    let method = code.and_then(|code| Method::from_code(code.try_into().ok()?));
    method.ok_or(osd_initiator::Error::BadReply("an unknown security method"))
}

fn key_file(session: &Session) -> Result<KeyFile> {
    session.key_file().ok_or_else(|| usage("name the master key's file with --keys or $OSD_KEYS"))
}

/// The device, signing with its master key.
pub fn manage(session: &mut Session) -> Result<(&mut Osd, MasterKey)> {
    let (file, osd) = (key_file(session)?, session.unsigned()?);
    let master = file.unlock(osd)?;
    Ok((osd, master))
}

/// Make the device, or a partition, demand credentials
///
/// The first time, this gives the device a master key and saves it in the file that --keys names.
#[derive(Args)]
pub struct Secure {
    /// Only this partition; 0 stands for the containers below 0x10000
    #[arg(value_name = "P", value_parser = address::partition)]
    partition: Option<u64>,
    /// The weakest method to accept
    #[arg(long, default_value = "cmdrsp")]
    method: MethodName,
    /// Let the partition follow the device's method again
    #[arg(long, requires = "partition", conflicts_with = "method")]
    inherit: bool,
}

impl Secure {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        let (file, osd) = (key_file(session)?, session.unsigned()?);
        if file.unlock_if_saved(osd)?.is_none() {
            file.renew(osd, None).map_err(|error| {
                match error.downcast_ref().and_then(osd_initiator::Error::cause) {
                    Some(Cause::CredentialRequired) => anyhow::anyhow!(
                        "the device has a master key already, and {} does not exist",
                        file.path.display()
                    ),
                    _ => error,
                }
            })?;
        }
        if osd.key_id(KeyLevel::Root)?.is_none() {
            osd.rotate_key(KeyLevel::Root)?;
        }
        match self.partition {
            Some(partition) => {
                osd.set_partition_method(partition, (!self.inherit).then_some(self.method.into()))?;
            }
            None => osd.set_method(self.method.into())?,
        }
        show(osd, self.partition)
    }
}

/// Show, replace or drop the device's keys
#[derive(Subcommand)]
pub enum Keys {
    /// Show the security methods and the names of the keys
    Show {
        /// A partition [default: the device]
        #[arg(value_name = "P", value_parser = address::partition)]
        partition: Option<u64>,
    },
    /// Replace a key, which ends every credential under it
    Rotate {
        /// master, root, or a partition; 0 serves all partitions without a key of their own
        #[arg(value_name = "KEY", value_parser = parse_key)]
        key: Which,
        /// Replace only this one of the partition's 16 working keys
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(..16))]
        working: Option<u8>,
    },
    /// Drop all keys and methods from an image whose master key is lost; the data stays
    Forget,
}

#[derive(Clone, Copy)]
pub enum Which {
    Master,
    Root,
    Partition(u64),
}

fn parse_key(text: &str) -> Result<Which, String> {
    match text {
        "master" => Ok(Which::Master),
        "root" => Ok(Which::Root),
        _ => address::partition(text)
            .map(Which::Partition)
            .map_err(|_| "expected master, root or a partition".into()),
    }
}

impl Keys {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        match self {
            Self::Show { partition } => show(session.osd()?, partition),
            Self::Rotate { key, working } => rotate(session, key, working),
            Self::Forget => {
                let (path, mut options) = (session.path()?, session.options());
                let kind = path.metadata().with_context(|| path.display().to_string())?.file_type();
                let is_image =
                    kind.is_file() || std::os::unix::fs::FileTypeExt::is_block_device(&kind);
                ensure!(is_image, "no command drops keys; stop the daemon and name its image");
                options.image.forget_keys = true;
                session.open_by(|| Osd::open_with(path, options))?;
                show(session.osd()?, None)
            }
        }
    }
}

fn rotate(session: &mut Session, key: Which, working: Option<u8>) -> Result<Report> {
    let (level, partition) = match (key, working) {
        (Which::Partition(id), Some(version)) => (KeyLevel::Working(id, version), Some(id)),
        (Which::Partition(id), None) => (KeyLevel::Partition(id), Some(id)),
        (_, None) => (KeyLevel::Root, None),
        (_, Some(_)) => return Err(usage("only a partition has working keys")),
    };
    let (file, (osd, master)) = (key_file(session)?, manage(session)?);
    if let Which::Master = key {
        file.renew(osd, Some(&master))?;
    }
    osd.rotate_key(level)?;
    // Keys can be set for a partition that does not exist, but it has no attributes to show.
    show(osd, partition).or_else(|_| show(osd, None))
}

fn show(osd: &mut Osd, partition: Option<u64>) -> Result<Report> {
    let id = ObjectId::partition(partition.unwrap_or(0));
    let (methods, keys): (&[_], &[_]) = match partition {
        Some(_) => (&[("method", partition::METHOD)], &[]),
        None => (
            &[("method", root::METHOD), ("method of partitions", root::PARTITION_METHOD)],
            &[("master key", root::MASTER_KEY_ID), ("root key", root::ROOT_KEY_ID)],
        ),
    };
    let mut rows = Vec::new();
    for (label, name) in methods {
        rows.push((label.to_string(), Some(method_name(Some(method_at(osd, id, *name)?)))));
    }
    for (label, name) in keys.iter().chain(&[("partition key", partition::KEY_ID)]) {
        rows.push((label.to_string(), osd.get_attribute(id, *name)?.map(hex::encode)));
    }
    for version in 0..16 {
        let key = osd.key_id(KeyLevel::Working(id.partition, version))?;
        rows.extend(key.map(|key| (format!("working key {version}"), Some(hex::encode(key)))));
    }
    let fields =
        rows.iter().map(|(label, value)| (label.replace(' ', "_"), json!(value))).collect();
    let rows = rows.into_iter().map(|(label, value)| (label, value.unwrap_or("none".into())));
    Ok(Report::new(serde_json::Value::Object(fields), aligned(rows)))
}
