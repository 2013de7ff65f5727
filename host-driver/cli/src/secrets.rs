//! Files that hold keys. They are written whole or not at all, and no message repeats their text.

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use tempfile::{NamedTempFile, PersistError};
use zeroize::Zeroizing;

use crate::files::is_standard;

const MAX_TEXT: usize = 64 << 10;
const SECRET_KEY: &str = "osd-function-secret-key";
const PUBLIC_KEY: &str = "osd-function-public-key";

/// Who may read a file.
#[derive(Clone, Copy)]
pub enum Readers {
    Owner = 0o600,
    /// As far as the umask allows.
    Anyone = 0o666,
}

/// Writes a file, unless anything has that name.
pub fn create(path: &Path, contents: &[u8], readers: Readers) -> Result<()> {
    match write(path, contents, readers, NamedTempFile::persist_noclobber) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            bail!("{} exists, and is not overwritten", path.display())
        }
        result => result.with_context(|| format!("cannot write {}", path.display())),
    }
}

/// Writes a file in place of the old one, if any, or of what a symbolic link leads to.
pub fn replace(path: &Path, contents: &[u8], readers: Readers) -> Result<()> {
    let target = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    let is_special = fs::metadata(&target).is_ok_and(|old| !old.is_file());
    ensure!(!is_special, "{} is not a regular file", path.display());
    write(&target, contents, readers, NamedTempFile::persist)
        .with_context(|| format!("cannot write {}", path.display()))
}

fn write<'a>(
    path: &'a Path,
    contents: &[u8],
    readers: Readers,
    rename: impl FnOnce(NamedTempFile, &'a Path) -> Result<File, PersistError>,
) -> io::Result<()> {
    let absolute = std::path::absolute(path)?;
    let folder = absolute.parent().unwrap_or(&absolute);
    let directory = File::open(folder)?;
    let mut file = tempfile::Builder::new()
        .prefix(".osdctl-")
        .permissions(Permissions::from_mode(readers as u32))
        .tempfile_in(folder)?;
    file.write_all(contents)?;
    file.as_file().sync_all()?;
    rename(file, path)?;
    directory.sync_all()
}

/// A file, or for `-` standard input.
pub fn open(path: &Path) -> Result<File> {
    let file = match is_standard(path) {
        true => std::os::fd::AsFd::as_fd(&io::stdin()).try_clone_to_owned().map(File::from),
        false => File::open(path),
    };
    file.with_context(|| format!("cannot open {}", path.display()))
}

/// All of a file that has at most `limit` bytes.
pub fn read(path: &Path, limit: usize) -> Result<Zeroizing<Vec<u8>>> {
    // A vector that grew would leave copies behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(limit + 2));
    let read = open(path)?.take(limit as u64 + 1).read_to_end(&mut bytes);
    read.with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(bytes.len() <= limit, "{} has more than {limit} bytes", path.display());
    Ok(bytes)
}

/// UTF-8, or UTF-16 with a byte-order mark, as trimmed text whose lines end in LF.
pub fn read_text(path: &Path) -> Result<Zeroizing<String>> {
    let bytes = read(path, MAX_TEXT)?;
    let mut text = Zeroizing::new(String::with_capacity(2 * bytes.len()));
    let mut previous = '\n';
    let mut push = |character: char| {
        match (std::mem::replace(&mut previous, character), character) {
            ('\r', '\n') | (_, '\u{feff}') => {}
            (_, '\r') => text.push('\n'),
            _ => text.push(character),
        }
        character != '\0'
    };
    let mut push_utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let mut characters = char::decode_utf16(pairs.iter().copied().map(unit));
        odd.is_empty() && characters.all(|character| character.is_ok_and(&mut push))
    };
    let is_text = match bytes[..] {
        [0xff, 0xfe, ..] => push_utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] => push_utf16(u16::from_be_bytes),
        _ => str::from_utf8(&bytes).is_ok_and(|text| text.chars().all(push)),
    };
    ensure!(is_text, "{} is not UTF-8 text", path.display());
    Ok(Zeroizing::new(text.trim().to_owned()))
}

/// Writes a signing key to `path` and its public key to `public_path`, or neither.
pub fn create_key_pair(path: &Path, public_path: &Path, secret: &[u8; 32]) -> Result<()> {
    let line = |label: &str, key: &[u8; 32]| {
        let mut digits = Zeroizing::new([0; 64]);
        hex::encode_to_slice(key, &mut *digits).expect("two digits a byte");
        Zeroizing::new([label.as_bytes(), b" ", &*digits, b"\n"].concat())
    };
    create(path, &line(SECRET_KEY, secret), Readers::Owner)?;
    let public = line(PUBLIC_KEY, &osd_runtime::public_key(secret));
    create(public_path, &public, Readers::Anyone).inspect_err(|_| drop(fs::remove_file(path)))
}

pub fn read_secret_key(path: &Path) -> Result<Zeroizing<[u8; 32]>> {
    read_key(path, SECRET_KEY)
}

pub fn read_public_key(path: &Path) -> Result<[u8; 32]> {
    let key = *read_key(path, PUBLIC_KEY)?;
    ensure!(osd_runtime::is_public_key(&key), "the key in {} is damaged", path.display());
    Ok(key)
}

fn read_key(path: &Path, label: &str) -> Result<Zeroizing<[u8; 32]>> {
    let (text, name) = (read_text(path)?, path.display());
    let mut key = Zeroizing::new([0; 32]);
    match text.split_once(char::is_whitespace) {
        Some((found, digits)) if found == label => {
            let is_whole = hex::decode_to_slice(digits.trim(), &mut *key).is_ok();
            ensure!(is_whole, "the key in {name} is not 64 hex digits");
            Ok(key)
        }
        Some((SECRET_KEY, _)) => bail!("{name} is a secret key; give its .pub file"),
        Some((PUBLIC_KEY, _)) => bail!("{name} is a public key; signing takes the secret one"),
        _ => bail!("{name} is no key from `osdctl fn keygen`"),
    }
}
