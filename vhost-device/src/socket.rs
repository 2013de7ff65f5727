//! A listening socket and its file.

use std::fs;
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

/// Removes its file when dropped.
pub struct Socket {
    pub listener: UnixListener,
    pub path: PathBuf,
    identity: (u64, u64),
}

impl Socket {
    /// Listens at `path`, in place of a socket file that a dead process left there.
    pub fn bind(path: &Path) -> Result<Self> {
        let bind = || -> Result<Self> {
            let listener = match UnixListener::bind(path) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                    remove_if_stale(path)?;
                    UnixListener::bind(path)?
                }
                other => other?,
            };
            listener.set_nonblocking(true)?;
            Ok(Self { listener, path: path.to_owned(), identity: identity(path)? })
        };
        bind().with_context(|| format!("cannot listen on {}", path.display()))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // Someone may have removed our file and put their own there.
        if identity(&self.path).is_ok_and(|found| found == self.identity) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn identity(path: &Path) -> io::Result<(u64, u64)> {
    fs::symlink_metadata(path).map(|file| (file.dev(), file.ino()))
}

fn remove_if_stale(path: &Path) -> Result<()> {
    let is_socket = fs::symlink_metadata(path)?.file_type().is_socket();
    ensure!(is_socket, "the file exists and is not a socket");
    // A blocking probe would hang on a stopped listener whose backlog is full.
    let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
    let probe = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    match rustix::net::connect(probe, &SocketAddrUnix::new(path)?) {
        Err(Errno::CONNREFUSED) => Ok(fs::remove_file(path)?),
        Ok(()) | Err(Errno::AGAIN) => bail!("the socket is in use"),
        Err(error) => Err(error.into()),
    }
}
