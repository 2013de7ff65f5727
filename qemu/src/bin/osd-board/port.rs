//! The board's serial port on the host: a pseudo-terminal, and a link to it.

use std::fs;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::{Mode, OFlags};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use rustix::termios::{OptionalActions, tcgetattr, tcsetattr};

/// Removes its link when dropped.
pub struct Port {
    /// QEMU's end.
    pub board: OwnedFd,
    /// A path of the clients' end that lasts only as long as we do. A link to `/dev/pts/N` that a
    /// kill left behind would soon lead to somebody's terminal.
    pub target: PathBuf,
    /// Held open, so that QEMU sees no hang-up between clients.
    _clients: OwnedFd,
    link: PathBuf,
}

impl Port {
    pub fn create(link: &Path) -> Result<Self> {
        let board = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC)?;
        grantpt(&board)?;
        unlockpt(&board)?;
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
        let clients = rustix::fs::open(ptsname(&board, [])?, flags, Mode::empty())?;
        let mut settings = tcgetattr(&clients)?;
        settings.make_raw();
        tcsetattr(&clients, OptionalActions::Now, &settings)?;

        if fs::read_link(link).is_ok_and(|old| old.starts_with("/proc") && !old.exists()) {
            fs::remove_file(link)?;
        }
        let target =
            PathBuf::from(format!("/proc/{}/fd/{}", std::process::id(), clients.as_raw_fd()));
        symlink(&target, link).with_context(|| format!("cannot create {}", link.display()))?;
        Ok(Self { board, target, _clients: clients, link: link.into() })
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        if fs::read_link(&self.link).is_ok_and(|found| found == self.target) {
            let _ = fs::remove_file(&self.link);
        }
    }
}
