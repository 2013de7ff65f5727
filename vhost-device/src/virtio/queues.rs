//! Rounds over one client's queues.
//!
//! A round takes what each queue holds at its start, runs the commands, flushes once for all that
//! asked for it, and answers the control queue last. It keeps the rings locked throughout, so a
//! front end that stops a queue never finds a request taken but unanswered. While commands wait
//! for functions, the round goes on taking and answering others.

use std::collections::BTreeSet;
use std::sync::MutexGuard;
use std::thread;
use std::time::Duration;

use vhost_user_backend::{VringMutex, VringState, VringT};
use virtio_queue::{DescriptorChain, QueueOwnedT, QueueT};
use vm_memory::{GuestAddress, GuestMemory, GuestMemoryMmap, Permissions};

use super::chain::Chain;
use super::command::{self, Buffers, Reply, Started};
use super::control;
use super::nexus::Nexus;
use super::workers::Workers;

/// The control queue, the event queue and 62 request queues: all that one worker thread can have.
pub const MAX_QUEUES: usize = 64;
pub const MAX_QUEUE_SIZE: usize = 1024;
const CONTROL_QUEUE: usize = 0;
const EVENT_QUEUE: usize = 1;
/// How often a round looks for more requests while functions run.
const POLL: Duration = Duration::from_micros(500);

pub struct Queues {
    nexus: Nexus,
    buffers: Buffers,
    /// The queues that were ever started, so that a round need not look at the others.
    watched: BTreeSet<usize>,
}

impl Queues {
    pub fn new(nexus: Nexus) -> Self {
        Self { nexus, buffers: Buffers::default(), watched: BTreeSet::new() }
    }

    pub fn watch(&mut self, queue: usize) {
        // The event queue's buffers stay where they are: nothing is ever plugged or changed.
        if queue != EVENT_QUEUE {
            self.watched.insert(queue);
        }
    }

    pub fn reset(&mut self) {
        self.nexus.reset();
        self.buffers = Buffers::default();
    }

    /// Runs one round, cut short if `stopped` turns true. Tells whether more requests wait.
    pub fn serve(
        &mut self,
        rings: &[VringMutex],
        memory: &GuestMemoryMmap,
        stopped: impl Fn() -> bool,
    ) -> bool {
        let nexus = &mut self.nexus;
        // The control queue is taken first, so the round holds every command older than its requests.
        let mut batches: Vec<Batch> = (self.watched.iter())
            .filter_map(|&index| Batch::take(index, rings.get(index)?, memory, nexus))
            .collect();

        thread::scope(|scope| {
            let (mut workers, mut patience) = (Workers::new(scope), Duration::ZERO);
            loop {
                let mut pass = Pass { batches: &mut batches, nexus, unflushed: Vec::new() };
                pass.collect(&mut workers, patience);
                pass.start_all(&mut workers, &mut self.buffers, &stopped);
                pass.flush();
                if workers.is_idle() {
                    break;
                }
                patience = if take_more(&mut batches, rings, memory, nexus) {
                    Duration::ZERO
                } else {
                    POLL
                };
            }
        });

        let mut more = false;
        for mut batch in batches.into_iter().rev() {
            while !stopped()
                && let Some((head, chain)) = batch.next(nexus)
            {
                let len = control::answer(&chain, nexus);
                batch.finish(head, len, nexus);
            }
            batch.notify();
            more |= batch.ring.enable_notification().unwrap_or(false);
        }
        more
    }
}

/// A command that waits for functions: the position of its batch, its head, and its chain.
type Waiting<'a> = (usize, u16, Chain<'a>);

/// One go through the request queues of a round.
struct Pass<'p, 'a> {
    batches: &'p mut [Batch<'a>],
    nexus: &'p mut Nexus,
    unflushed: Vec<(usize, u16, Reply<'a>)>,
}

