//! The device as its transport sees it.

use alloc::boxed::Box;
use alloc::sync::Arc;

use osd_protocol::envelope::{self, Envelope};
use osd_protocol::{Cause, Sense};
use osd_runtime::Engine;
use osd_store::{Medium, Store};

use crate::catalog::{Catalog, Memo};
use crate::events::Event;
use crate::functions::{Allowance, Functions};
use crate::job::{Job, Step};
use crate::limits::{MIN_MEMORY, TransferLimits, WORK_BUFFER, at_most};
use crate::parking::Parking;
use crate::platform::Platform;
use crate::records::{Access, AnyStore, Pace, Records};
use crate::refusal::{Refusal, Result};
use crate::reporter::Reporter;
use crate::request::{Completion, Request};
use crate::security::Gate;
use crate::shared::Shared;
use crate::task::{self, State, Stop, Task};
use crate::{discovery, upkeep};

/// An object storage device.
pub struct Device<'m, M, P> {
    parking: Parking<'m>,
    pub(crate) state: State<'m>,
    pub(crate) parts: Parts<'m, M, P>,
}

/// What a command reaches through its [`Records`].
pub struct Parts<'m, M, P> {
    pub store: Store<'m, M>,
    pub shared: Shared,
    platform: P,
}

impl<'m, M: Medium, P: Platform> Access<'m> for Parts<'m, M, P> {
    #[inline]
    fn store(&mut self) -> &mut AnyStore<'_, 'm> {
        &mut self.store
    }

    #[inline]
    fn shared(&mut self) -> &mut Shared {
        &mut self.shared
    }

    fn platform(&mut self) -> &mut dyn Platform {
        &mut self.platform
    }
}

/// What came out of an envelope.
enum Opened<'a> {
    Answered(Completion),
    /// An OSD command, whether it was parked, and the most data-in that it may have.
    Command(&'a [u8], bool, usize),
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
        let (scratch, rest) = memory.split_at_mut(work);
        let (nonces, arena) = rest.split_at_mut((rest.len() / 16).max(MIN_MEMORY - WORK_BUFFER));
        let statistics = store.statistics();
        let reporter = Reporter::new(statistics.wear);
        platform.report(&Event::Mounted { used: statistics.used, capacity: statistics.capacity });
        let memo = Memo::new(platform.random() as u32);
        let gate = Gate::new(nonces, [platform.random(), platform.random()]);
        let (functions, limits) = (Functions::default(), TransferLimits::new(max_transfer));
        let mut device = Self {
            parking: Parking::new(arena),
            state: State { memo, gate, functions, reporter, scratch, limits },
            parts: Parts { store, shared: Shared::default(), platform },
        };
        Catalog::new(Records::new(&mut device.parts, Pace::Alone), &mut device.state.memo)
            .apply_preallocation();
        device
    }

    /// Runs functions on another engine, or within other limits.
    pub fn set_engine(&mut self, engine: Arc<dyn Engine>, allowance: Allowance) {
        self.state.functions = Functions::new(engine, allowance);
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
        let mut task = Task::default();
        match self.advance(&mut task, request, Pace::Alone, false) {
            Stop::Done(completion) => Step::Done(completion),
            stop => suspended(Box::new(task), stop),
        }
    }

    /// Goes on with a request. `data_in` is as large as the request's, but need not be the same.
    pub fn resume(&mut self, Job(mut task): Job, data_in: &mut [u8]) -> Step {
        if task.waits_for_functions() {
            return Step::Waiting(Job(task));
        }
        let request = Request::new(task.nexus, &[], &[], data_in);
        let stop = self.advance(&mut task, request, Pace::Alone, false);
        suspended(task, stop)
    }

    /// Makes all completed commands durable.
    pub fn flush(&mut self) -> core::result::Result<(), Sense> {
        let flushed = Records::new(&mut self.parts, Pace::Alone).flush(true);
        flushed.map_err(|error| self.failed(error.into()))
    }

    /// Does a bounded step of background work: it flushes, drops what lies idle and frees removed
    /// data. Call it a few times a second, and again at once if it returns true.
    pub fn tick(&mut self) -> core::result::Result<bool, Sense> {
        upkeep::tidy(&mut self.state, &mut self.parts, Pace::Alone);
        self.flush()?;
        let more = upkeep::make_room(&mut Records::new(&mut self.parts, Pace::Alone));
        more.map_err(|refusal| self.failed(refusal))
    }

    /// Forgets a connection's parked commands, unfinished uploads and key exchange.
    pub fn disconnect(&mut self, nexus: u64) {
        self.parking.disconnect(nexus);
        self.parts.shared.uploads.disconnect(nexus);
        self.state.gate.disconnect(nexus);
    }

    /// Drops all keys and security methods, and leaves the data. No command can do this: it is for
    /// the owner of the medium who has lost the master key.
    pub fn forget_keys(&mut self) -> core::result::Result<(), Sense> {
        let Self { state, parts, .. } = self;
        let mut catalog = Catalog::new(Records::new(parts, Pace::Alone), &mut state.memo);
        let forgotten = catalog.transact(Catalog::forget_keys);
        forgotten.and_then(|()| Ok(catalog.store.flush(true)?)).map_err(|refusal| refusal.0)?;
        state.reporter.report(Event::KeysForgotten, &mut parts.platform);
        Ok(())
    }

    /// Makes everything durable, in a form that is quick to mount. The device stays usable.
    pub fn shut_down(&mut self) -> core::result::Result<(), Sense> {
        let Self { state, parts, .. } = self;
        let mut catalog = Catalog::new(Records::new(parts, Pace::Alone), &mut state.memo);
        // Neither is worth failing for.
        catalog.store_late_stamps();
        state.gate.nonces.retract(&mut catalog).ok();
        catalog.store.take_halt();
        catalog.store.shut_down().map_err(|error| Refusal::from(error).0)?;
        state.reporter.report(Event::ShutDown, &mut parts.platform);
        Ok(())
    }

    /// Reports that the device's own work has failed.
    pub(crate) fn failed(&mut self, refusal: Refusal) -> Sense {
        self.state.reporter.failed(refusal.0, &mut self.parts.platform)
    }

    #[inline]
    pub(crate) fn advance(
        &mut self,
        task: &mut Task,
        request: Request<'_>,
        pace: Pace,
        rehearsal: bool,
    ) -> Stop {
        let Self { parking, state, parts } = self;
        if let Some(sent) = task.collected.take() {
            let stop = task::advance(state, parts, task, (&sent, request.data_in), pace, rehearsal);
            task.collected = Some(sent);
            return stop;
        }
        let Request { nexus, cdb, data_out, data_in } = request;
        let (sent, was_parked, room) =
            match open(parking, state, parts, nexus, (cdb, data_out), data_in) {
                Ok(Opened::Command(sent, was_parked, room)) => (sent, was_parked, room),
                Ok(Opened::Answered(completion)) => return Stop::Done(completion),
                Err(refusal) => return Stop::Done(refusal.0.into()),
            };
        task.nexus = nexus;
        let stop = task::advance(state, parts, task, (sent, &mut data_in[..room]), pace, rehearsal);
        // A job outlives its request, and a parked command has just lost its place.
        if (was_parked || pace == Pace::Alone) && !matches!(stop, Stop::Done(_)) {
            task.collected = Some(sent.to_vec().into());
        }
        stop
    }
}

