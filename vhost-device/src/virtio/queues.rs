//! Rounds over one client's queues.
//!
//! A round goes through the request queues again and again, flushes once for all commands that ask
//! for it together, and answers the control queue last. It keeps the rings locked throughout, so a
//! front end that stops a queue never finds a request taken but unanswered. While commands wait
//! for functions, the round goes on taking and answering others.

use std::thread;
use std::time::{Duration, Instant};

use osd_wait::Poller;
use vm_memory::GuestMemoryMmap;

use super::batch::Batch;
use super::chain::Chain;
use super::command::{self, Buffers, Reply, Started};
use super::control;
use super::nexus::Nexus;
use super::ring::Ring;
use super::workers::Workers;

/// The control queue, the event queue and 62 request queues: all that one worker thread can have.
pub const MAX_QUEUES: usize = 64;
pub const MAX_QUEUE_SIZE: usize = 1024;
const CONTROL_QUEUE: usize = 0;
/// Its buffers stay where they are: nothing is ever plugged or changed.
const EVENT_QUEUE: usize = 1;
/// After this long a round takes no new requests, unless functions keep it going.
const ROUND: Duration = Duration::from_millis(2);
/// How often a round looks for more requests while functions run.
const POLL: Duration = Duration::from_micros(500);

pub struct Queues {
    nexus: Nexus,
    buffers: Buffers,
    poller: Poller,
}

impl Queues {
    pub fn new(nexus: Nexus) -> Self {
        Self { nexus, buffers: Buffers::default(), poller: Poller::default() }
    }

    pub fn reset(&mut self) {
        self.nexus.reset();
        self.buffers = Buffers::default();
    }

    /// Runs one round, and tells whether another should follow. It runs no more commands once
    /// `stopped`, and goes on for no functions' sake once its locks are `claimed`.
    pub fn serve(
        &mut self,
        rings: &[Ring],
        memory: &GuestMemoryMmap,
        stopped: impl Fn() -> bool,
        claimed: impl Fn() -> bool,
    ) -> bool {
        let (batches, unflushed) = Default::default();
        let mut round = Round { rings, memory, nexus: &mut self.nexus, batches, unflushed };
        round.take_started_rings();
        let started = Instant::now();
        let is_busy = thread::scope(|scope| {
            let (mut workers, mut patience) = (Workers::new(scope), Duration::ZERO);
            loop {
                round.collect(&mut workers, patience);
                let worked = round.start_all(&mut workers, &mut self.buffers, &stopped);
                // Commands that gather for a flush get more time, or each round would split a group.
                let young =
                    started.elapsed() < if round.unflushed.is_empty() { ROUND } else { 2 * ROUND };
                // A request on the control queue ends the taking, so that the round comes to it.
                let open = !stopped()
                    && !round.has_requests()
                    && (young || !workers.is_idle() && !claimed());
                let more = open && round.take_more(!workers.is_idle());
                if !(more && young) {
                    round.flush();
                }
                patience = if more || workers.is_idle() { Duration::ZERO } else { POLL };
                if more || !workers.is_idle() {
                    continue;
                }
                let is_over = started.elapsed() >= ROUND;
                let has_arrivals = || round.batches.iter().any(Batch::has_arrivals);
                if !open || is_over || !self.poller.poll(has_arrivals) {
                    return worked && is_over;
                }
                round.take_more(false);
            }
        });
        round.end(stopped) || is_busy
    }
}

/// A command that waits for functions: the position of its batch, its head, and its chain.
type Waiting<'a> = (usize, u16, Chain<'a>);

struct Round<'r, 'a> {
    rings: &'a [Ring],
    memory: &'a GuestMemoryMmap,
    nexus: &'r mut Nexus,
    /// The control queue comes first, so a round holds every command older than its requests.
    batches: Vec<Batch<'a>>,
    unflushed: Vec<(usize, u16, Reply<'a>)>,
}

impl<'a> Round<'_, 'a> {
    fn take_started_rings(&mut self) {
        for (index, ring) in self.rings.iter().enumerate() {
            if index != EVENT_QUEUE && self.batches.iter().all(|batch| batch.index != index) {
                self.batches.extend(Batch::take(index, ring, self.memory, self.nexus));
            }
        }
    }

    fn has_requests(&self) -> bool {
        self.batches.iter().any(Batch::has_requests)
    }

    /// Takes what has arrived since, and returns whether that is anything.
    fn take_more(&mut self, may_last: bool) -> bool {
        self.batches.iter_mut().for_each(|batch| batch.refill(self.nexus));
        if may_last || self.batches.iter().any(|it| it.index == CONTROL_QUEUE && it.has_requests())
        {
            self.take_started_rings();
        }
        self.has_requests()
    }

    fn collect(&mut self, workers: &mut Workers<Waiting<'a>>, mut patience: Duration) {
        while let Some(((position, head, chain), completion, data)) = workers.finished(patience) {
            self.answer(position, head, command::deliver(&chain, completion, &data));
            patience = Duration::ZERO;
        }
    }

    /// Returns whether there were any commands.
    fn start_all(
        &mut self,
        workers: &mut Workers<Waiting<'a>>,
        buffers: &mut Buffers,
        stopped: impl Fn() -> bool,
    ) -> bool {
        let mut worked = false;
        for position in 0..self.batches.len() {
            while self.batches[position].index != CONTROL_QUEUE
                && !stopped()
                && let Some((head, mut chain)) = self.batches[position].next(self.nexus)
            {
                worked = true;
                match command::start(&mut chain, self.nexus, buffers) {
                    Started::Done(reply) => self.answer(position, head, reply),
                    Started::Waiting(job, size) => {
                        let refused =
                            workers.start((position, head, chain), job, size, &self.nexus.device);
                        if let Some(((.., chain), completion)) = refused {
                            self.answer(position, head, command::deliver(&chain, completion, &[]));
                        }
                    }
                }
            }
            self.batches[position].notify();
        }
        worked
    }

    fn answer(&mut self, position: usize, head: u16, reply: Reply<'a>) {
        if reply.needs_flush() {
            self.unflushed.push((position, head, reply));
        } else {
            self.batches[position].finish(head, reply.write(), self.nexus);
            self.batches[position].notify_in_time();
        }
    }

    fn flush(&mut self) {
        if self.unflushed.is_empty() {
            return;
        }
        let flushed = self.nexus.device.flushing(|firmware| firmware.flush());
        for (position, head, mut reply) in self.unflushed.drain(..) {
            if let Err(sense) = flushed {
                reply.fail(sense);
            }
            self.batches[position].finish(head, reply.write(), self.nexus);
        }
        self.batches.iter_mut().for_each(Batch::notify);
    }

    /// Answers the control queue and lets go of the rings. Tells whether more requests wait.
    fn end(self, stopped: impl Fn() -> bool) -> bool {
        let mut more = false;
        for mut batch in self.batches.into_iter().rev() {
            while !stopped()
                && let Some((head, chain)) = batch.next(self.nexus)
            {
                let len = control::answer(&chain, self.nexus);
                batch.finish(head, len, self.nexus);
            }
            more |= batch.release();
        }
        more
    }
}
