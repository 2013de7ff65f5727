//! Opening, creating and running an image.

use std::fs::{File, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use osd_core::{Completion, Device, Platform, Request};
use osd_protocol::Sense;
use osd_store::{Layout, MIN_MEMORY, Medium, MountError, Store};
use self_cell::{MutBorrow, self_cell};

use crate::Error;
use crate::error::Reason;
use crate::file::FileMedium;
use crate::host::{Host, Observer};

/// The most bytes in either direction of one SCSI request: 8 MiB of data, and room for lists.
pub const MAX_TRANSFER: usize = (8 << 20) + (256 << 10);

/// Scratch space and parked commands. Only what gets used takes real memory.
const DEVICE_MEMORY: usize = 4 * MAX_TRANSFER;

/// How to run an image.
pub struct Options {
    /// The bytes that the store works in: at least 128 KiB, whatever the image's size.
    pub memory: usize,
    /// If the journal is damaged, give up the commands from the damage on instead of refusing.
    pub salvage: bool,
    /// Hears of each OSD command once it has run.
    pub observer: Option<Observer>,
}

impl Default for Options {
    fn default() -> Self {
        Self { memory: 64 << 20, salvage: false, observer: None }
    }
}

type HostDevice<'m> = Device<'m, FileMedium, Host>;

self_cell!(
    struct Running {
        owner: MutBorrow<Box<[u8]>>,
        #[not_covariant]
        dependent: HostDevice,
    }
);

/// A running device, which holds its image locked. Dropping it closes it.
pub struct Image {
    running: Running,
    path: PathBuf,
}

impl Image {
    /// Opens an image. One that may not be written opens read-only.
    pub fn open(path: &Path, options: Options) -> Result<Self, Error> {
        let opened =
            FileMedium::open(path).and_then(|medium| Self::start(path, medium, None, options));
        opened.map_err(|reason| reason.at(path))
    }

    /// Opens an image, or creates one of `size` bytes if nothing is at `path`.
    pub fn open_or_create(path: &Path, size: u64, options: Options) -> Result<Self, Error> {
        if is_missing(path) {
            Self::format(path, Some(size), false, options)
        } else {
            Self::open(path, options)
        }
    }

    /// Makes an empty image of `size` bytes, or of the present size. Unless forced, it overwrites
    /// only an empty file or an image.
    pub fn format(
        path: &Path,
        size: Option<u64>,
        force: bool,
        options: Options,
    ) -> Result<Self, Error> {
        let formatted = match is_missing(path) {
            true => size.ok_or(Reason::NoSize).and_then(|size| Self::create(path, size, options)),
            false => Self::overwrite(path, size, force, options),
        };
        formatted.map_err(|reason| reason.at(path))
    }

    /// The image gets its name only once it is whole, so no failure leaves half of one.
    fn create(path: &Path, size: u64, options: Options) -> Result<Self, Reason> {
        let directory =
            path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
        // Opened first, so that a missing directory is not reported under a temporary name.
        let listing = File::open(directory)?;
        let temporary = tempfile::Builder::new()
            .prefix(".osd-new-")
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(directory)?;
        let (file, temporary) = temporary.into_parts();
        let image = Self::start(path, FileMedium::lock(file)?, Some(size), options)?;
        temporary.persist_noclobber(path).map_err(|failure| failure.error)?;
        listing.sync_all()?;
        Ok(image)
    }

    fn overwrite(
        path: &Path,
        size: Option<u64>,
        force: bool,
        options: Options,
    ) -> Result<Self, Reason> {
        let mut medium = FileMedium::open(path)?;
        let present = Some(medium.size()).filter(|size| *size > 0);
        if present.is_some()
            && !force
            && !osd_store::is_image(&mut medium).map_err(MountError::from)?
        {
            return Err(Reason::Foreign);
        }
        Self::start(path, medium, Some(size.or(present).ok_or(Reason::NoSize)?), options)
    }

    /// Mounts `medium`, or formats it if given a size.
    fn start(
        path: &Path,
        mut medium: FileMedium,
        format: Option<u64>,
        options: Options,
    ) -> Result<Self, Reason> {
        let Options { memory, salvage, observer } = options;
        if memory < MIN_MEMORY {
            return Err(MountError::Memory.into());
        }
        let buffer =
            memory.checked_add(DEVICE_MEMORY).and_then(zeroed).ok_or(Reason::Memory(memory))?;
        let mut host = Host { observer };
        let running = Running::try_new(MutBorrow::new(buffer), |buffer| {
            let (store_memory, device_memory) = buffer.borrow_mut().split_at_mut(memory);
            let store = match format {
                Some(size) => {
                    let layout = Layout::for_disk(size);
                    layout.check(size)?;
                    medium.resize(size)?;
                    let random = u128::from(host.random()) << 64 | u128::from(host.random());
                    Store::format(medium, layout, random.to_le_bytes(), store_memory)?
                }
                None if salvage => Store::salvage(medium, store_memory)?,
                None => Store::mount(medium, store_memory)?,
            };
            Ok::<_, Reason>(Device::new(store, host, MAX_TRANSFER, device_memory))
        })?;
        Ok(Self { running, path: path.to_owned() })
    }

    fn device<T>(&mut self, work: impl FnOnce(&mut HostDevice<'_>) -> T) -> T {
        self.running.with_dependent_mut(|_, device| work(device))
    }

    /// Runs a request; see [`Device::execute`].
    pub fn execute(&mut self, request: Request<'_>) -> Completion {
        self.device(|device| device.execute(request))
    }

    /// Makes all completed commands durable.
    pub fn flush(&mut self) -> Result<(), Sense> {
        self.device(|device| device.flush())
    }

    /// Does a step of background work; see [`Device::tick`].
    pub fn tick(&mut self) -> Result<bool, Sense> {
        self.device(|device| device.tick())
    }

    /// Forgets a connection's parked commands and unfinished uploads.
    pub fn disconnect(&mut self, nexus: u64) {
        self.device(|device| device.disconnect(nexus));
    }

    /// Makes everything durable and unlocks the image.
    pub fn close(mut self) -> Result<(), Error> {
        self.device(|device| device.shut_down()).map_err(|sense| Reason::from(sense).at(&self.path))
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        // A panic may have stopped a command midway. The journal holds all that was completed.
        if !std::thread::panicking() {
            self.device(|device| device.shut_down()).ok();
        }
    }
}

fn is_missing(path: &Path) -> bool {
    path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound)
}

/// Zeroed memory that the kernel provides only as it is touched, or `None` if there is too little.
fn zeroed(size: usize) -> Option<Box<[u8]>> {
    zerocopy::FromZeros::new_box_zeroed_with_elems(size).ok()
}
