//! A running queue, and waiting for its answers.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::time::{Duration, Instant};

use osd_wait::Poller;
use virtio_drivers::Hal;
use virtio_drivers::transport::Transport;

use crate::{Error, RequestQueue};

/// With this many bytes to move the device stays busy while we wake, and can use our processor.
const LONG_BACKLOG: usize = 4 << 20;

/// What lies between the queue and the device. It is sealed: for another bus, use
/// [`RequestQueue`] itself.
pub trait Bus: Sealed {
    /// Where the memory for the device comes from.
    #[doc(hidden)]
    type Memory: Hal;
    /// Whether an interrupt ends a [sleep](Self::sleep).
    #[doc(hidden)]
    const HAS_INTERRUPTS: bool;

    /// The device's registers, or what stands in for them.
    #[doc(hidden)]
    fn transport(&mut self) -> &mut impl Transport;
    /// Sleeps for at most `limit`, having `waited` so long already. Tells if the device has gone.
    #[doc(hidden)]
    fn sleep(&mut self, waited: Duration, limit: Duration) -> io::Result<bool>;
    /// Lets the device release what it holds for us.
    #[doc(hidden)]
    fn hang_up(&mut self);
}

pub trait Sealed {}

impl Sealed for super::Pci {}
impl Sealed for super::VhostUser {}

/// One queue of a virtio device of any type.
///
/// After [`Error::TimedOut`] or [`Error::Disconnected`], every later call fails at once.
pub struct Connection<B: Bus> {
    /// Dropped first, so that the device stops before its memory goes.
    bus: B,
    queue: RequestQueue<B::Memory>,
    /// Slots that came back while another was waited for.
    finished: VecDeque<usize>,
    poller: Poller,
    /// Set once a request was given up: the error that every later one gets.
    broken: Option<fn() -> Error>,
}

impl<B: Bus> Connection<B> {
    pub(super) fn new(bus: B, queue: RequestQueue<B::Memory>) -> Self {
        Self { bus, queue, finished: VecDeque::new(), poller: Poller::default(), broken: None }
    }

    /// See [`RequestQueue::divide`].
    pub fn divide(&mut self, depth: usize, size: usize) -> Result<usize, Error> {
        self.check()?;
        self.queue.divide(depth, size).inspect(|_| self.finished.clear())
    }

    /// See [`RequestQueue::buffers`].
    pub fn buffers(&mut self, slot: usize) -> Result<[&mut [u8]; 2], Error> {
        self.check()?;
        self.queue.buffers(slot)
    }

    /// See [`RequestQueue::submit`].
    pub fn submit(&mut self, slot: usize, parts: [Range<usize>; 2]) -> Result<(), Error> {
        self.check()?;
        self.queue.submit(self.bus.transport(), slot, parts)
    }

    /// Waits until the device is done with a slot that is `wanted`.
    pub fn wait(
        &mut self,
        wanted: impl Fn(usize) -> bool,
        timeout: Duration,
    ) -> Result<usize, Error> {
        self.check()?;
        let earlier = self.finished.iter().position(|slot| wanted(*slot));
        if let Some(slot) = earlier.and_then(|index| self.finished.remove(index)) {
            return Ok(slot);
        }
        loop {
            match self.queue.complete()? {
                Some(slot) if wanted(slot) => return Ok(slot),
                Some(slot) => self.finished.push_back(slot),
                None if self.queue.backlog() < LONG_BACKLOG
                    && self.poller.poll(|| self.queue.has_answer()) => {}
                None => self.sleep_until_answer(timeout)?,
            }
        }
    }

    fn sleep_until_answer(&mut self, timeout: Duration) -> Result<(), Error> {
        let (started, mut hung_up) = (Instant::now(), false);
        self.queue.set_interrupts(B::HAS_INTERRUPTS);
        // An answer counts even if the device went away right after giving it.
        while !self.queue.has_answer() {
            let waited = started.elapsed();
            if hung_up {
                return Err(self.give_up(|| Error::Disconnected));
            } else if waited >= timeout {
                return Err(self.give_up(|| Error::TimedOut));
            }
            hung_up = self.bus.sleep(waited, timeout - waited)?;
        }
        self.queue.set_interrupts(false);
        Ok(())
    }

    fn check(&self) -> Result<(), Error> {
        self.broken.map_or(Ok(()), |error| Err(error()))
    }

    fn give_up(&mut self, error: fn() -> Error) -> Error {
        self.bus.hang_up();
        self.broken = Some(error);
        error()
    }
}
