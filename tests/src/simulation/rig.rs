//! The firmware on any medium, with a clock that tests control, behind the initiator.

use std::error::Error;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use osd_core::{Allowance, Completion, Device, Job, Platform, Request, Step};
use osd_flash::Flash;
use osd_flash::sim::Simulator;
use osd_initiator::{Options, Osd, Response, Transport};
use osd_runtime::{Interpreter, Limits};
use osd_store::{Bug, Indirect, Layout, Medium, MountError, Store};
use self_cell::{MutBorrow, self_cell};

use super::Disk;

/// 1 MiB of data, and room for lists.
const MAX_TRANSFER: usize = 33 << 15;

#[derive(Clone)]
pub(super) struct Simulated {
    clock: Arc<AtomicU64>,
    random: Arc<Mutex<fastrand::Rng>>,
}

impl Simulated {
    pub fn new() -> Self {
        let clock = Arc::new(AtomicU64::new(Rig::START));
        Self { clock, random: Arc::new(fastrand::Rng::with_seed(1).into()) }
    }

    pub fn advance(&self, milliseconds: u64) {
        self.clock.fetch_add(milliseconds, Ordering::Relaxed);
    }
}

impl Platform for Simulated {
    fn now(&mut self) -> u64 {
        self.clock.load(Ordering::Relaxed)
    }

    fn random(&mut self) -> u64 {
        self.random.lock().unwrap().u64(..)
    }
}

type AnyMedium<'m> = Box<dyn Medium + Send + 'm>;
type RigDevice<'m> = Device<'m, Indirect<AnyMedium<'m>>, Simulated>;

self_cell!(
    struct Firmware {
        owner: MutBorrow<(Vec<u8>, Vec<u8>)>,
        #[not_covariant]
        dependent: RigDevice,
    }
);

/// A running device. Clones share it, and dropping the last is like killing it: nothing is flushed.
#[derive(Clone)]
pub struct Rig {
    firmware: Arc<Mutex<Firmware>>,
    surroundings: Simulated,
}

impl Rig {
    /// The time at which every rig starts, in milliseconds since 1970.
    pub const START: u64 = 1_800_000_000_000;

    /// Makes an empty store.
    pub fn format(medium: impl Medium, layout: Layout) {
        let mut memory = vec![0; osd_store::MIN_MEMORY];
        Store::format(medium, layout, *b"a salt, a serial", &mut memory).unwrap();
    }

    /// An empty device of `size` bytes as on a disk, with 1 MiB of store memory.
    pub fn new(size: usize) -> (Self, Disk) {
        let disk = Disk::new(vec![0; size]);
        Self::format(disk.clone(), Layout::for_disk(size as u64));
        (Self::mount(disk.clone(), 1 << 20).unwrap(), disk)
    }

    /// Starts the device with `memory` bytes for the store.
    pub fn mount(medium: impl Medium + Send + 'static, memory: usize) -> Result<Self, MountError> {
        Self::mount_with(medium, memory, None)
    }

    /// As [`Self::mount`], perhaps with a deliberate bug.
    pub fn mount_with(
        medium: impl Medium + Send + 'static,
        memory: usize,
        bug: Option<Bug>,
    ) -> Result<Self, MountError> {
        Self::start(memory, 0, bug, |_| Ok(Box::new(medium)))
    }

    /// Makes an empty store on a chip, and stops cleanly.
    pub fn format_flash(chip: &Simulator) {
        let mut tables = vec![0; chip.geometry().memory()];
        let mut flash = Flash::format(chip.chip().unwrap(), &mut tables).unwrap();
        Self::format(Indirect(&mut flash), chip.geometry().layout());
        flash.shut_down().unwrap();
    }

    /// Starts the device on a chip, with `memory` bytes for the store.
    pub fn mount_flash(chip: &Simulator, memory: usize) -> Result<Self, Box<dyn Error>> {
        Self::start(memory, chip.geometry().memory(), None, |tables| {
            Ok(Box::new(Flash::mount(chip.chip()?, tables)?))
        })
    }

