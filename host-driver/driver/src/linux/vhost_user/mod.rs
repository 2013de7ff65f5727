//! The driver on the host, attached straight to a daemon's socket.

mod memory;
mod socket;
mod transport;

use std::io;
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use virtio_drivers::transport::Transport;
use vmm_sys_util::epoll::{ControlOperation, Epoll, EpollEvent, EventSet};

use self::memory::SharedMemory;
use self::transport::VhostUserTransport;
use super::{Bus, Connection, MAX_TRANSFER};
use crate::{Error, RequestQueue, Shape};

const INTERRUPT: u64 = 0;
const HANG_UP: u64 = 1;
/// Only what gets used takes real memory.
const POOL: usize = 128 << 20;

/// The socket of a vhost-user daemon, with no virtual machine in between.
pub struct VhostUser {
    socket: UnixStream,
    transport: VhostUserTransport,
    events: Epoll,
}

impl VhostUser {
    /// Starts one queue of the daemon that listens at `path`, within `timeout`.
    #[doc(hidden)]
    pub fn connect(path: &Path, queue: u16, timeout: Duration) -> Result<Connection<Self>, Error> {
        let started = Instant::now();
        let socket = socket::connect(path, timeout)?;
        let left = timeout.saturating_sub(started.elapsed());
        let shape = Shape::new(queue, MAX_TRANSFER, POOL);
        let (transport, queue) = socket::with_time_limit(&socket, left, || {
            let mut transport = VhostUserTransport::greet(socket.try_clone()?, queue)?;
            let queue = RequestQueue::new(&mut transport, shape)?;
            transport.start(queue.memory_address())?;
            Ok((transport, queue))
        })?;

        let events = Epoll::new()?;
        let watch =
            |fd, set, name| events.ctl(ControlOperation::Add, fd, EpollEvent::new(set, name));
        watch(transport.interrupt().as_raw_fd(), EventSet::IN, INTERRUPT)?;
        watch(socket.as_raw_fd(), EventSet::READ_HANG_UP, HANG_UP)?;
        Ok(Connection::new(Self { socket, transport, events }, queue))
    }
}

impl Bus for VhostUser {
    type Memory = SharedMemory;
    const HAS_INTERRUPTS: bool = true;

    fn transport(&mut self) -> &mut impl Transport {
        &mut self.transport
    }

    fn sleep(&mut self, _: Duration, limit: Duration) -> io::Result<bool> {
        let millis = i32::try_from(limit.as_micros().div_ceil(1000)).unwrap_or(i32::MAX);
        let mut events = [EpollEvent::default(); 2];
        let count = match self.events.wait(millis, &mut events) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => 0,
            result => result?,
        };
        let happened = |name| events[..count].iter().any(|event| event.data() == name);
        if happened(INTERRUPT) {
            self.transport.ack_interrupt();
        }
        Ok(happened(HANG_UP))
    }

    fn hang_up(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}
