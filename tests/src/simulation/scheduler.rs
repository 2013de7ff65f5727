//! A device whose host has several threads, of which a seeded choice runs one at a time.
//!
//! A thread gives way wherever a real one would let go of the device.

use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use osd_core::hosting::{self, Errand, Gatherer, Host, Task, Turns};
use osd_core::{Device, Request};
use osd_initiator::{Cause, Response, Transport};
use osd_store::{Bug, Medium, MediumError, Store};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::Disk;
use super::history::Moment;
use super::rig::Simulated;

const MAX_TRANSFER: usize = 256 << 10;
/// A transfer moves this many bytes in a step.
const CHUNK: usize = 4096;
/// More steps than any run takes, unless threads wait for each other.
const MAX_STEPS: u64 = 3_000_000;

/// A disk behind a cache that misses often.
struct Cold(Disk, Rng);

impl Medium for Cold {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<(), MediumError> {
        self.0.read(offset, buffer)
    }

    fn try_read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<bool, MediumError> {
        if self.1.u32(..3) == 0 { Ok(false) } else { self.read(offset, buffer).map(|()| true) }
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), MediumError> {
        self.0.write(offset, bytes)
    }

    fn flush(&mut self) -> Result<(), MediumError> {
        self.0.flush()
    }
}

/// How often the threads did what makes a run worth having.
#[derive(Clone, Copy, Debug, Default)]
pub struct Coverage {
    /// Turns of long commands.
    pub pauses: usize,
    /// Waits for the sole writer.
    pub exclusions: usize,
    /// Tree nodes and partial blocks that missed the cache.
    pub fetches: usize,
    /// Reads of whole blocks outside the lock.
    pub reads: usize,
    /// Such writes.
    pub writes: usize,
    /// Commands that ended as aborted.
    pub aborts: usize,
}

struct World {
    device: Device<'static, Cold, Simulated>,
    disk: Disk,
    rng: Rng,
    step: u64,
    running: usize,
    /// By thread: the step before which it does not want to run. Nothing once it has ended.
    due: Vec<Option<u64>>,
    /// By thread: when the first command of its present call began.
    began: Vec<Option<Moment>>,
    coverage: Coverage,
    problem: Option<String>,
}

impl World {
    fn now(&self) -> Moment {
        Moment { step: self.step, events: self.disk.events() }
    }

    fn pass_on(&mut self) {
        let first = self.due.iter().flatten().min().map_or(0, |first| self.step.max(*first));
        let is_due = |thread: &usize| self.due[*thread].is_some_and(|due| due <= first);
        let ready = Vec::from_iter((0..self.due.len()).filter(is_due));
        (self.step, self.running) = (first + 1, self.rng.choice(ready).unwrap_or(0));
    }
}

pub(super) struct Scheduler {
    world: Mutex<World>,
    wakers: Vec<Condvar>,
    surroundings: Simulated,
}

impl Scheduler {
    pub fn new(
        disk: &Disk,
        memory: usize,
        threads: usize,
        seed: u64,
        bug: Option<Bug>,
    ) -> Arc<Self> {
        let (mut rng, surroundings) = (Rng::with_seed(seed), Simulated::new());
        // The library's transports cannot borrow, and a test is soon over.
        let [memory, buffers] = [memory, 3 * MAX_TRANSFER].map(|size| vec![0; size].leak());
        let mut store = Store::mount(Cold(disk.clone(), rng.fork()), memory).unwrap();
        bug.into_iter().for_each(|bug| store.sabotage(bug));
        let mut device = Device::new(store, surroundings.clone(), MAX_TRANSFER, buffers);
        // So short that ordinary commands take all the ways that long ones do.
        let (only, each) = (1 << rng.u32(4..10), 1 << rng.u32(2..6));
        hosting::set_turns(&mut device, Turns { only, each, bulk: 1024, host_moves: true });
        let (step, running, coverage, problem) = Default::default();
        let (disk, due, began) = (disk.clone(), vec![Some(0); threads], vec![None; threads]);
        let world = World { device, disk, rng, step, running, due, began, coverage, problem };
        let wakers = (0..threads).map(|_| Condvar::new()).collect();
        Arc::new(Self { world: Mutex::new(world), wakers, surroundings })
    }

    /// Waits until `thread` is chosen for the first time.
    pub fn enter(self: &Arc<Self>, thread: usize) -> Actor {
        self.wakers[thread].wait_while(&mut self.world.lock(), |world| world.running != thread);
        Actor { scheduler: self.clone(), thread }
    }

    /// When the thread's call began and ended, which it has just done.
    pub fn end_call(&self, thread: usize) -> Range<Moment> {
        let mut world = self.world.lock();
        world.began[thread].take().unwrap_or(world.now())..world.now()
    }

    /// What the threads did, or the first thing that went wrong under them.
    pub fn outcome(&self) -> Result<Coverage, String> {
        let world = self.world.lock();
        world.problem.clone().map_or(Ok(world.coverage), Err)
    }
}

/// One of the threads. Dropping it lets the others go on without it.
pub(super) struct Actor {
    scheduler: Arc<Scheduler>,
    thread: usize,
}

