//! A locked ring, and the requests that were taken from it.

use std::collections::VecDeque;
use std::sync::MutexGuard;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use vhost_user_backend::{VringState, VringT};
use virtio_bindings::virtio_ring::VRING_AVAIL_F_NO_INTERRUPT;
use virtio_queue::{DescriptorChain, QueueOwnedT, QueueT};
use vm_memory::{Bytes, GuestAddress, GuestMemory, GuestMemoryMmap, Permissions};

use super::chain::Chain;
use super::complaints::Complaints;
use super::ring::Ring;

pub struct Batch<'a> {
    pub index: usize,
    ring: MutexGuard<'a, VringState>,
    memory: &'a GuestMemoryMmap,
    requests: VecDeque<DescriptorChain<&'a GuestMemoryMmap>>,
    /// The answers since the last interrupt.
    unannounced: usize,
    broken: bool,
}

impl<'a> Batch<'a> {
    /// Gives nothing for a ring that is stopped or outside memory. The driver need not notify us
    /// until [`Self::release`].
    pub fn take(
        index: usize,
        ring: &'a Ring,
        memory: &'a GuestMemoryMmap,
        complaints: &mut Complaints,
    ) -> Option<Self> {
        let mut ring = ring.get_mut();
        let queue = ring.get_queue();
        if !ring.is_enabled() || !queue.ready() {
            return None;
        }
        // Entries outside memory would look like requests that wait for ever.
        let entries = GuestAddress(queue.avail_ring());
        if !memory.check_range(entries, 4 + 2 * usize::from(queue.size()), Permissions::Read) {
            complaints.report(format_args!("queue {index} lies outside the guest's memory"));
            return None;
        }
        // A used ring that cannot be written is reported with the first answer.
        let _ = ring.get_queue_mut().disable_notification(memory);
        let requests = VecDeque::new();
        let mut batch = Self { index, ring, memory, requests, unannounced: 0, broken: false };
        batch.refill(complaints);
        Some(batch)
    }

    /// Whether [`Self::refill`] would find anything.
    pub fn has_arrivals(&self) -> bool {
        let queue = self.ring.get_queue();
        !self.broken
            && queue.avail_idx(self.memory, Acquire).is_ok_and(|it| it.0 != queue.next_avail())
    }

    /// A driver cannot have more requests waiting than the ring holds, unless it reuses them.
    pub fn refill(&mut self, complaints: &mut Complaints) {
        if self.requests.len() < self.ring.get_queue().size().into() && self.has_arrivals() {
            match self.ring.get_queue_mut().iter(self.memory) {
                Ok(arrivals) => self.requests.extend(arrivals),
                Err(error) => {
                    complaints.report(format_args!("queue {} is broken: {error}", self.index));
                    self.broken = true;
                }
            }
        }
    }

    pub fn has_requests(&self) -> bool {
        !self.requests.is_empty()
    }

    pub fn next(&mut self, complaints: &mut Complaints) -> Option<(u16, Chain<'a>)> {
        while let Some(descriptors) = self.requests.pop_front() {
            let head = descriptors.head_index();
            if head < self.ring.get_queue().size() {
                return Some((head, Chain::new(descriptors, self.memory)));
            }
            complaints.report(format_args!("queue {} has no descriptor {head}", self.index));
        }
        None
    }

    pub fn finish(&mut self, head: u16, len: usize, complaints: &mut Complaints) {
        match self.ring.get_queue_mut().add_used(self.memory, head, len as u32) {
            Ok(()) => self.unannounced += 1,
            Err(error) => {
                complaints.report(format_args!("queue {} is broken: {error}", self.index))
            }
        }
    }

    /// As [`Self::notify`], once as much is answered as waits. That saves most interrupts, and
    /// leaves the driver time to send more.
    pub fn notify_in_time(&mut self) {
        if self.unannounced >= self.requests.len() {
            self.notify();
        }
    }

    /// Interrupts the driver, if there are new answers and it wants that.
    pub fn notify(&mut self) {
        let queue = self.ring.get_queue_mut();
        if std::mem::take(&mut self.unannounced) == 0
            || !queue.needs_notification(self.memory).unwrap_or(true)
        {
            return;
        }
        // `virtio-queue` heeds only EVENT_IDX, and not the flag that drivers use without it.
        let flags =
            self.memory.load(GuestAddress(queue.avail_ring()), Relaxed).map_or(0, u16::from_le);
        if queue.event_idx_enabled() || u32::from(flags) & VRING_AVAIL_F_NO_INTERRUPT == 0 {
            // A client that cannot be signalled has gone, which its socket will show.
            let _ = self.ring.signal_used_queue();
        }
    }

    /// Asks to be notified again, and tells whether requests have slipped in before that.
    pub fn release(mut self) -> bool {
        self.notify();
        self.ring.get_queue_mut().enable_notification(self.memory).unwrap_or(false) && !self.broken
    }
}
