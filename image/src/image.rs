//! Opening, creating and running an image.

use std::fs::{File, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use memmap2::{Advice, MmapMut};
use osd_core::{Allowance, Completion, Device, Engine, Job, Platform, Request, Step};
use osd_flash::sim::Simulator;
use osd_flash::{Flash, Geometry};
use osd_protocol::{Cause, Sense};
use osd_store::{Indirect, Layout, MIN_MEMORY, Medium, MountError, Store};
use self_cell::{MutBorrow, self_cell};

use crate::error::Reason;
use crate::file::FileMedium;
use crate::host::{Host, Observer};
use crate::{Backlog, Error, Fault, Media, chip};

/// The most bytes in either direction of one SCSI request: 8 MiB of data, and room for lists.
pub const MAX_TRANSFER: usize = (8 << 20) + (256 << 10);

/// Scratch space and parked commands. Only what gets used takes real memory.
const DEVICE_MEMORY: usize = 4 * MAX_TRANSFER;

/// From this size on, a search in the cache gains more from huge pages than they waste.
const LARGE_CACHE: usize = 32 << 20;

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
            forget_keys: false,
        }
    }
}

type AnyMedium<'m> = Box<dyn Medium + Send + 'm>;
type HostDevice<'m> = Device<'m, Indirect<AnyMedium<'m>>, Host>;

self_cell!(
    struct Running {
        owner: MutBorrow<MmapMut>,
        #[not_covariant]
        dependent: HostDevice,
    }
);

/// What the firmware runs on.
enum Hardware {
    Disk(FileMedium),
    Chip(Simulator),
}

/// What the firmware does first.
#[derive(Clone, Copy, PartialEq)]
enum Boot {
    Format,
    Mount,
    Salvage,
}

