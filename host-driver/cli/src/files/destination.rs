//! Data received.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};
use osd_program::is_standard_output;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use tempfile::TempPath;

use super::{duplicate, follow_links, images, open_descriptor, temporary_beside};
use crate::output::{Report, STANDARD_OUTPUT, cannot_write};
use crate::session::Session;

/// A regular file is written under another name and renamed by [`Self::commit`], so a failure
/// leaves what was there.
pub struct Destination {
    file: File,
    name: String,
    replacement: Option<Replacement>,
    is_stdout: bool,
}

struct Replacement {
    temporary: TempPath,
    path: PathBuf,
    /// Whether there is an old file, whose data a power cut must not cost.
    overwrites: bool,
    interrupted: Arc<AtomicBool>,
}

impl Destination {
    pub fn open(path: Option<&Path>, session: &Session) -> Result<Self> {
        let Some(path) = path.filter(|path| !is_standard_output(path)) else {
            let (file, name) = (duplicate(io::stdout())?, STANDARD_OUTPUT.to_owned());
            images::refuse_as_output(&file, &name, session)?;
            return Ok(Self { file, name, replacement: None, is_stdout: true });
        };
        let (name, target) = (path.display().to_string(), follow_links(path));
        let failure = || format!("cannot write {name}");
        let opened = match target {
            Some(_) => File::options().write(true).open(path),
            None => open_descriptor(path),
        };
        let old = match opened {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            opened => Some(opened.with_context(failure)?),
        };
        let mut permissions = None;
        if let Some(file) = old {
            images::refuse_as_output(&file, &name, session)?;
            let metadata = file.metadata()?;
            if !metadata.is_file() || target.is_none() {
                return Ok(Self { file, name, replacement: None, is_stdout: false });
            }
            permissions = Some(Permissions::from_mode(metadata.mode() & 0o777));
        }
        let (file, replacement) =
            Replacement::new(target.with_context(failure)?, permissions).with_context(failure)?;
        Ok(Self { file, name, replacement: Some(replacement), is_stdout: false })
    }

    pub fn is_stdout(&self) -> bool {
        self.is_stdout
    }

    /// Puts the file in place. `report` is passed on unless it would land in the data.
    pub fn commit(self, report: Report) -> Result<Report> {
        if let Some(Replacement { temporary, path, overwrites, .. }) = self.replacement {
            let synced = if overwrites { self.file.sync_all() } else { Ok(()) };
            synced
                .and_then(|()| temporary.persist(path).map_err(|failure| failure.error))
                .map_err(|error| cannot_write(&self.name, error))?;
        }
        Ok(if self.is_stdout { Report::NONE } else { report })
    }
}

impl Write for Destination {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        if self.replacement.as_ref().is_some_and(|new| new.interrupted.load(Ordering::Relaxed)) {
            return Err(io::Error::other(format!("interrupted; {} is unchanged", self.name)));
        }
        self.file.write(data).map_err(|error| cannot_write(&self.name, error))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Replacement {
    fn new(path: PathBuf, old_permissions: Option<Permissions>) -> io::Result<(File, Self)> {
        // The first signal lets the temporary file be removed; a second ends the program at once.
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGHUP, SIGINT, SIGTERM].into_iter().filter(|signal| !is_ignored(*signal)) {
            signal_hook::flag::register_conditional_default(signal, interrupted.clone())?;
            signal_hook::flag::register(signal, interrupted.clone())?;
        }
        let mode = old_permissions.as_ref().map_or(0o666, Permissions::mode);
        let (file, temporary) = temporary_beside(&path, mode)?;
        let overwrites = old_permissions.is_some();
        if let Some(permissions) = old_permissions {
            // The umask has had its say, and not every file system has permissions.
            let _ = file.set_permissions(permissions);
        }
        Ok((file, Self { temporary, path, overwrites, interrupted }))
    }
}

/// Under `nohup` or in a script's background job, a signal must stay without effect.
fn is_ignored(signal: i32) -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok())
        .is_some_and(|mask| mask >> (signal - 1) & 1 == 1)
}
