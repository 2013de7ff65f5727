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
use crate::{Error, RequestQueue, Response};

const INTERRUPT: u64 = 0;
const HANG_UP: u64 = 1;

/// A connection to a vhost-user SCSI daemon, with no virtual machine in between.
pub struct VhostUserDevice {
    socket: UnixStream,
    transport: VhostUserTransport,
    queue: RequestQueue<SharedMemory>,
    events: Epoll,
    /// Set once a request was given up: the error that every later one gets.
    broken: Option<fn() -> Error>,
}

impl VhostUserDevice {
    /// The most bytes that one request carries in each direction.
    pub const MAX_TRANSFER: usize = (8 << 20) + (256 << 10);

    /// Connects to the daemon that listens at `path`, within `timeout`.
    pub fn connect(path: &Path, timeout: Duration) -> Result<Self, Error> {
        let started = Instant::now();
        let socket = socket::connect(path, timeout)?;
        let left = timeout.saturating_sub(started.elapsed());
        let (transport, queue) = socket::with_time_limit(&socket, left, || {
            let mut transport = VhostUserTransport::greet(socket.try_clone()?)?;
            let queue = RequestQueue::new(&mut transport, Self::MAX_TRANSFER)?;
            transport.start(queue.buffer_address())?;
            Ok((transport, queue))
        })?;

        let events = Epoll::new()?;
        let watch =
            |fd, set, name| events.ctl(ControlOperation::Add, fd, EpollEvent::new(set, name));
        watch(transport.interrupt().as_raw_fd(), EventSet::IN, INTERRUPT)?;
        watch(socket.as_raw_fd(), EventSet::READ_HANG_UP, HANG_UP)?;
        Ok(Self { socket, transport, queue, events, broken: None })
    }

    /// Runs one SCSI command. The parts of `data_out` are sent as one buffer.
    ///
    /// After [`Error::TimedOut`] or [`Error::Disconnected`], every later call fails at once.
    pub fn execute(
        &mut self,
        cdb: &[u8],
        data_out: &[&[u8]],
        data_in: &mut [u8],
        timeout: Duration,
    ) -> Result<Response, Error> {
        if let Some(error) = self.broken {
            return Err(error());
        }
        let started = Instant::now();
        self.queue.submit(&mut self.transport, cdb, data_out, data_in.len())?;
        loop {
            let left = timeout.saturating_sub(started.elapsed());
            let hung_up = self.wait(left)?;
            // An answer counts even if the daemon went away right after giving it.
            if let Some(response) = self.queue.complete(data_in)? {
                return Ok(response);
            } else if hung_up {
                return Err(self.give_up(|| Error::Disconnected));
            } else if left.is_zero() {
                return Err(self.give_up(|| Error::TimedOut));
            }
        }
    }

    /// Sleeps until the daemon signals or hangs up, at most for `limit`. Tells if it hung up.
    fn wait(&mut self, limit: Duration) -> io::Result<bool> {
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

    fn give_up(&mut self, error: fn() -> Error) -> Error {
        // Hanging up lets the daemon release what it holds for us.
        let _ = self.socket.shutdown(Shutdown::Both);
        self.broken = Some(error);
        error()
    }
}
