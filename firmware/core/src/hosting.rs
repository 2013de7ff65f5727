//! The device under a host that has threads, and serves many commands at once.
//!
//! The host keeps the device behind a lock. It gives each [`Task`] turns with [`step`], and does
//! what the task [stops](Stop) for without that lock. A task that needs a thread gets [`finish`]ed
//! on one. Nothing here is promised to outside programs.

use core::marker::PhantomData;

use osd_protocol::cdb::Action;
use osd_protocol::envelope::{self, Envelope};
use osd_protocol::{Cause, ObjectId, Sense};
use osd_store::{Medium, MediumError, Need};

use crate::catalog::mark;
use crate::command::Command;
use crate::device::Device;
use crate::limits::TransferLimits;
pub use crate::limits::Turns;
use crate::objects::Gathering;
use crate::platform::Platform;
use crate::records::{Access, AnyStore, Halt, Pace, Records};
pub use crate::records::{Chunk, Errand, Transfer};
use crate::refusal::Refusal;
use crate::request::{Completion, Request};
use crate::shared::Shared;
use crate::task::{self, Seat, State};
pub use crate::task::{Stop, Task};
use crate::upkeep;

/// A thread's hold on the device.
pub trait Host<'m> {
    /// The device's medium.
    type Medium: Medium;
    /// The device's platform.
    type Platform: Platform;

    /// The device, which stays locked except during [`Self::run`].
    fn device(&mut self) -> &mut Device<'m, Self::Medium, Self::Platform>;
    /// Does an errand.
    fn run(&mut self, errand: Errand<'_>) -> Result<(), MediumError>;
    /// Whether one more command may run functions.
    fn admits_functions(&mut self) -> bool;
    /// What to end the work with, if it has to stop.
    fn interruption(&self) -> Option<Cause>;
}

struct Hosted<'h, 'm, H>(&'h mut H, PhantomData<&'m ()>);

impl<'m, H: Host<'m>> Access<'m> for Hosted<'_, 'm, H> {
    fn store(&mut self) -> &mut AnyStore<'_, 'm> {
        self.0.device().parts.store()
    }

    fn shared(&mut self) -> &mut Shared {
        self.0.device().parts.shared()
    }

    fn platform(&mut self) -> &mut dyn Platform {
        self.0.device().parts.platform()
    }

    fn run(&mut self, errand: Errand<'_>) -> Result<(), MediumError> {
        self.0.run(errand)
    }

    fn is_aborted(&self) -> bool {
        self.0.interruption().is_some()
    }
}

impl<'m, H: Host<'m>> Seat<'m> for Hosted<'_, 'm, H> {
    fn state(&mut self) -> &mut State<'m> {
        &mut self.0.device().state
    }
}

/// How the device would like its host to behave.
#[derive(Clone, Copy, Default)]
pub struct Mood {
    /// Someone waits for the disk to catch up, so writers should slow down.
    pub hurried: bool,
    /// [`keep_up`] should be called soon, or writers will have to wait.
    pub needs_upkeep: bool,
    /// Credentials may keep clients apart, so none may see a block before it is verified.
    pub has_keys: bool,
}

/// What a request addresses, for a host that keeps a client's commands in order.
#[derive(Clone, Copy)]
pub struct Footprint {
    id: ObjectId,
    /// Whether it is one transaction that may change something. A copy or a gathering is many.
    pub changes: bool,
}

impl Footprint {
    /// Nothing, unless the request is an OSD command that runs at once.
    pub fn of(cdb: &[u8], data_out: &[u8]) -> Option<Self> {
        Envelope::decode(cdb).ok().filter(|it| !it.collect && it.tag == 0)?;
        let (cdb, size, data_out) = envelope::open(data_out).ok()?;
        let command = Command::decode(cdb, data_out, size, TransferLimits::new(usize::MAX)).ok()?;
        let is_many = matches!(command.action, Action::CopyUserObjects | Action::Gather);
        Some(Self { id: command.id, changes: !is_many && !command.only_looks() })
    }

    /// Whether they address the same object, or one of them what holds the other's.
    pub fn meets(self, other: Self) -> bool {
        let alike = |own: u64, other: u64| own == other || own == 0 || other == 0;
        alike(self.id.partition, other.id.partition) && alike(self.id.object, other.id.object)
    }
}

/// Sets how commands share the device.
pub fn set_turns<M: Medium, P: Platform>(device: &mut Device<'_, M, P>, turns: Turns) {
    device.parts.shared.turns = turns;
}

/// What the device wants after a turn.
#[inline]
pub fn mood<M: Medium, P: Platform>(device: &mut Device<'_, M, P>) -> Mood {
    let (store, shared) = (&mut device.parts.store, &device.parts.shared);
    let needs_upkeep = shared.hurry == 0 && (store.seal_is_due() || store.checkpoint_is_due());
    Mood { hurried: shared.hurry > 0, needs_upkeep, has_keys: store.marks() & mark::KEYS != 0 }
}

/// Gives a task one short turn. Each of its turns gets the same request, though data-in may be
/// another buffer while the task [is pending](Task::is_pending).
///
/// In a `rehearsal` it does not take effect, but stops for the transfers that it will need.
pub fn step<M: Medium, P: Platform>(
    device: &mut Device<'_, M, P>,
    task: &mut Task,
    request: Request<'_>,
    rehearsal: bool,
) -> Stop {
    device.advance(task, request, Pace::Turn, rehearsal)
}

