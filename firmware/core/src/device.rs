//! The device as its transport sees it.

use alloc::sync::Arc;

use osd_protocol::cdb::{Action, AttributeParameters};
use osd_protocol::envelope::{self, Envelope};
use osd_protocol::security::Method;
use osd_protocol::{Cause, Sense, SenseData};
use osd_runtime::Engine;
use osd_store::{Medium, Store};

use crate::catalog::Catalog;
use crate::events::{Event, Reporter};
use crate::functions::{Allowance, Functions};
use crate::limits::{MIN_MEMORY, TransferLimits, UPLOAD_LIFETIME_MS, WORK_BUFFER, at_most};
use crate::parking::Parking;
use crate::refusal::Result;
use crate::security::Gate;
use crate::unit::{Job, Step, Unit};
use crate::uploads::Uploads;
use crate::{Platform, discovery};

/// The nodes of removed data that one [`Device::tick`] frees.
const RECLAIM_STEPS: usize = 256;

/// A SCSI request to logical unit 0.
#[derive(Debug)]
#[non_exhaustive]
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

impl<'a> Request<'a> {
    /// A request on the connection `nexus`.
    #[inline]
    pub fn new(nexus: u64, cdb: &'a [u8], data_out: &'a [u8], data_in: &'a mut [u8]) -> Self {
        Self { nexus, cdb, data_out, data_in }
    }

    /// Whether the data-in of such a request may be memory that the initiator can read and change
    /// meanwhile. That holds for an unsigned READ that gets no attributes: only the object's
    /// blocks go there, and nothing is decided by them. A damaged block shows until it has been
    /// checked, so where credentials keep clients apart, it never holds.
    #[doc(hidden)]
    pub fn may_share_data_in(cdb: &[u8], data_out: &[u8]) -> bool {
        let runs_now = Envelope::decode(cdb).is_ok_and(|it| !it.collect && it.tag == 0);
        let Ok((cdb, ..)) = envelope::open(data_out) else { return false };
        let gets_nothing = match cdb.attributes() {
            Ok(AttributeParameters::Inline(..)) => true,
            Ok(AttributeParameters::Page { retrieved, .. }) => retrieved.length == 0,
            Ok(AttributeParameters::Lists { retrieved, .. }) => retrieved.length == 0,
            Err(_) => false,
        };
        let signed = cdb.capability.method() != Some(Method::NoSec);
        runs_now && cdb.action() == Ok(Action::Read) && gets_nothing && !signed
    }
}

/// How a request ended.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
#[non_exhaustive]
pub struct Completion {
    /// The bytes of data-in that hold the reply. The rest must not reach the initiator.
    pub data_in_len: usize,
    /// The reason for CHECK CONDITION; `None` is GOOD.
    pub sense: Option<SenseData>,
    /// The request may be completed only after [`Device::flush`], and with its error if it fails.
    /// Many requests can share that flush.
    pub needs_flush: bool,
}

impl Completion {
    /// An answer that needs no flush, for a request that the transport ends itself.
    pub fn new(data_in_len: usize, sense: Option<SenseData>) -> Self {
        Self { data_in_len, sense, needs_flush: false }
    }
}

impl From<Sense> for Completion {
    fn from(sense: Sense) -> Self {
        Self { sense: Some(sense.into()), ..Self::default() }
    }
}

/// An object storage device.
pub struct Device<'m, M, P> {
    parking: Parking<'m>,
    unit: Unit<'m, M, P>,
}

impl<'m, M: Medium, P: Platform> Device<'m, M, P> {
    /// A device on `store` that moves at most `max_transfer` bytes a request in each direction.
    ///
    /// Of `memory`, about an eighth is scratch space and a sixteenth remembers nonces, and
    /// [`MIN_MEMORY`] at least. The rest holds parked commands, and should have room for
    /// `max_transfer` bytes. Functions run on the interpreter, and take their memory from the heap.
    ///
    /// # Panics
    ///
    /// If `memory` is shorter than [`MIN_MEMORY`].
    pub fn new(
        store: Store<'m, M>,
        mut platform: P,
        max_transfer: usize,
        memory: &'m mut [u8],
    ) -> Self {
        let work = (memory.len() / 8 / WORK_BUFFER).clamp(1, 16) * WORK_BUFFER;
        let (work, rest) = memory.split_at_mut(work);
        let (nonces, arena) = rest.split_at_mut((rest.len() / 16).max(MIN_MEMORY - WORK_BUFFER));
        let statistics = store.statistics();
        let reporter = Reporter::new(statistics.wear);
        platform.report(&Event::Mounted { used: statistics.used, capacity: statistics.capacity });
        let catalog = Catalog::new(store, platform.random() as u32);
        let gate = Gate::new(catalog, nonces, [platform.random(), platform.random()]);
        let (uploads, functions) = (Uploads::new(), Functions::default());
        let limits = TransferLimits::new(max_transfer);
        let unit = Unit { gate, uploads, functions, platform, reporter, work, limits };
        Self { parking: Parking::new(arena), unit }
    }

