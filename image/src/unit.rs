//! A running device behind its lock.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use osd_flash::sim::Simulator;
use osd_protocol::{Cause, Sense};
use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::backlog::Pressure;
use crate::error::Reason;
use crate::firmware::{Boot, Firmware, Hardware, HostDevice, Settings};
use crate::mover::Engines;
use crate::waker::Waker;
use crate::{Error, Fault};

/// A running device, which holds its image locked. Dropping it closes it.
pub struct Image {
    inner: Mutex<Inner>,
    /// Told when the sole writer or the last visitor leaves.
    pub(crate) changed: Condvar,
    /// Unless the image is of flash, which only the firmware can reach.
    pub(crate) engines: Option<Arc<Engines>>,
    chip: Option<Simulator>,
    settings: Settings,
    path: PathBuf,
}

/// Turns true when the sole writer leaves. Whoever holds one then has not yet had its turn.
pub type Ticket = Arc<AtomicBool>;

pub struct Inner {
    /// `None` if it did not come up again after a power cut.
    firmware: Option<Firmware>,
    /// The threads that are in the middle of long work.
    pub visitors: usize,
    /// The turns that clients' commands have had.
    pub turns: u64,
    /// Those who wait for the sole writer, and those who waited for the last one.
    pub waiting: Ticket,
    pub wakers: Vec<Arc<Waker>>,
    pub woken: Option<Ticket>,
}

impl Inner {
    #[inline]
    pub fn device(&mut self) -> Result<&mut HostDevice, Sense> {
        self.firmware.as_mut().map(Firmware::device).ok_or(Sense::new(Cause::NeedsRestart))
    }

    /// `waker` is raised when the sole writer leaves.
    pub fn line_up(&mut self, waker: &Arc<Waker>) -> Ticket {
        if !self.wakers.iter().any(|known| Arc::ptr_eq(known, waker)) {
            self.wakers.push(waker.clone());
        }
        self.waiting.clone()
    }
}

impl Image {
    pub(crate) fn boot(
        path: &Path,
        hardware: Hardware,
        boot: Boot,
        settings: Settings,
        avoid_io_uring: bool,
    ) -> Result<Self, Reason> {
        let (chip, engines) = match &hardware {
            Hardware::Chip(chip) => (Some(chip.clone()), None),
            Hardware::Disk(file) => {
                (None, Some(Arc::new(Engines::new(file.disk.clone(), !avoid_io_uring))))
            }
        };
        let firmware = Some(Firmware::start(hardware, boot, &settings)?);
        let (visitors, turns, waiting, wakers, woken) = Default::default();
        let inner = Mutex::new(Inner { firmware, visitors, turns, waiting, wakers, woken });
        Ok(Self { inner, changed: Condvar::new(), engines, chip, settings, path: path.to_owned() })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// What reads the image, unless that is of flash.
    pub fn engine_name(&self) -> Option<&'static str> {
        self.engines.as_ref().map(|it| if it.uses_io_uring { "io_uring" } else { "threads" })
    }

    /// Restarts the firmware first if the power was cut.
    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, Inner> {
        let mut inner = self.inner.lock();
        if self.is_off() {
            self.restore_power(&mut inner).ok();
        }
        inner
    }

    /// Runs `work` under the lock.
    #[inline]
    pub(crate) fn with_device<T>(
        &self,
        work: impl FnOnce(&mut HostDevice) -> T,
    ) -> Result<T, Sense> {
        self.lock().device().map(work)
    }

    #[inline]
    pub(crate) fn is_off(&self) -> bool {
        self.chip.as_ref().is_some_and(|chip| !chip.is_on())
    }

    #[inline]
    pub(crate) fn pressure(&self, hurried: bool) -> Pressure {
        self.engines.as_ref().map_or(Pressure::None, |it| it.disk.backlog.pressure(hurried))
    }

    /// Breaks the flash chip under the running firmware.
    pub fn inject(&self, fault: Fault) -> Result<(), Error> {
        let mut inner = self.lock();
        let inflicted =
            self.chip.as_ref().ok_or(Reason::NoChip).and_then(|chip| fault.inflict(chip));
        inflicted.and_then(|()| self.restore_power(&mut inner)).map_err(|it| it.at(&self.path))
    }

    /// Makes everything durable and unlocks the image.
    pub fn close(self) -> Result<(), Error> {
        let closed = self.with_device(|device| device.shut_down()).flatten();
        closed.map_err(|sense| Reason::from(sense).at(&self.path))
    }

    #[cold]
    fn restore_power(&self, inner: &mut MutexGuard<'_, Inner>) -> Result<(), Reason> {
        // Visitors are in the middle of the old firmware, and leave when they see the power gone.
        self.changed.wait_while(inner, |inner| self.is_off() && inner.visitors > 0);
        if let Some(chip) = self.chip.clone().filter(|chip| !chip.is_on()) {
            inner.firmware = None;
            chip.power_on()?;
            inner.firmware =
                Some(Firmware::start(Hardware::Chip(chip), Boot::Mount, &self.settings)?);
        }
        Ok(())
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        // A panic may have stopped a command midway. The journal holds all that was completed.
        if !std::thread::panicking() {
            self.with_device(|device| device.shut_down()).ok();
        }
    }
}