/// A task that has the device to itself stops only for functions.
fn suspended(task: Box<Task>, stop: Stop) -> Step {
    match stop {
        Stop::Done(completion) => Step::Done(completion),
        Stop::Functions => Step::Waiting(Job(task)),
        _ => Step::Done(Job(task).refuse(Cause::Busy)),
    }
}

/// Answers what is no OSD command, and parks what is to be collected later.
#[inline]
fn open<'a, 'm>(
    parking: &'a mut Parking<'_>,
    state: &State<'_>,
    access: &mut dyn Access<'m>,
    nexus: u64,
    (cdb, data_out): (&[u8], &'a [u8]),
    data_in: &mut [u8],
) -> Result<Opened<'a>> {
    let envelope = match Envelope::decode(cdb) {
        Err(Sense { cause: Cause::UnknownOperation, .. }) => {
            let (statistics, token) = (access.store().statistics(), state.gate.token(nexus));
            let length = discovery::answer(cdb, &statistics, token, state.limits, data_in)?;
            return Ok(Opened::Answered(Completion::new(length, None)));
        }
        envelope => envelope?,
    };
    let (tag, length) = (envelope.tag, envelope.length as usize);
    at_most(length, state.limits.max_transfer, Cause::TransferTooLarge)?;
    if envelope.collect {
        data_in.get(..length).ok_or(Cause::BufferTooShort)?;
        return Ok(Opened::Command(
            parking.collect(nexus, tag, access.platform().now())?,
            true,
            length,
        ));
    }
    let sent = data_out.get(..length).ok_or(Cause::BufferTooShort)?;
    if tag == 0 {
        return Ok(Opened::Command(sent, false, data_in.len()));
    }
    envelope::open(sent)?;
    parking.park(nexus, tag, access.platform().now(), sent)?;
    Ok(Opened::Answered(Completion::default()))
}
