//! The driver in a guest, on the PCI device itself.

mod claim;
mod config;
mod memory;

use std::time::Duration;
use std::{io, thread};

use virtio_drivers::transport::pci::PciTransport;
use virtio_drivers::transport::pci::bus::{DeviceFunction, PciRoot};
use virtio_drivers::transport::{DeviceStatus, Transport};

use self::claim::Claim;
use self::config::Config;
use self::memory::{GuestMemory, HUGE_PAGE, Mapping};
use super::{Bus, Connection, MAX_TRANSFER};
use crate::scsi::REQUEST_QUEUE;
use crate::{Error, RequestQueue, Shape};

/// All of its memory is locked, so the pool is just large enough for one slot of the largest size.
const SHAPE: Shape = Shape {
    queue: REQUEST_QUEUE,
    max_transfer: MAX_TRANSFER,
    pool: 17 << 20,
    contiguous: HUGE_PAGE,
};

/// A virtio-scsi device that this process drives in the kernel's place. That takes root.
///
/// The kernel gets the device back when this is dropped or the process dies. The memory that the
/// device writes to outlasts the process, until the device has been reset.
pub struct Pci {
    // In the order of dropping. The transport resets the device.
    transport: PciTransport,
    mappings: Vec<Mapping>,
    _claim: Claim,
}

impl Pci {
    /// Waits up to `timeout` for another process to let go of the device.
    pub(super) fn take(address: &str, timeout: Duration) -> Result<Connection<Self>, Error> {
        let claim = Claim::new(address, timeout)?;
        let config = Config::enable(&claim.device)?;
        let mut mappings = config.map_registers(&claim.device)?;
        let only = DeviceFunction { bus: 0, device: 0, function: 0 };
        let transport = PciTransport::new::<GuestMemory, _>(&mut PciRoot::new(config), only);
        let mut transport =
            transport.map_err(|_| Error::Protocol("it has no virtio 1.0 registers"))?;
        // A killed predecessor may have left the device running, in memory that goes only now.
        reset(&mut transport);
        mappings.push(Mapping::locked(claim.new_memory_file()?, SHAPE.memory())?);

        let mut bus = Self { transport, mappings, _claim: claim };
        let memory = bus.mappings.last().expect("it was just added");
        let make_queue = || RequestQueue::new(&mut bus.transport, SHAPE);
        #[allow(unsafe_code)]
        // SAFETY: the mapping is new, and the connection owns both it and the queue. The bus is
        // dropped first, which stops the device, and dropping the queue touches none of its memory.
        let queue = unsafe { memory.allocate_during(make_queue) }?;
        Ok(Connection::new(bus, queue))
    }
}

fn reset(transport: &mut PciTransport) {
    transport.set_status(DeviceStatus::empty());
    while !transport.get_status().is_empty() {
        thread::yield_now();
    }
}

impl Bus for Pci {
    type Memory = GuestMemory;
    const HAS_INTERRUPTS: bool = false;

    fn transport(&mut self) -> &mut impl Transport {
        &mut self.transport
    }

    /// Each nap adds at most an eighth to the wait.
    fn sleep(&mut self, waited: Duration, limit: Duration) -> io::Result<bool> {
        thread::sleep((waited / 8).min(limit).min(Duration::from_millis(10)));
        Ok(false)
    }

    fn hang_up(&mut self) {
        reset(&mut self.transport);
    }
}

/// Names the file in an error, since a bare "permission denied" would not say what for.
fn at<T>(
    path: &std::path::Path,
    work: impl FnOnce(&std::path::Path) -> io::Result<T>,
) -> io::Result<T> {
    work(path).map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", path.display())))
}
