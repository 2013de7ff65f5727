//! The files that hold a credential, and a device's master key. Each is a label and hex digits.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use osd_initiator::protocol::attribute::root;
use osd_initiator::protocol::security::{Capability, Key, KeyPair};
use osd_initiator::{Cause, Credential, MasterKey, ObjectId, Osd};
use zeroize::Zeroizing;

use crate::files;
use crate::secrets::{self, Readers};

const CREDENTIAL: &str = "osd-credential";
const MASTER_KEY: &str = "osd-master-key";

fn text(label: &str, fields: &[&[u8]]) -> Zeroizing<Vec<u8>> {
    let mut text = Zeroizing::new(Vec::with_capacity(1024));
    text.extend(label.bytes().chain([b'\n']));
    for line in fields.iter().flat_map(|field| field.chunks(32)) {
        text.extend(Zeroizing::new(hex::encode(line)).bytes().chain([b'\n']));
    }
    text
}

fn fields<const N: usize>(path: &Path, label: &str) -> Result<Zeroizing<[u8; N]>> {
    let name = files::input_name(path);
    let bytes = secrets::read_labelled(path, |found| match found {
        _ if found == label => Ok(()),
        CREDENTIAL => bail!("{name} is a credential; give it with --credential"),
        MASTER_KEY => bail!("{name} is a master key; give it with --keys"),
        _ => bail!("{name} does not begin with \"{label}\""),
    })?;
    bytes.with_context(|| format!("{name} is damaged: it must have {} hex digits", 2 * N))
}

fn take<const N: usize>(bytes: &mut &[u8]) -> [u8; N] {
    let (field, rest) = bytes.split_first_chunk().expect("the fields add up");
    *bytes = rest;
    *field
}

pub fn read(path: &Path) -> Result<Credential> {
    let bytes = fields::<{ 104 + 20 + 32 }>(path, CREDENTIAL)?;
    let rest = &mut &bytes[..];
    let capability = Capability::from_bytes(&take::<104>(rest)).expect("it has that size");
    Ok(Credential { capability, system: take(rest), key: Key::new(take(rest)) })
}

pub fn write(path: &Path, credential: &Credential) -> Result<()> {
    let Credential { capability, system, key } = credential;
    let text = text(CREDENTIAL, &[capability.bytes(), system, key.expose()]);
    secrets::save(path, &text, Readers::Owner, || read(path).is_ok())
}

/// A new master key is saved beside the file before it takes effect, and takes the file's place
/// afterwards. So whenever this is interrupted, one of the two holds the key that is in force.
pub struct KeyFile {
    pub path: PathBuf,
    next: PathBuf,
}

fn read_master(path: &Path) -> Result<MasterKey> {
    let bytes = fields::<{ 20 + 7 + 32 + 32 }>(path, MASTER_KEY)?;
    let rest = &mut &bytes[..];
    let (system, id) = (take(rest), take(rest));
    let keys = KeyPair { authentication: Key::new(take(rest)), generation: Key::new(take(rest)) };
    Ok(MasterKey { system, id, keys })
}

fn master_text(MasterKey { system, id, keys }: &MasterKey) -> Zeroizing<Vec<u8>> {
    text(MASTER_KEY, &[system, id, keys.authentication.expose(), keys.generation.expose()])
}

impl KeyFile {
    pub fn new(path: &Path) -> Self {
        Self { path: path.into(), next: path.with_added_extension("new") }
    }

    /// The key, with which the connection signs from now on. An interrupted change is completed.
    pub fn unlock(&self, osd: &mut Osd) -> Result<MasterKey> {
        if let Some(master) = self.take_up_next(osd)? {
            return Ok(master);
        }
        let master = read_master(&self.path)?;
        osd.set_credential(Some(master.credential()))
            .with_context(|| self.path.display().to_string())?;
        Ok(master)
    }

    /// As `unlock`, but nothing if no key was ever saved here.
    pub fn unlock_if_saved(&self, osd: &mut Osd) -> Result<Option<MasterKey>> {
        match self.path.symlink_metadata() {
            Ok(_) => self.unlock(osd).map(Some),
            Err(_) => self.take_up_next(osd),
        }
    }

    fn take_up_next(&self, osd: &mut Osd) -> Result<Option<MasterKey>> {
        if !self.next.is_file() {
            return Ok(None);
        }
        let master = read_master(&self.next)?;
        osd.set_credential(Some(master.credential()))
            .with_context(|| self.next.display().to_string())?;
        match osd.get_attribute(ObjectId::ROOT, root::MASTER_KEY_ID) {
            // It may be about to take effect, so the file stays.
            Err(error) if error.cause() == Some(Cause::BadCredential) => {
                osd.set_credential(None)?;
                Ok(None)
            }
            answer => answer.map_err(Into::into).and_then(|_| self.settle(master)).map(Some),
        }
    }

    fn settle(&self, master: MasterKey) -> Result<MasterKey> {
        secrets::replace(&self.path, &master_text(&master), Readers::Owner)?;
        fs::remove_file(&self.next).ok();
        Ok(master)
    }

    /// Gives the device a new master key. The connection holds the `old` one, if there is one.
    pub fn renew(&self, osd: &mut Osd, old: Option<&MasterKey>) -> Result<MasterKey> {
        let is_file = old.is_none() || self.path.is_file();
        let is_stream = osd_program::is_standard(&self.path) || files::is_descriptor(&self.path);
        ensure!(is_file && !is_stream, "a new master key needs a regular file");
        let master = osd.set_master_key(old, |master| {
            let saved = secrets::replace(&self.next, &master_text(master), Readers::Owner);
            saved.map_err(|error| std::io::Error::other(format!("{error:#}")))
        })?;
        self.settle(master)
    }
}