    /// `attach` gets `tables` bytes for the medium's own use.
    fn start<E: From<MountError>>(
        memory: usize,
        tables: usize,
        bug: Option<Bug>,
        attach: impl FnOnce(&mut [u8]) -> Result<AnyMedium<'_>, E>,
    ) -> Result<Self, E> {
        let surroundings = Simulated::new();
        let buffers = (vec![0xa5; memory + tables], vec![0; 3 * MAX_TRANSFER]);
        let firmware = Firmware::try_new(MutBorrow::new(buffers), |buffers| {
            let (store_memory, device_memory) = buffers.borrow_mut();
            let (store_memory, tables) = store_memory.split_at_mut(memory);
            let mut store = Store::mount(Indirect(attach(tables)?), store_memory)?;
            bug.into_iter().for_each(|bug| store.sabotage(bug));
            Ok::<_, E>(Device::new(store, surroundings.clone(), MAX_TRANSFER, device_memory))
        })?;
        Ok(Self { firmware: Arc::new(Mutex::new(firmware)), surroundings })
    }

    /// A client on connection 0.
    pub fn osd(&self) -> Osd {
        Osd::new(self.clone(), Options::default()).unwrap()
    }

    /// Lets time pass.
    pub fn advance(&self, milliseconds: u64) {
        self.surroundings.advance(milliseconds);
    }

    /// Puts the clock anywhere.
    pub fn set_clock(&self, milliseconds: u64) {
        self.surroundings.clock.store(milliseconds, Ordering::Relaxed);
    }

    /// Starts the device's random numbers again.
    pub fn reseed(&self) {
        self.surroundings.random.lock().unwrap().seed(2);
    }

    /// Gives functions these limits, and a command the fuel of 16 calls.
    pub fn limit_functions(&self, limits: Limits) {
        let mut allowance = Allowance::default();
        allowance.fuel = 16 * limits.fuel;
        self.device(|device| device.set_engine(Arc::new(Interpreter::new(limits)), allowance));
    }

    /// Makes the device open to all again.
    pub fn forget_keys(&self) {
        self.device(|device| device.forget_keys()).unwrap();
    }

    /// A step of background work and a clean stop, on a store that may be too damaged for either.
    pub fn try_upkeep(&self) {
        self.device(|device| (device.tick().ok(), device.shut_down().ok()));
    }

    fn device<T>(&self, work: impl FnOnce(&mut RigDevice<'_>) -> T) -> T {
        self.firmware.lock().unwrap().with_dependent_mut(|_, device| work(device))
    }

    /// Runs a SCSI request, and the flush that it asks for.
    pub fn request(&self, request: Request<'_>) -> Completion {
        self.device(|device| {
            let completion = device.execute(request);
            match completion.needs_flush.then(|| device.flush()) {
                Some(Err(sense)) => Completion::from(sense),
                _ => completion,
            }
        })
    }

    /// Starts a request, and stops where it needs functions.
    pub fn begin(&self, request: Request<'_>) -> Step {
        self.device(|device| device.start(request))
    }

    /// Goes on with such a request.
    pub fn resume(&self, job: Job, data_in: &mut [u8]) -> Step {
        self.device(|device| device.resume(job, data_in))
    }

    /// One step of background work; returns whether more waits.
    pub fn tick(&self) -> bool {
        self.device(|device| device.tick()).unwrap()
    }

    /// Ends a connection.
    pub fn disconnect(&self, nexus: u64) {
        self.device(|device| device.disconnect(nexus));
    }

    /// Stops cleanly.
    pub fn shut_down(&self) {
        self.device(|device| device.shut_down()).unwrap();
    }
}

impl Transport for Rig {
    fn execute(&mut self, request: osd_initiator::Request<'_>) -> osd_initiator::Result<Response> {
        let (cdb, data_out) = (request.cdb, &request.data_out.concat());
        let done = self.request(Request::new(0, cdb, data_out, request.data_in));
        Ok(Response::new(done.data_in_len, done.sense))
    }
}
