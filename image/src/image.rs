//! Opening and creating an image.

use std::fs::{File, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::{Arc, Mutex};

use osd_core::Engine;
use osd_flash::Geometry;
use osd_store::{Layout, Medium, MountError};

use crate::error::Reason;
use crate::file::FileMedium;
use crate::firmware::{Boot, Hardware, Settings, memory_for};
use crate::host::{Host, Observer};
use crate::unit::Image;
use crate::{Error, Media, chip};

/// How to run an image. Start from the default.
#[non_exhaustive]
pub struct Options {
    /// The bytes that the store works in: at least 128 KiB, whatever the image's size.
    pub memory: usize,
    /// If the journal is damaged, give up the commands from the damage on instead of refusing.
    pub salvage: bool,
    /// Hears of each OSD command once it has run.
    #[doc(hidden)]
    pub observer: Option<Observer>,
    /// The medium.
    pub media: Media,
    /// What runs functions, if not the interpreter.
    #[doc(hidden)]
    pub engine: Option<Arc<dyn Engine>>,
    /// Use threads even where the kernel allows io_uring.
    #[doc(hidden)]
    pub avoid_io_uring: bool,
    /// Drop all keys and security methods, as after losing the master key. The data stays.
    pub forget_keys: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            memory: 64 << 20,
            salvage: false,
            observer: None,
            media: Media::default(),
            engine: None,
            avoid_io_uring: false,
            forget_keys: false,
        }
    }
}

impl Image {
    /// Opens an image. One that may not be written opens read-only.
    pub fn open(path: &Path, options: Options) -> Result<Self, Error> {
        let opened = FileMedium::open(path).and_then(|mut file| {
            let geometry = chip::recognise(&mut file)?;
            if geometry.is_some() || osd_store::is_image(&mut file) == Ok(true) {
                options.media.check(geometry)?;
            }
            let hardware = match geometry {
                Some(geometry) => Hardware::Chip(chip::attach(file, geometry)),
                None => Hardware::Disk(file),
            };
            let boot = if options.salvage { Boot::Salvage } else { Boot::Mount };
            Self::start(path, hardware, boot, options)
        });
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
    /// only an empty file or an image, whose medium it keeps unless told otherwise.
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
            .permissions(Permissions::from_mode(0o600))
            .tempfile_in(directory)?;
        let (file, temporary) = temporary.into_parts();
        let image = Self::make(path, FileMedium::lock(file)?, size, None, options)?;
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
        let mut file = FileMedium::open(path)?;
        let recognised = chip::recognise(&mut file);
        let old = recognised.as_ref().ok().copied().flatten();
        let present = old.map(|chip| chip.size()).or(Some(file.size()).filter(|size| *size > 0));
        if present.is_some()
            && !force
            && matches!(recognised, Ok(None))
            && !osd_store::is_image(&mut file).map_err(MountError::from)?
        {
            return Err(Reason::Foreign);
        }
        Self::make(path, file, size.or(present).ok_or(Reason::NoSize)?, old, options)
    }

    /// Formats `file`, which holds the chip `old` if any. Wrong options leave it as it is.
    fn make(
        path: &Path,
        mut file: FileMedium,
        size: u64,
        old: Option<Geometry>,
        options: Options,
    ) -> Result<Self, Reason> {
        memory_for(options.memory, 0)?;
        let hardware = match options.media.plan(size, old)? {
            Some(geometry) => {
                Hardware::Chip(chip::manufacture(file, geometry, &options.media.bad_blocks)?)
            }
            None => {
                Layout::for_disk(size).check(size)?;
                file.resize(size)?;
                Hardware::Disk(file)
            }
        };
        Self::start(path, hardware, Boot::Format, options)
    }

    fn start(
        path: &Path,
        hardware: Hardware,
        boot: Boot,
        options: Options,
    ) -> Result<Self, Reason> {
        let Options { memory, observer, engine, avoid_io_uring, forget_keys, .. } = options;
        let host = Host { observer: observer.map(Mutex::new).map(Arc::new) };
        let image =
            Self::boot(path, hardware, boot, Settings { memory, engine, host }, avoid_io_uring)?;
        if forget_keys {
            image.with_device(|device| device.forget_keys())??;
        }
        Ok(image)
    }
}

fn is_missing(path: &Path) -> bool {
    path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound)
}
