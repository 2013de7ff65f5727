//! The device as its transport sees it.

use osd_protocol::envelope::{self, Envelope};
use osd_protocol::{Cause, Sense};
use osd_store::{Medium, Store};

use crate::catalog::Catalog;
use crate::command::Command;
use crate::limits::{TransferLimits, UPLOAD_GRACE_MS, UPLOAD_LIFETIME_MS, WORK_BUFFER, at_most};
use crate::parking::Parking;
use crate::refusal::{Refusal, Result, ensure};
use crate::task::Task;
use crate::uploads::Uploads;
use crate::{Exchange, Platform, discovery};

/// The nodes of removed data that one [`Device::tick`] frees.
const RECLAIM_STEPS: usize = 256;

/// A SCSI request to logical unit 0.
#[derive(Debug)]
pub struct Request<'a> {
    /// One number for each connection. Envelope tags and uploads end with theirs.
    pub nexus: u64,
    /// The CDB, which may be padded.
    pub cdb: &'a [u8],
    /// What the initiator sends.
    pub data_out: &'a [u8],
    /// Room for the reply.
    pub data_in: &'a mut [u8],
}

/// How a request ended.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct Completion {
    /// The bytes of data-in that hold the reply. The rest must not reach the initiator.
    pub data_in_len: usize,
    /// The reason for CHECK CONDITION; `None` is GOOD.
    pub sense: Option<Sense>,
    /// The request may be completed only after [`Device::flush`], and with its error if it fails.
    /// Many requests can share that flush.
    pub needs_flush: bool,
}

impl From<Refusal> for Completion {
    fn from(refusal: Refusal) -> Self {
        Self { sense: Some(refusal.0), ..Self::default() }
    }
}

/// An object storage device.
pub struct Device<'m, M, P> {
    parking: Parking<'m>,
    unit: Unit<'m, M, P>,
}

/// What runs OSD commands.
struct Unit<'m, M, P> {
    catalog: Catalog<'m, M>,
    uploads: Uploads,
    platform: P,
    work: &'m mut [u8],
    limits: TransferLimits,
    boot: u64,
}

impl<'m, M: Medium, P: Platform> Device<'m, M, P> {
    /// A device on `store` that moves at most `max_transfer` bytes a request in each direction.
    ///
    /// `memory` is [`WORK_BUFFER`] bytes of scratch space, or an eighth of it if that is more. The
    /// rest holds parked commands, and should have room for `max_transfer` bytes.
    ///
    /// # Panics
    ///
    /// If `memory` is shorter than [`WORK_BUFFER`].
    pub fn new(
        store: Store<'m, M>,
        mut platform: P,
        max_transfer: usize,
        memory: &'m mut [u8],
    ) -> Self {
        let work = (memory.len() / 8 / WORK_BUFFER).clamp(1, 16) * WORK_BUFFER;
        let (work, arena) = memory.split_at_mut(work);
        let catalog = Catalog::new(store, platform.random() as u32);
        let limits = TransferLimits::new(max_transfer);
        let boot = platform.random();
        let unit = Unit { boot, catalog, uploads: Uploads::new(), platform, work, limits };
        Self { parking: Parking::new(arena), unit }
    }

    /// Runs a request to its end. What it changed is on the medium, but may not be flushed.
    pub fn execute(&mut self, request: Request<'_>) -> Completion {
        self.dispatch(request).unwrap_or_else(Completion::from)
    }

    /// Makes all completed commands durable.
    pub fn flush(&mut self) -> core::result::Result<(), Sense> {
        self.unit.catalog.store.flush().map_err(|error| Refusal::from(error).0)
    }

    /// Does a bounded step of background work: it flushes, drops idle uploads and frees removed
    /// data. Call it a few times a second, and again at once if it returns true.
    pub fn tick(&mut self) -> core::result::Result<bool, Sense> {
        let Unit { catalog, uploads, platform, .. } = &mut self.unit;
        uploads.drop_idle(platform.now(), UPLOAD_LIFETIME_MS);
        uploads.sweep(catalog);
        self.flush()?;
        self.unit.catalog.store.reclaim(RECLAIM_STEPS).map_err(|error| Refusal::from(error).0)
    }