impl<'a> Pass<'_, 'a> {
    fn collect(&mut self, workers: &mut Workers<Waiting<'a>>, mut patience: Duration) {
        while let Some(((position, head, chain), completion, data)) = workers.finished(patience) {
            self.answer(position, head, command::deliver(&chain, completion, &data));
            patience = Duration::ZERO;
        }
    }

    fn start_all(
        &mut self,
        workers: &mut Workers<Waiting<'a>>,
        buffers: &mut Buffers,
        stopped: impl Fn() -> bool,
    ) {
        for position in 0..self.batches.len() {
            while self.batches[position].index != CONTROL_QUEUE
                && !stopped()
                && let Some((head, chain)) = self.batches[position].next(self.nexus)
            {
                match command::start(&chain, self.nexus, buffers) {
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
    }

    fn answer(&mut self, position: usize, head: u16, reply: Reply<'a>) {
        if reply.needs_flush() {
            self.unflushed.push((position, head, reply));
        } else {
            self.batches[position].finish(head, reply.write(), self.nexus);
        }
    }

    fn flush(self) {
        if self.unflushed.is_empty() {
            return;
        }
        let flushed = self.nexus.device.with(|image| image.flush());
        for (position, head, mut reply) in self.unflushed {
            if let Err(sense) = flushed {
                reply.fail(sense);
            }
            self.batches[position].finish(head, reply.write(), self.nexus);
        }
        self.batches.iter_mut().for_each(Batch::notify);
    }
}

/// Takes what has arrived since, on any queue, and returns whether that is anything. A request on
/// the control queue ends the taking, so that the round comes to it.
fn take_more<'a>(
    batches: &mut Vec<Batch<'a>>,
    rings: &'a [VringMutex],
    memory: &'a GuestMemoryMmap,
    nexus: &mut Nexus,
) -> bool {
    if batches.iter().any(|batch| batch.requests.len() > 0) {
        return false;
    }
    for (index, ring) in rings.iter().enumerate().filter(|(index, _)| *index != EVENT_QUEUE) {
        match batches.iter_mut().find(|batch| batch.index == index) {
            Some(batch) => drop(batch.refill(nexus)),
            None => batches.extend(Batch::take(index, ring, memory, nexus)),
        }
    }
    batches.iter().any(|batch| batch.requests.len() > 0)
}

/// A locked ring, and the requests that this round took from it.
struct Batch<'a> {
    index: usize,
    ring: MutexGuard<'a, VringState>,
    memory: &'a GuestMemoryMmap,
    requests: std::vec::IntoIter<DescriptorChain<&'a GuestMemoryMmap>>,
    unannounced: bool,
}

impl<'a> Batch<'a> {
    /// Gives nothing for a ring that is stopped or broken.
    fn take(
        index: usize,
        ring: &'a VringMutex,
        memory: &'a GuestMemoryMmap,
        nexus: &mut Nexus,
    ) -> Option<Self> {
        let ring = ring.get_mut();
        if !ring.is_enabled() || !ring.get_queue().ready() {
            return None;
        }
        let mut batch =
            Self { index, ring, memory, requests: Vec::new().into_iter(), unannounced: false };
        batch.refill(nexus).map(|()| batch)
    }

    fn refill(&mut self, nexus: &mut Nexus) -> Option<()> {
        let (index, memory, queue) = (self.index, self.memory, self.ring.get_queue_mut());
        // Entries outside memory would look like requests that wait for ever.
        let entries = GuestAddress(queue.avail_ring());
        if !memory.check_range(entries, 4 + 2 * usize::from(queue.size()), Permissions::Read) {
            nexus.report(format_args!("queue {index} lies outside the guest's memory"));
            return None;
        }
        let requests: Vec<_> = (queue.iter(memory))
            .inspect_err(|error| nexus.report(format_args!("queue {index} is broken: {error}")))
            .ok()?
            .collect();
        // A used ring that cannot be written is reported with the first answer.
        let _ = self.ring.disable_notification();
        self.requests = requests.into_iter();
        Some(())
    }

    fn next(&mut self, nexus: &mut Nexus) -> Option<(u16, Chain<'a>)> {
        for descriptors in &mut self.requests {
            let head = descriptors.head_index();
            if head < self.ring.get_queue().size() {
                return Some((head, Chain::new(descriptors, self.memory)));
            }
            nexus.report(format_args!("queue {} has no descriptor {head}", self.index));
        }
        None
    }

    fn finish(&mut self, head: u16, len: usize, nexus: &mut Nexus) {
        match self.ring.add_used(head, len as u32) {
            Ok(()) => self.unannounced = true,
            Err(error) => nexus.report(format_args!("queue {} is broken: {error}", self.index)),
        }
    }

    fn notify(&mut self) {
        if std::mem::take(&mut self.unannounced) && self.ring.needs_notification().unwrap_or(true) {
            // A client that cannot be signalled has gone, which its socket will show.
            let _ = self.ring.signal_used_queue();
        }
    }
}
