//! What one front end sees of the device: its features, and the events that it raises.

use std::sync::atomic::Ordering::Relaxed;
use std::{io, thread};

use osd_image::target::Session;
use parking_lot::Mutex;
use vhost::vhost_user::{VhostUserProtocolFeatures, VhostUserVirtioFeatures};
use vhost_user_backend::VhostUserBackend;
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};
use virtio_bindings::virtio_scsi::{
    VIRTIO_SCSI_F_CHANGE, VIRTIO_SCSI_F_HOTPLUG, VIRTIO_SCSI_F_INOUT,
};
use vm_memory::{GuestAddressSpace, GuestMemoryAtomic, GuestMemoryMmap};
use vmm_sys_util::epoll::EventSet;
use vmm_sys_util::event::{
    EventConsumer, EventFlag, EventNotifier, new_event_consumer_and_notifier,
};

use super::complaints::Complaints;
use super::memory::{self, Sharing};
use super::queues::{MAX_QUEUE_SIZE, MAX_QUEUES, Queues, Signals};
use super::ring::Ring;

pub struct Backend {
    memory: GuestMemoryAtomic<GuestMemoryMmap>,
    sharing: Mutex<Sharing>,
    /// Held for a whole round over the queues.
    queues: Mutex<Queues>,
    signals: Signals,
    /// Made in advance, because without it the library could never end its worker thread.
    exit: Mutex<Option<(EventConsumer, EventNotifier)>>,
}

impl Backend {
    pub fn new(session: Session, nexus: u64) -> io::Result<Self> {
        Ok(Self {
            memory: GuestMemoryAtomic::new(GuestMemoryMmap::new()),
            sharing: Mutex::new(Sharing::new(nexus)),
            queues: Mutex::new(Queues::new(session, Complaints::new(nexus))),
            signals: Signals::default(),
            exit: Mutex::new(Some(new_event_consumer_and_notifier(EventFlag::CLOEXEC)?)),
        })
    }

    pub fn memory(&self) -> GuestMemoryAtomic<GuestMemoryMmap> {
        self.memory.clone()
    }

    /// Takes no more commands, and waits until those that were begun have been answered.
    pub fn stop(&self) {
        self.signals.stopped.store(true, Relaxed);
        drop(self.queues.lock());
    }

    /// Aborts the commands of a client that has gone, and releases what the device holds for it.
    pub fn hang_up(&self) {
        self.signals.stopped.store(true, Relaxed);
        self.reset_device();
        self.sharing.lock().client_left(&self.memory.memory());
    }
}

impl VhostUserBackend for Backend {
    type Bitmap = ();
    type Vring = Ring;

    fn num_queues(&self) -> usize {
        MAX_QUEUES
    }

    fn max_queue_size(&self) -> usize {
        MAX_QUEUE_SIZE
    }

    fn queues_per_thread(&self) -> Vec<u64> {
        vec![u64::MAX]
    }

    fn features(&self) -> u64 {
        1 << VIRTIO_F_VERSION_1
            | 1 << VIRTIO_RING_F_INDIRECT_DESC
            | 1 << VIRTIO_RING_F_EVENT_IDX
            | 1 << VIRTIO_SCSI_F_INOUT
            // No event ever occurs, but QEMU passes on Linux's choice of these two unasked.
            | 1 << VIRTIO_SCSI_F_HOTPLUG
            | 1 << VIRTIO_SCSI_F_CHANGE
            | VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits()
    }

    fn acked_features(&self, _: u64) {
        self.sharing.lock().device_starting();
    }

    fn protocol_features(&self) -> VhostUserProtocolFeatures {
        // Only RESET_DEVICE tells a reboot from a pause: both stop the queues.
        VhostUserProtocolFeatures::MQ | VhostUserProtocolFeatures::RESET_DEVICE
    }

    fn reset_device(&self) {
        self.signals.abandoned.during(|| self.queues.lock()).reset();
    }

    // Each queue keeps this setting itself.
    fn set_event_idx(&self, _: bool) {}

    fn update_memory(&self, memory: GuestMemoryAtomic<GuestMemoryMmap>) -> io::Result<()> {
        // A round keeps the table that it began with, and the guest may soon use the new one.
        let _between_rounds = self.signals.claims.during(|| self.queues.lock());
        // The queues already see the new table, so one that is refused must be withdrawn.
        memory::check_sizes(&memory.memory()).inspect_err(|_| {
            if let Ok(table) = memory.lock() {
                table.replace(GuestMemoryMmap::new());
            }
        })
    }

    fn exit_event(&self, _: usize) -> Option<(EventConsumer, EventNotifier)> {
        self.exit.lock().take()
    }

    fn handle_event(&self, _: u16, _: EventSet, rings: &[Ring], _: usize) -> io::Result<()> {
        self.sharing.lock().queue_started(&self.memory.memory());
        let signals = &self.signals;
        while !signals.is_stopped()
            && self.queues.lock().serve(rings, &self.memory.memory(), signals)
        {
            // The locks are not fair.
            while signals.is_claimed(rings) {
                thread::yield_now();
            }
        }
        Ok(())
    }
}
