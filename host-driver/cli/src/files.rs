//! The FILE of a command: where data comes from or goes to. `-` is the standard stream.

use std::fs::{self, File, Metadata, Permissions, TryLockError};
use std::io::{self, Read, Seek, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, bail};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use tempfile::TempPath;

use crate::output::Report;
use crate::progress::Progress;
use crate::session::Session;

/// As many as Linux follows.
const MAX_LINKS: usize = 40;

pub fn is_standard(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// Data to send.
pub struct Source {
    file: File,
    pub name: String,
    /// The bytes to come, where that can be known.
    pub size: Option<u64>,
    progress: Progress,
}

impl Source {
    pub fn open(path: &Path, session: &Session) -> Result<Self> {
        let (name, file) = match is_standard(path) {
            true => ("standard input".into(), duplicate(io::stdin())),
            false => (path.display().to_string(), File::open(path)),
        };
        let mut file = file.with_context(|| format!("cannot open {name}"))?;
        let metadata = file.metadata()?;
        if metadata.is_dir() {
            bail!("{name} is a directory");
        }
        let device = refuse_device(&metadata, &name, session)?;
        // Reading a locked file is harmless unless it may be this very daemon's image.
        if device.is_some_and(|device| device.file_type().is_socket()) {
            refuse_locked(&file, &name)?;
        }
        let size = if is_storage(&metadata) { bytes_left(&mut file).ok() } else { None };
        // The files of /proc claim to be empty.
        let size = size.filter(|size| *size > 0);
        Ok(Self { file, name, size, progress: Progress::new(size) })
    }

    /// The next `most` bytes, or fewer at the end.
    pub fn next(&mut self, most: u64) -> Result<Vec<u8>> {
        let mut data = Vec::new();
        self.take(most).read_to_end(&mut data)?;
        Ok(data)
    }
}

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.file.read(buffer).map_err(|error| named(error, "read", &self.name))?;
        self.progress.add(length as u64);
        Ok(length)
    }
}

/// Data received. A regular file is written under another name and renamed by [`Self::commit`],
/// so a failure leaves what was there.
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
        let stdout = duplicate(io::stdout())?;
        let is_stdout = |path: &&Path| {
            is_standard(path)
                || matches!((fs::metadata(path), stdout.metadata()), (Ok(a), Ok(b)) if same(&a, &b))
        };
        let Some(path) = path.filter(|path| !is_stdout(path)) else {
            let name = "standard output".to_owned();
            protect_images(&stdout, &name, session)?;
            return Ok(Self { file: stdout, name, replacement: None, is_stdout: true });
        };
        let name = path.display().to_string();
        let cannot_write = || format!("cannot write {name}");
        let old = match File::options().write(true).open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            opened => Some(opened.with_context(cannot_write)?),
        };
        let mut permissions = None;
        if let Some(file) = old {
            protect_images(&file, &name, session)?;
            let metadata = file.metadata()?;
            if !metadata.is_file() {
                return Ok(Self { file, name, replacement: None, is_stdout: false });
            }
            permissions = Some(Permissions::from_mode(metadata.mode() & 0o777));
        }
        let (file, replacement) = Replacement::new(path, permissions).with_context(cannot_write)?;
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
                .map_err(|error| named(error, "write", &self.name))?;
        }
        Ok(if self.is_stdout { Report::NONE } else { report })
    }
}

impl Write for Destination {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        if self.replacement.as_ref().is_some_and(|new| new.interrupted.load(Ordering::Relaxed)) {
            return Err(io::Error::other(format!("interrupted; {} is unchanged", self.name)));
        }
        self.file.write(data).map_err(|error| named(error, "write", &self.name))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Replacement {
    fn new(path: &Path, old_permissions: Option<Permissions>) -> io::Result<(File, Self)> {
        // Replace what a symbolic link leads to, not the link.
        let mut path = std::path::absolute(path)?;
        for _ in 0..MAX_LINKS {
            let Ok(target) = fs::read_link(&path) else { break };
            path.pop();
            path.push(target);
        }
        // The first signal lets the temporary file be removed; a second ends the program at once.
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGHUP, SIGINT, SIGTERM].into_iter().filter(|signal| !is_ignored(*signal)) {
            signal_hook::flag::register_conditional_default(signal, interrupted.clone())?;
            signal_hook::flag::register(signal, interrupted.clone())?;
        }
        let (file, temporary) = tempfile::Builder::new()
            .prefix(".osdctl-")
            .permissions(old_permissions.clone().unwrap_or(Permissions::from_mode(0o666)))
            .tempfile_in(path.parent().unwrap_or(&path))?
            .into_parts();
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

/// Keeps output away from the device's image, and from that of any other that is running.
fn protect_images(file: &File, name: &str, session: &Session) -> Result<()> {
    refuse_device(&file.metadata()?, name, session)?;
    refuse_locked(file, name)
}

/// Reading the image into itself would fill it, and writing it would destroy it. Returns what is
/// at the device's path.
fn refuse_device(file: &Metadata, name: &str, session: &Session) -> Result<Option<Metadata>> {
    match fs::metadata(session.path()?) {
        Ok(device) if same(&device, file) => bail!("{name} is the device itself"),
        device => Ok(device.ok()),
    }
}

/// A daemon's image is known only by its lock.
fn refuse_locked(file: &File, name: &str) -> Result<()> {
    // On a new description of the file our lock ends here, and leaves the caller's own alone.
    if is_storage(&file.metadata()?)
        && let Ok(again) = File::open(format!("/proc/self/fd/{}", file.as_raw_fd()))
        && matches!(again.try_lock_shared(), Err(TryLockError::WouldBlock))
    {
        bail!("{name} is locked by another program, as a running device's image is");
    }
    Ok(())
}

pub fn is_storage(metadata: &Metadata) -> bool {
    metadata.is_file() || metadata.file_type().is_block_device()
}

fn same(a: &Metadata, b: &Metadata) -> bool {
    let both_block = a.file_type().is_block_device() && b.file_type().is_block_device();
    (a.dev(), a.ino()) == (b.dev(), b.ino()) || both_block && a.rdev() == b.rdev()
}

/// A standard stream without the standard library's buffer, which splits output at newlines.
fn duplicate(stream: impl AsFd) -> io::Result<File> {
    stream.as_fd().try_clone_to_owned().map(File::from)
}

fn bytes_left(file: &mut File) -> io::Result<u64> {
    let start = file.stream_position()?;
    let end = file.seek(io::SeekFrom::End(0))?;
    file.seek(io::SeekFrom::Start(start))?;
    Ok(end.saturating_sub(start))
}

fn named(error: io::Error, verb: &str, name: &str) -> io::Error {
    io::Error::new(error.kind(), format!("cannot {verb} {name}: {error}"))
}