    /// Forgets a connection's parked commands and unfinished uploads.
    pub fn disconnect(&mut self, nexus: u64) {
        self.parking.disconnect(nexus);
        self.unit.uploads.disconnect(nexus);
    }

    /// Makes everything durable, in a form that is quick to mount. The device stays usable.
    pub fn shut_down(&mut self) -> core::result::Result<(), Sense> {
        self.unit.catalog.store.shut_down().map_err(|error| Refusal::from(error).0)
    }

    fn dispatch(&mut self, request: Request<'_>) -> Result<Completion> {
        let Request { nexus, cdb, data_out, data_in } = request;
        let unit = &mut self.unit;
        let envelope = match Envelope::decode(cdb) {
            Err(Sense { cause: Cause::UnknownOperation, .. }) => {
                let statistics = unit.catalog.store.statistics();
                let data_in_len =
                    discovery::answer(cdb, &statistics, unit.token(nexus), unit.limits, data_in)?;
                return Ok(Completion { data_in_len, ..Completion::default() });
            }
            envelope => envelope?,
        };
        let (tag, length) = (envelope.tag, envelope.length as usize);
        at_most(length, unit.limits.max_transfer, Cause::TransferTooLarge)?;
        if envelope.collect {
            let data_in = data_in.get_mut(..length).ok_or(Cause::BufferTooShort)?;
            let sent = self.parking.collect(nexus, tag, unit.platform.now())?;
            return unit.run(nexus, sent, data_in);
        }
        let sent = data_out.get(..length).ok_or(Cause::BufferTooShort)?;
        if tag == 0 {
            return unit.run(nexus, sent, data_in);
        }
        envelope::open(sent)?;
        self.parking.park(nexus, tag, unit.platform.now(), sent)?;
        Ok(Completion::default())
    }
}

impl<M: Medium, P: Platform> Unit<'_, M, P> {
    /// Names a connection, in this run of the device.
    fn token(&self, nexus: u64) -> [u8; 16] {
        (u128::from(self.boot) << 64 | u128::from(nexus)).to_be_bytes()
    }

    /// Runs what an envelope brought.
    fn run(&mut self, nexus: u64, sent: &[u8], data_in: &mut [u8]) -> Result<Completion> {
        let (cdb, data_in_size, data_out) = envelope::open(sent)?;
        let mut attempt = || {
            at_most(data_in_size, self.limits.max_transfer, Cause::TransferTooLarge)?;
            ensure(data_in_size <= data_in.len(), Cause::BufferTooShort)?;
            let command = Command::decode(cdb, data_out, data_in_size, self.limits)?;
            let data_in = &mut data_in[..data_in_size];
            match self.transact(nexus, &command, data_in) {
                Err(refusal) if refusal.0.cause == Cause::DeviceFull && self.find_room() => {
                    self.transact(nexus, &command, data_in)
                }
                result => result,
            }
        };
        let completion = attempt().unwrap_or_else(|refusal| refusal.about(cdb.id()).into());
        self.platform.observe(&Exchange {
            nexus,
            cdb: cdb.bytes(),
            data_out,
            data_in_size,
            data_in: &data_in[..completion.data_in_len],
            sense: completion.sense.as_ref(),
        });
        Ok(completion)
    }

    fn transact(
        &mut self,
        nexus: u64,
        command: &Command<'_>,
        data_in: &mut [u8],
    ) -> Result<Completion> {
        self.uploads.sweep(&mut self.catalog);
        let Self { catalog, uploads, platform, work, limits, .. } = self;
        Task::new(catalog, uploads, platform, work, *limits, nexus, command).run(data_in)
    }

    /// Frees whatever can be, and returns whether that was anything.
    fn find_room(&mut self) -> bool {
        self.uploads.drop_idle(self.platform.now(), UPLOAD_GRACE_MS);
        self.uploads.sweep(&mut self.catalog);
        self.catalog.store.free_all() == Ok(true)
    }
}