/// Takes a task from `stop` to its end, on this thread.
pub fn finish<'m>(
    host: &mut impl Host<'m>,
    task: &mut Task,
    request: Request<'_>,
    mut stop: Stop,
) -> Completion {
    let Request { nexus, cdb, data_out, data_in } = request;
    loop {
        let errand = match stop {
            Stop::Done(completion) => return completion,
            Stop::Fetch(bytes) => host.run(Errand::Fetch(bytes)),
            Stop::Read => host.run(Errand::Read(task.transfer(data_out).0, data_in)),
            Stop::Write => {
                let (transfer, sent) = task.transfer(data_out);
                host.run(Errand::Write(transfer, sent))
            }
            Stop::Sign => host.run(Errand::Compute(&mut || task.sign(data_out, data_in))),
            Stop::Writer => host.run(Errand::AwaitWriter),
            Stop::Functions => {
                if !host.admits_functions() {
                    task.refuse(Cause::Busy);
                }
                while task.waits_for_functions() && host.interruption().is_none() {
                    host.run(Errand::Compute(&mut || _ = task.run_functions())).ok();
                }
                Ok(())
            }
            Stop::Aside if host.interruption().is_none() => {
                let collected = task.collected.take();
                let sent = collected.as_ref().map_or(sent_in(cdb, data_out), |sent| sent);
                task::work_aside(&mut Hosted(host, PhantomData), task, sent, data_in);
                task.collected = collected;
                Ok(())
            }
            Stop::Aside | Stop::Rehearsed => Ok(()),
        };
        task.transferred(errand);
        if let Some(cause) = host.interruption() {
            task.refuse(cause);
        }
        stop = step(host.device(), task, Request::new(nexus, cdb, data_out, data_in), false);
    }
}

/// The part of data-out that the envelope covers.
fn sent_in<'a>(cdb: &[u8], data_out: &'a [u8]) -> &'a [u8] {
    Envelope::decode(cdb).ok().and_then(|it| data_out.get(..it.length as usize)).unwrap_or_default()
}

/// Makes all completed commands durable. Those who call it together share a flush.
pub fn flush<'m>(host: &mut impl Host<'m>) -> Result<(), Sense> {
    let flushed = Records::new(&mut Hosted(host, PhantomData), Pace::Long).flush(true);
    flushed.map_err(|error| host.device().failed(error.into()))
}

/// Whether [`flush`] would be quick.
pub fn can_flush_quickly<M: Medium, P: Platform>(device: &mut Device<'_, M, P>) -> bool {
    Records::new(&mut device.parts, Pace::Turn).can_flush_quickly()
}

/// A round of background work, with a flush if `flushes`. Returns whether more is waiting.
pub fn keep_up<'m>(host: &mut impl Host<'m>, flushes: bool) -> Result<bool, Sense> {
    let Device { state, parts, .. } = host.device();
    let halt = upkeep::tidy(state, parts, Pace::Turn);
    let done = in_background(host, |records| {
        let must_seal = records.seal_is_due();
        if flushes || must_seal {
            records.flush(must_seal)?;
        }
        if let Some(Halt::Need(need @ (Need::Fetch | Need::Writer | Need::Checkpoint))) = halt {
            records.meet(need)?;
        }
        Ok(upkeep::make_room(records)? || halt.is_some())
    });
    Ok(done.map_err(|refusal| host.device().failed(refusal))?.unwrap_or(false))
}

/// A checkpoint that is not due yet, for tests.
pub fn checkpoint<'m>(host: &mut impl Host<'m>) -> Result<(), Sense> {
    let done = in_background(host, |records| Ok(records.checkpoint()?));
    done.map(drop).map_err(|refusal| host.device().failed(refusal))
}

/// Gathers the objects that were read while scattered, one window at a time.
#[derive(Default)]
pub struct Gatherer(Option<Gathering>);

impl Gatherer {
    /// Returns the bytes that it has moved, or nothing if there is no work.
    pub fn step<'m>(&mut self, host: &mut impl Host<'m>, window: usize) -> Option<usize> {
        let Device { state, parts, .. } = host.device();
        let fork = match self.0 {
            None => Some(upkeep::next_scattered(state, parts)?),
            Some(_) => None,
        };
        let moved = in_background(host, |records| {
            if let Some(fork) = fork {
                self.0 = Some(Gathering::scattered_parts(records, fork)?);
            }
            Ok(self.0.as_mut().map(|it| it.step(records, window)).transpose()?.flatten())
        });
        match moved {
            Ok(Some(Some(moved))) => return Some(moved),
            Ok(None) => return None,
            // A full device or a damaged block ends it. Whoever reads that block hears of it.
            Ok(Some(None)) | Err(_) => self.0 = None,
        }
        Some(0)
    }
}

/// Gives nothing if `work` had to give way to a long change, or was interrupted.
fn in_background<'m, T>(
    host: &mut impl Host<'m>,
    work: impl FnOnce(&mut Records<'_, 'm>) -> Result<T, Refusal>,
) -> Result<Option<T>, Refusal> {
    let mut hosted = Hosted(host, PhantomData);
    let mut records = Records::new(&mut hosted, Pace::Long);
    records.background = true;
    let result = work(&mut records);
    if records.has_halted() { Ok(None) } else { result.map(Some) }
}