impl Actor {
    fn hold(&self) -> Hold<'_> {
        Hold { actor: self, world: self.scheduler.world.lock(), aborted_at: u64::MAX }
    }

    /// Does the device's own work until it is the last thread.
    pub fn keep_up(&self) {
        let (mut hold, mut gatherer) = (self.hold(), Gatherer::default());
        while hold.world.due.iter().flatten().count() > 1 {
            let (flushes, rest) = (hold.world.rng.u32(..4) == 0, hold.world.rng.u64(..300));
            self.scheduler.surroundings.advance(rest);
            hosting::keep_up(&mut hold, flushes).unwrap();
            if hold.world.rng.u32(..3) == 0 {
                hosting::checkpoint(&mut hold).unwrap();
            }
            gatherer.step(&mut hold, 2 * CHUNK);
            hold.rest(rest);
        }
    }
}

impl Drop for Actor {
    fn drop(&mut self) {
        let mut world = self.scheduler.world.lock();
        world.due[self.thread] = None;
        world.pass_on();
        self.scheduler.wakers[world.running].notify_one();
    }
}

impl Transport for Actor {
    fn execute(&mut self, sent: osd_initiator::Request<'_>) -> osd_initiator::Result<Response> {
        let (cdb, data_out, nexus) = (sent.cdb, &sent.data_out.concat(), self.thread as u64);
        let (mut hold, mut task) = (self.hold(), Task::default());
        hold.give_way();
        let world = &mut *hold.world;
        world.began[self.thread] = world.began[self.thread].or(Some(world.now()));
        if world.rng.u32(..12) == 0 {
            hold.aborted_at = world.step + world.rng.u64(..60);
        }
        let (is_rehearsal, request) =
            (world.rng.u32(..4) == 0, Request::new(nexus, cdb, data_out, sent.data_in));
        let stop = hosting::step(&mut world.device, &mut task, request, is_rehearsal);
        let request = Request::new(nexus, cdb, data_out, sent.data_in);
        let mut completion = hosting::finish(&mut hold, &mut task, request, stop);
        if completion.needs_flush {
            hold.aborted_at = u64::MAX;
            hold.give_way();
            completion = hosting::flush(&mut hold).map_or_else(Into::into, |()| completion);
        }
        let is_aborted = completion.sense.is_some_and(|sense| sense.cause == Cause::Aborted);
        hold.world.coverage.aborts += usize::from(is_aborted);
        Ok(Response::new(completion.data_in_len, completion.sense))
    }

    fn max_transfer(&self) -> usize {
        MAX_TRANSFER
    }
}

struct Hold<'a> {
    actor: &'a Actor,
    world: MutexGuard<'a, World>,
    aborted_at: u64,
}

impl Hold<'_> {
    /// Now and then the thread is left out for long, as behind a slow disk.
    fn give_way(&mut self) {
        let rng = &mut self.world.rng;
        let rest = if rng.u32(..16) == 0 { rng.u64(..400) } else { 0 };
        self.rest(rest);
    }

    fn rest(&mut self, steps: u64) {
        let Actor { scheduler, thread } = self.actor;
        assert!(self.world.step < MAX_STEPS, "the threads wait for each other");
        self.world.due[*thread] = Some(self.world.step + steps);
        self.world.pass_on();
        scheduler.wakers[self.world.running].notify_one();
        scheduler.wakers[*thread].wait_while(&mut self.world, |world| world.running != *thread);
    }
}

impl Host<'static> for Hold<'_> {
    type Medium = Cold;
    type Platform = Simulated;

    fn device(&mut self) -> &mut Device<'static, Cold, Simulated> {
        &mut self.world.device
    }

    fn run(&mut self, errand: Errand<'_>) -> Result<(), MediumError> {
        match errand {
            Errand::WakeWriters => return Ok(()),
            Errand::Pause | Errand::Pace { .. } => self.world.coverage.pauses += 1,
            Errand::AwaitWriter => self.world.coverage.exclusions += 1,
            Errand::Fetch(_) => self.world.coverage.fetches += 1,
            Errand::LetWritersPass => {}
            Errand::Compute(work) => work(),
            // At once, so that it covers nothing that others write while it is under way.
            Errand::Flush => self.world.disk.flush()?,
            Errand::Read(transfer, buffer) => {
                self.world.coverage.reads += 1;
                // Long enough for its blocks to be released, checkpointed and wanted again.
                let stall =
                    if self.world.rng.u32(..4) == 0 { self.world.rng.u64(..3000) } else { 0 };
                self.rest(stall);
                for chunk in transfer.chunks(CHUNK) {
                    self.give_way();
                    let bytes = &mut buffer[chunk.bytes.clone()];
                    self.world.disk.read(chunk.offset, bytes)?;
                    // The device would notice and try again, but this disk damages nothing.
                    if !chunk.verify(bytes) {
                        let problem = format!("byte {} was reused under a read", chunk.offset);
                        self.world.problem.get_or_insert(problem);
                        return Err(MediumError::Damaged);
                    }
                }
            }
            Errand::Write(transfer, buffer) => {
                self.world.coverage.writes += 1;
                for mut chunk in transfer.chunks(CHUNK) {
                    self.give_way();
                    let bytes = &buffer[chunk.bytes.clone()];
                    chunk.sum_up(bytes);
                    self.world.disk.write(chunk.offset, bytes)?;
                }
            }
        }
        self.give_way();
        Ok(())
    }

    fn admits_functions(&mut self) -> bool {
        true
    }

    fn interruption(&self) -> Option<Cause> {
        (self.world.step >= self.aborted_at).then_some(Cause::Aborted)
    }
}