/// A running device, which holds its image locked. Dropping it closes it.
pub struct Image {
    /// `None` if the firmware did not come up again after a power cut.
    running: Option<Running>,
    chip: Option<Simulator>,
    backlog: Option<Backlog>,
    host: Host,
    options: Options,
    path: PathBuf,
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
        memory_for(&options, 0)?;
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
        mut options: Options,
    ) -> Result<Self, Reason> {
        let host = Host { observer: options.observer.take().map(Mutex::new).map(Arc::new) };
        let (chip, backlog) = match &hardware {
            Hardware::Chip(chip) => (Some(chip.clone()), None),
            Hardware::Disk(file) => (None, Some(file.backlog.clone())),
        };
        let running = Some(run(hardware, boot, host.clone(), &options)?);
        let mut image = Self { running, chip, backlog, host, options, path: path.to_owned() };
        if image.options.forget_keys {
            image.device(|device| device.forget_keys())??;
        }
        Ok(image)
    }

    /// Lets the firmware work, and restarts it if the power was cut meanwhile.
    fn device<T>(&mut self, work: impl FnOnce(&mut HostDevice<'_>) -> T) -> Result<T, Sense> {
        let running = self.running.as_mut().ok_or(Sense::new(Cause::NeedsRestart))?;
        let result = running.with_dependent_mut(|_, device| work(device));
        self.restore_power().ok();
        Ok(result)
    }

    fn restore_power(&mut self) -> Result<(), Reason> {
        if let Some(chip) = self.chip.clone().filter(|chip| !chip.is_on()) {
            self.running = None;
            chip.power_on()?;
            self.running =
                Some(run(Hardware::Chip(chip), Boot::Mount, self.host.clone(), &self.options)?);
        }
        Ok(())
    }

    /// What waits for the host's disk, unless the image is of flash.
    pub fn backlog(&self) -> Option<Backlog> {
        self.backlog.clone()
    }

    /// Breaks the flash chip under the running firmware.
    pub fn inject(&mut self, fault: Fault) -> Result<(), Error> {
        let inflicted =
            self.chip.as_ref().ok_or(Reason::NoChip).and_then(|chip| fault.inflict(chip));
        inflicted.and_then(|()| self.restore_power()).map_err(|reason| reason.at(&self.path))
    }

    /// Runs a request; see [`Device::execute`].
    pub fn execute(&mut self, request: Request<'_>) -> Completion {
        let completion = self.device(|device| device.execute(request));
        completion.unwrap_or_else(Completion::from)
    }

    /// Starts a request; see [`Device::start`].
    pub fn begin(&mut self, request: Request<'_>) -> Step {
        self.device(|device| device.start(request)).unwrap_or_else(|sense| Step::Done(sense.into()))
    }

    /// Goes on with a request; see [`Device::resume`].
    pub fn resume(&mut self, job: Job, data_in: &mut [u8]) -> Step {
        self.device(|device| device.resume(job, data_in))
            .unwrap_or_else(|sense| Step::Done(sense.into()))
    }

    /// Makes all completed commands durable.
    pub fn flush(&mut self) -> Result<(), Sense> {
        self.device(|device| device.flush())?
    }

    /// Does a step of background work; see [`Device::tick`].
    pub fn tick(&mut self) -> Result<bool, Sense> {
        self.device(|device| device.tick())?
    }

    /// Forgets a connection's parked commands and unfinished uploads.
    pub fn disconnect(&mut self, nexus: u64) {
        self.device(|device| device.disconnect(nexus)).ok();
    }

    /// Makes everything durable and unlocks the image.
    pub fn close(mut self) -> Result<(), Error> {
        self.device(|device| device.shut_down())
            .flatten()
            .map_err(|sense| Reason::from(sense).at(&self.path))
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

/// The bytes for the firmware, with `tables` of them for a translation layer.
fn memory_for(options: &Options, tables: usize) -> Result<MmapMut, Reason> {
    if options.memory < MIN_MEMORY {
        return Err(MountError::Memory.into());
    }
    let total = options.memory.checked_add(DEVICE_MEMORY + tables);
    // The kernel provides it only as it is touched.
    let memory = total
        .and_then(|total| MmapMut::map_anon(total).ok())
        .ok_or(Reason::Memory(options.memory))?;
    if options.memory >= LARGE_CACHE {
        memory.advise_range(Advice::HugePage, 0, options.memory).ok();
    }
    Ok(memory)
}

/// Starts the firmware.
fn run(
    hardware: Hardware,
    boot: Boot,
    mut host: Host,
    options: &Options,
) -> Result<Running, Reason> {
    let tables = if let Hardware::Chip(chip) = &hardware { chip.geometry().memory() } else { 0 };
    Running::try_new(MutBorrow::new(memory_for(options, tables)?), |buffer| {
        let (store_memory, rest) = buffer.borrow_mut().split_at_mut(options.memory);
        let (device_memory, tables) = rest.split_at_mut(DEVICE_MEMORY);
        let (layout, medium): (_, AnyMedium<'_>) = match hardware {
            Hardware::Disk(file) => (Layout::for_disk(file.size()), Box::new(file)),
            Hardware::Chip(chip) => {
                let driven = || chip.chip().map_err(osd_flash::MountError::from);
                // Salvaging a log that is whole could bring back what a cut has torn.
                let damaged = boot == Boot::Salvage
                    && Flash::mount(driven()?, tables).err()
                        == Some(osd_flash::MountError::DamagedLog);
                let flash = match boot {
                    Boot::Format => Flash::format(driven()?, tables),
                    _ if damaged => Flash::salvage(driven()?, tables),
                    _ => Flash::mount(driven()?, tables),
                };
                (chip.geometry().layout(), Box::new(flash?))
            }
        };
        let store = match boot {
            Boot::Format => {
                let random = u128::from(host.random()) << 64 | u128::from(host.random());
                Store::format(Indirect(medium), layout, random.to_le_bytes(), store_memory)
            }
            Boot::Mount => Store::mount(Indirect(medium), store_memory),
            Boot::Salvage => Store::salvage(Indirect(medium), store_memory),
        };
        let mut device = Device::new(store?, host, MAX_TRANSFER, device_memory);
        if let Some(engine) = options.engine.clone() {
            device.set_engine(engine, Allowance::default());
        }
        Ok(device)
    })
}

fn is_missing(path: &Path) -> bool {
    path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound)
}
