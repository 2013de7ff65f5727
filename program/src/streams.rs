//! Paths that stand for a standard stream.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

pub fn is_standard(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// Whether `path` leads to the file that `stream` has open, as `/dev/stdin` does.
pub fn is_stream(path: &Path, stream: impl AsFd) -> bool {
    let open = stream.as_fd().try_clone_to_owned().and_then(|fd| File::from(fd).metadata());
    matches!((fs::metadata(path), open), (Ok(a), Ok(b)) if (a.dev(), a.ino()) == (b.dev(), b.ino()))
}

pub fn is_standard_output(path: &Path) -> bool {
    is_standard(path) || is_stream(path, io::stdout())
}
