//! Rounds over one client's queues.
//!
//! A round takes what each queue holds at its start, runs the commands, flushes once for all that
//! asked for it, and answers the control queue last. It keeps the rings locked throughout, so a
//! front end that stops a queue never finds a request taken but unanswered.

use std::collections::BTreeSet;
use std::sync::MutexGuard;

use vhost_user_backend::{VringMutex, VringState, VringT};
use virtio_queue::{DescriptorChain, QueueOwnedT, QueueT};
use vm_memory::{GuestAddress, GuestMemory, GuestMemoryMmap, Permissions};

use super::chain::Chain;
use super::command::{self, Buffers};
use super::control;
use super::nexus::Nexus;

/// The control queue, the event queue and 62 request queues: all that one worker thread can have.
pub const MAX_QUEUES: usize = 64;
pub const MAX_QUEUE_SIZE: usize = 1024;
const CONTROL_QUEUE: usize = 0;
const EVENT_QUEUE: usize = 1;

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

        let mut unflushed = Vec::new();
        for (position, batch) in batches.iter_mut().enumerate() {
            while batch.index != CONTROL_QUEUE
                && !stopped()
                && let Some((head, chain)) = batch.next(nexus)
            {
                let reply = command::run(&chain, nexus, &mut self.buffers);
                if reply.needs_flush() {
                    unflushed.push((position, head, reply));
                } else {
                    batch.finish(head, reply.write(), nexus);
                }
            }
            batch.notify();
        }
        if !unflushed.is_empty() {
            let flushed = nexus.device.with(|image| image.flush());
            for (position, head, mut reply) in unflushed {
                if let Err(sense) = flushed {
                    reply.fail(sense);
                }
                batches[position].finish(head, reply.write(), nexus);
            }
        }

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
        let mut ring = ring.get_mut();
        if !ring.is_enabled() || !ring.get_queue().ready() {
            return None;
        }
        let queue = ring.get_queue_mut();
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
        let _ = ring.disable_notification();
        Some(Self { index, ring, memory, requests: requests.into_iter(), unannounced: false })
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
