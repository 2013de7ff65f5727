//! The virtio transport of a vhost-user front end.
//!
//! The methods of `Transport` cannot fail and a socket can. So they only note what the driver
//! sets up, and `start` then tells the daemon all of it.

use std::os::unix::net::UnixStream;

use vhost::vhost_user::message::VhostUserHeaderFlag;
use vhost::vhost_user::{
    Error as ProtocolError, Frontend, VhostUserFrontend, VhostUserProtocolFeatures,
    VhostUserVirtioFeatures,
};
use vhost::{VhostBackend, VringConfigData};
use virtio_drivers::PhysAddr;
use virtio_drivers::transport::{DeviceStatus, DeviceType, InterruptStatus, Transport};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::memory;
use crate::Error;
const PROTOCOL_FEATURES: u64 = VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits();

pub struct VhostUserTransport {
    frontend: Frontend,
    queue: u16,
    device_features: u64,
    driver_features: u64,
    status: DeviceStatus,
    ring: Option<VringConfigData>,
    kick: EventFd,
    call: EventFd,
}

impl VhostUserTransport {
    /// Claims the daemon, of whose queues only `queue` will be used, and learns its features.
    pub fn greet(socket: UnixStream, queue: u16) -> Result<Self, Error> {
        let mut frontend = Frontend::from_stream(socket, u64::from(queue) + 1);
        frontend.set_owner().map_err(explain)?;
        let device_features = frontend.get_features().map_err(explain)?;
        let acks = VhostUserProtocolFeatures::REPLY_ACK;
        if !(frontend.get_protocol_features().map_err(explain)?).contains(acks) {
            return Err(Error::Protocol("it does not acknowledge messages"));
        }
        frontend.set_protocol_features(acks).map_err(explain)?;
        frontend.set_hdr_flags(VhostUserHeaderFlag::NEED_REPLY);
        Ok(Self {
            frontend,
            queue,
            device_features,
            driver_features: 0,
            status: DeviceStatus::empty(),
            ring: None,
            kick: EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?,
            call: EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC)?,
        })
    }

    /// Shares the ring and the buffer at `buffer` with the daemon, and starts the queue.
    pub fn start(&mut self, buffer: PhysAddr) -> Result<(), Error> {
        let ring = self.ring.ok_or(Error::NoMemory)?;
        // The available ring lies in the allocation of the descriptor table.
        let mut addresses = [ring.desc_table_addr, ring.used_ring_addr, buffer];
        addresses.sort_unstable();
        let regions: Option<Vec<_>> = addresses.into_iter().map(memory::describe).collect();
        let regions = regions.ok_or(Error::NoMemory)?;
        let (frontend, queue) = (&mut self.frontend, usize::from(self.queue));
        (|| {
            frontend.set_features(self.driver_features | PROTOCOL_FEATURES)?;
            frontend.set_mem_table(&regions)?;
            frontend.set_vring_num(queue, ring.queue_size)?;
            frontend.set_vring_base(queue, 0)?;
            frontend.set_vring_addr(queue, &ring)?;
            frontend.set_vring_call(queue, &self.call)?;
            frontend.set_vring_kick(queue, &self.kick)?;
            frontend.set_vring_enable(queue, true)
        })()
        .map_err(explain)
    }

    /// Becomes readable when the daemon has used a buffer.
    pub fn interrupt(&self) -> &EventFd {
        &self.call
    }
}

fn explain(error: vhost::Error) -> Error {
    match error {
        vhost::Error::VhostUserProtocol(error) => match error {
            ProtocolError::Disconnected
            | ProtocolError::PartialMessage
            | ProtocolError::SocketBroken(_) => Error::Disconnected,
            ProtocolError::SocketError(error) => Error::Io(error),
            ProtocolError::BackendInternalError => Error::Protocol("it refused the set-up"),
            _ => Error::Protocol("it does not speak vhost-user"),
        },
        _ => Error::Protocol("it does not speak vhost-user"),
    }
}

impl Transport for VhostUserTransport {
    fn device_type(&self) -> DeviceType {
        DeviceType::ScsiHost
    }

    fn read_device_features(&mut self) -> u64 {
        self.device_features
    }

    fn write_driver_features(&mut self, features: u64) {
        self.driver_features = features;
    }

    // In vhost-user the front end chooses the size.
    fn max_queue_size(&mut self, queue: u16) -> u32 {
        if queue == self.queue { 1 << 15 } else { 0 }
    }

    fn notify(&mut self, _: u16) {
        // This fails only on a counter that is full, which is a notification already.
        let _ = self.kick.write(1);
    }

    fn get_status(&self) -> DeviceStatus {
        self.status
    }

    fn set_status(&mut self, status: DeviceStatus) {
        self.status = status;
    }

    fn set_guest_page_size(&mut self, _: u32) {}

    fn requires_legacy_layout(&self) -> bool {
        false
    }

    fn queue_set(&mut self, _: u16, size: u32, table: PhysAddr, avail: PhysAddr, used: PhysAddr) {
        self.ring = Some(VringConfigData {
            queue_max_size: size as u16,
            queue_size: size as u16,
            flags: 0,
            desc_table_addr: table,
            used_ring_addr: used,
            avail_ring_addr: avail,
            log_addr: None,
        });
    }

    fn queue_unset(&mut self, _: u16) {
        self.ring = None;
    }

    fn queue_used(&mut self, _: u16) -> bool {
        self.ring.is_some()
    }

    fn ack_interrupt(&mut self) -> InterruptStatus {
        match self.call.read() {
            Ok(_) => InterruptStatus::QUEUE_INTERRUPT,
            Err(_) => InterruptStatus::empty(),
        }
    }

    // The configuration space of a SCSI device belongs to the front end, and we need none.
    fn read_config_generation(&self) -> u32 {
        0
    }

    fn read_config_space<T: FromBytes + IntoBytes>(&self, _: usize) -> virtio_drivers::Result<T> {
        Err(virtio_drivers::Error::ConfigSpaceMissing)
    }

    fn write_config_space<T: IntoBytes + Immutable>(
        &mut self,
        _: usize,
        _: T,
    ) -> virtio_drivers::Result<()> {
        Err(virtio_drivers::Error::ConfigSpaceMissing)
    }
}
