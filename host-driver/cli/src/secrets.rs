//! Files that hold keys. They are written whole or not at all, and no message repeats their text.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use osd_program::is_standard_output;
use tempfile::{PathPersistError, TempPath};
use zeroize::Zeroizing;

use crate::files::{self, input_name};
use crate::output::{self, cannot_write};
use crate::text;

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
    match write(path, contents, readers, TempPath::persist_noclobber) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            bail!("{} exists, and is not overwritten", path.display())
        }
        result => result.with_context(|| format!("cannot write {}", path.display())),
    }
}

/// Writes a file in place of the old one, if any, or of what a symbolic link leads to.
pub fn replace(path: &Path, contents: &[u8], readers: Readers) -> Result<()> {
    let is_special = |target: &Path| fs::metadata(target).is_ok_and(|old| !old.is_file());
    let target = files::follow_links(path).filter(|target| !is_special(target));
    let target = target.with_context(|| format!("{} is not a regular file", path.display()))?;
    write(&target, contents, readers, TempPath::persist)
        .with_context(|| format!("cannot write {}", path.display()))
}

/// Writes to a stream, to a new file, or in place of one that is empty or `is_same_kind`. So a
/// slip of the hand costs no key and no image.
pub fn save(
    path: &Path,
    contents: &[u8],
    readers: Readers,
    is_same_kind: impl FnOnce() -> bool,
) -> Result<()> {
    if is_standard_output(path) {
        return output::write_bytes(contents);
    }
    let Ok(old) = fs::metadata(path) else { return create(path, contents, readers) };
    let kind = old.file_type();
    if kind.is_fifo() || kind.is_char_device() || files::is_descriptor(path) {
        let stream = files::open_descriptor(path);
        let written = stream.and_then(|mut stream| stream.write_all(contents));
        Ok(written.map_err(|error| cannot_write(path.display(), error))?)
    } else if kind.is_file() && (old.len() == 0 || is_same_kind()) {
        replace(path, contents, readers)
    } else {
        create(path, contents, readers)
    }
}

fn write<'a>(
    path: &'a Path,
    contents: &[u8],
    readers: Readers,
    rename: impl FnOnce(TempPath, &'a Path) -> Result<(), PathPersistError>,
) -> io::Result<()> {
    let folder = File::open(files::folder_of(path))?;
    let (mut file, temporary) = files::temporary_beside(path, readers as u32)?;
    file.write_all(contents)?;
    file.sync_all()?;
    rename(temporary, path)?;
    folder.sync_all()
}

/// All of a file that has at most `limit` bytes.
pub fn read(path: &Path, limit: usize) -> Result<Zeroizing<Vec<u8>>> {
    // A vector that grew would leave copies behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(limit + 2));
    let read = files::open_input(path)?.take(limit as u64 + 1).read_to_end(&mut bytes);
    read.with_context(|| format!("cannot read {}", input_name(path)))?;
    ensure!(bytes.len() <= limit, "{} has more than {limit} bytes", input_name(path));
    Ok(bytes)
}

/// The text of a file, trimmed.
pub fn read_text(path: &Path) -> Result<Zeroizing<String>> {
    let text = Zeroizing::new(text::decode(&read(path, MAX_TEXT)?));
    ensure!(!text.contains(text::NOT_TEXT), "{} is not UTF-8 text", input_name(path));
    Ok(Zeroizing::new(text.trim().to_owned()))
}

/// The bytes in a file of a label and hex digits, unless those are damaged. Where its lines break
/// does not matter, so a file survives mail and chat.
pub fn read_labelled<const N: usize>(
    path: &Path,
    check_label: impl FnOnce(&str) -> Result<()>,
) -> Result<Option<Zeroizing<[u8; N]>>> {
    let text = read_text(path)?;
    let mut words = text.split_whitespace();
    check_label(words.next().with_context(|| format!("{} is empty", input_name(path)))?)?;
    let mut digits = Zeroizing::new(String::with_capacity(text.len()));
    digits.extend(words);
    let mut bytes = Zeroizing::new([0; N]);
    Ok(hex::decode_to_slice(&*digits, &mut *bytes).is_ok().then_some(bytes))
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
    ensure!(osd_runtime::is_public_key(&key), "the key in {} is damaged", input_name(path));
    Ok(key)
}

fn read_key(path: &Path, label: &str) -> Result<Zeroizing<[u8; 32]>> {
    let name = input_name(path);
    let key = read_labelled(path, |found| match found {
        _ if found == label => Ok(()),
        SECRET_KEY => bail!("{name} is a secret key; give its .pub file"),
        PUBLIC_KEY => bail!("{name} is a public key; signing takes the secret one"),
        _ => bail!("{name} is no key from `osdctl fn keygen`"),
    })?;
    key.with_context(|| format!("the key in {name} is not 64 hex digits"))
}
