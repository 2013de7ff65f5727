//! The FILE of a command: where data comes from or goes to. `-` is the standard stream.

mod descriptor;
mod destination;
mod images;
mod source;

use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};
use osd_program::{is_standard, is_stream};
use tempfile::TempPath;

pub use self::descriptor::open_descriptor;
pub use self::destination::Destination;
pub use self::source::{MAX_HELD, Source};
use crate::usage;

/// As many as Linux follows.
const MAX_LINKS: usize = 40;

/// Every file is opened for reading here, so that no two of them share standard input.
pub fn open_input(path: &Path) -> Result<File> {
    static IS_TAKEN: AtomicBool = AtomicBool::new(false);
    let opened = match is_standard_input(path) {
        true if IS_TAKEN.swap(true, Ordering::Relaxed) => {
            return Err(usage("only one file can be standard input"));
        }
        true => duplicate(io::stdin()),
        false => File::open(path),
    };
    opened.with_context(|| format!("cannot open {}", input_name(path)))
}

pub fn input_name(path: &Path) -> String {
    if is_standard(path) { "standard input".into() } else { path.display().to_string() }
}

fn is_standard_input(path: &Path) -> bool {
    // Under their own names these can be read any number of times.
    let is_repeatable = || path == "/dev/null" || path.is_file() && !is_descriptor(path);
    is_standard(path) || is_stream(path, io::stdin()) && !is_repeatable()
}

/// Where symbolic links lead, which need not exist. Nothing for a path such as `/dev/fd/3`: it
/// stands for an open file, which a new file under its last known name would not replace.
pub fn follow_links(path: &Path) -> Option<PathBuf> {
    last_link(path).ok()
}

/// The same, or as the error the link in `/proc`.
fn last_link(path: &Path) -> Result<PathBuf, PathBuf> {
    let file_system = |link: &Path| link.symlink_metadata().map(|link| link.dev()).ok();
    let mut path = path.to_owned();
    for _ in 0..MAX_LINKS {
        let Ok(target) = fs::read_link(&path) else { break };
        if file_system(&path) == file_system("/proc/self".as_ref()) {
            return Err(path);
        }
        path.pop();
        path.push(target);
    }
    Ok(path)
}

pub fn is_descriptor(path: &Path) -> bool {
    follow_links(path).is_none()
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(".".as_ref())
}

/// A file that is to become `path`. No error gives its hidden name.
pub fn temporary_beside(path: &Path, mode: u32) -> io::Result<(File, TempPath)> {
    let create = |name: &Path| File::options().write(true).create_new(true).mode(mode).open(name);
    Ok(tempfile::Builder::new().prefix(".osdctl-").make_in(folder_of(path), create)?.into_parts())
}

pub fn is_storage(metadata: &Metadata) -> bool {
    metadata.is_file() || metadata.file_type().is_block_device()
}

/// A standard stream without the standard library's buffer, which splits output at newlines.
fn duplicate(stream: impl AsFd) -> io::Result<File> {
    stream.as_fd().try_clone_to_owned().map(File::from)
}
