//! A client behind the kernel's FUSE.

mod open_files;
mod operations;
mod splice;
mod translate;

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{Config, Errno, MountOption, Notifier, Session, SessionACL};
use parking_lot::Mutex;

use self::open_files::OpenFiles;
use self::operations::Operations;
use crate::client::repeat;
use crate::{DirectoryEntry, Error, Result, Wofs};

const THREADS: usize = 4;
const WRITE_BACK_PERIOD: Duration = Duration::from_secs(1);

/// How a file system is mounted. Start from the default.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct MountOptions {
    /// How long the kernel may trust names and attributes. By default not at all, so that other
    /// clients' changes show at once.
    pub cache: Duration,
    /// Whether other users may use the mount, as their permissions allow.
    pub allow_other: bool,
    /// Whether changes are refused.
    pub read_only: bool,
}

/// A mounted file system. Dropping it unmounts.
pub struct Mount {
    session: Session<Operations>,
    state: Arc<State>,
}

struct State {
    wofs: Arc<Wofs>,
    cache: Duration,
    files: OpenFiles,
    /// What each open directory held when it was last read from its start.
    listings: Mutex<HashMap<u64, Vec<DirectoryEntry>>>,
    directories_opened: AtomicU64,
    kernel: OnceLock<Notifier>,
}

impl Mount {
    /// Mounts `wofs` on a folder. Whoever uses that waits until [`Self::serve`].
    pub fn new(wofs: Arc<Wofs>, folder: &Path, options: &MountOptions) -> io::Result<Self> {
        if !folder.metadata()?.is_dir() {
            return Err(io::ErrorKind::NotADirectory.into());
        }
        let state = Arc::new(State {
            files: OpenFiles::new(wofs.clone()),
            wofs,
            cache: options.cache,
            listings: Mutex::default(),
            directories_opened: AtomicU64::new(0),
            kernel: OnceLock::new(),
        });
        let mut config = Config::default();
        config.n_threads = Some(THREADS);
        config.acl = if options.allow_other { SessionACL::All } else { SessionACL::Owner };
        config.mount_options = vec![
            MountOption::FSName("wofs".into()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
            if options.read_only { MountOption::RO } else { MountOption::RW },
        ];
        let session = Session::new(Operations(state.clone()), folder, &config)?;
        state.kernel.get_or_init(|| session.notifier());
        repeat(&state, WRITE_BACK_PERIOD, |state| state.files.write_back_all());
        Ok(Self { session, state })
    }

    /// A way for another thread to unmount.
    pub fn unmounter(&mut self) -> impl FnMut() -> io::Result<()> + Send + use<> {
        let mut unmounter = self.session.unmount_callable();
        move || unmounter.unmount()
    }

    /// Answers the kernel until the file system is unmounted, and then closes the client.
    pub fn serve(self) -> io::Result<()> {
        let served = self.session.run();
        self.state.files.write_back_all();
        served.and(self.state.wofs.close().map_err(io::Error::other))
    }
}

/// A program gets only a number, so the cause of an `EIO` goes to standard error.
#[doc(hidden)]
impl From<Error> for Errno {
    fn from(error: Error) -> Self {
        if error.errno() == libc::EIO {
            osd_program::say("wofs", &error);
        }
        Self::from_i32(error.errno())
    }
}

/// A change that lost its lock has done nothing, and a program could do no better than repeat it.
fn persistently<T>(mut change: impl FnMut() -> Result<T>) -> Result<T> {
    match change() {
        Err(Error::LeaseLost) => change(),
        result => result,
    }
}