    /// Runs functions on another engine, or within other limits.
    pub fn set_engine(&mut self, engine: Arc<dyn Engine>, allowance: Allowance) {
        self.unit.functions = Functions::new(engine, allowance);
    }

    /// Runs a request to its end. What it changed is on the medium, but may not be flushed.
    pub fn execute(&mut self, request: Request<'_>) -> Completion {
        let mut step = self.start(Request { data_in: &mut *request.data_in, ..request });
        loop {
            match step {
                Step::Done(completion) => return completion,
                Step::Waiting(mut job) => {
                    while job.work() {}
                    step = self.resume(job, request.data_in);
                }
            }
        }
    }

    /// As [`Self::execute`], but it stops where the request needs functions. Other requests can
    /// run while those do.
    pub fn start(&mut self, request: Request<'_>) -> Step {
        self.dispatch(request).unwrap_or_else(|refusal| Step::Done(refusal.0.into()))
    }

    /// Goes on with a request. `data_in` is as large as the request's, but need not be the same.
    pub fn resume(&mut self, job: Job, data_in: &mut [u8]) -> Step {
        self.unit.resume(job, data_in).unwrap_or_else(|refusal| Step::Done(refusal.0.into()))
    }

    /// Makes all completed commands durable.
    pub fn flush(&mut self) -> core::result::Result<(), Sense> {
        let Unit { gate, platform, reporter, .. } = &mut self.unit;
        gate.flush().map_err(|refusal| reporter.failed(refusal.0, platform))
    }

    /// Does a bounded step of background work: it flushes, drops what lies idle and frees removed
    /// data. Call it a few times a second, and again at once if it returns true.
    pub fn tick(&mut self) -> core::result::Result<bool, Sense> {
        let Unit { gate, uploads, functions, platform, reporter, .. } = &mut self.unit;
        functions.drop_idle(platform.now());
        uploads.drop_idle(platform.now(), UPLOAD_LIFETIME_MS);
        gate.sweep(uploads);
        let more = gate.flush().and_then(|()| gate.reclaim_and_recycle(RECLAIM_STEPS));
        reporter.inspect(gate.statistics().wear, platform);
        more.map_err(|refusal| reporter.failed(refusal.0, platform))
    }

    /// Forgets a connection's parked commands, unfinished uploads and key exchange.
    pub fn disconnect(&mut self, nexus: u64) {
        self.parking.disconnect(nexus);
        self.unit.uploads.disconnect(nexus);
        self.unit.gate.disconnect(nexus);
    }

    /// Drops all keys and security methods, and leaves the data. No command can do this: it is for
    /// the owner of the medium who has lost the master key.
    pub fn forget_keys(&mut self) -> core::result::Result<(), Sense> {
        self.unit.gate.forget_keys().map_err(|refusal| refusal.0)?;
        self.unit.reporter.report(Event::KeysForgotten, &mut self.unit.platform);
        Ok(())
    }

    /// Makes everything durable, in a form that is quick to mount. The device stays usable.
    pub fn shut_down(&mut self) -> core::result::Result<(), Sense> {
        self.unit.gate.shut_down().map_err(|refusal| refusal.0)?;
        self.unit.reporter.report(Event::ShutDown, &mut self.unit.platform);
        Ok(())
    }

    fn dispatch(&mut self, request: Request<'_>) -> Result<Step> {
        let Request { nexus, cdb, data_out, data_in } = request;
        let unit = &mut self.unit;
        let envelope = match Envelope::decode(cdb) {
            Err(Sense { cause: Cause::UnknownOperation, .. }) => {
                let statistics = unit.gate.statistics();
                let data_in_len = discovery::answer(
                    cdb,
                    &statistics,
                    unit.gate.token(nexus),
                    unit.limits,
                    data_in,
                )?;
                return Ok(Step::Done(Completion { data_in_len, ..Completion::default() }));
            }
            envelope => envelope?,
        };
        let (tag, length) = (envelope.tag, envelope.length as usize);
        at_most(length, unit.limits.max_transfer, Cause::TransferTooLarge)?;
        if envelope.collect {
            let data_in = data_in.get_mut(..length).ok_or(Cause::BufferTooShort)?;
            let sent = self.parking.collect(nexus, tag, unit.platform.now())?;
            return unit.start(nexus, sent, data_in);
        }
        let sent = data_out.get(..length).ok_or(Cause::BufferTooShort)?;
        if tag == 0 {
            return unit.start(nexus, sent, data_in);
        }
        envelope::open(sent)?;
        self.parking.park(nexus, tag, unit.platform.now(), sent)?;
        Ok(Step::Done(Completion::default()))
    }
}
