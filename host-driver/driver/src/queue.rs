//! A virtqueue, and the memory that its requests lie in.
//!
//! That memory is divided into *slots*, each with a buffer for either direction. The device never
//! sees any other memory, so a request can be abandoned at any point.

#![allow(unsafe_code)]

use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::{Ordering, fence};

use heapless::Vec;
use virtio_drivers::device::common::Feature;
use virtio_drivers::queue::VirtQueue;
use virtio_drivers::transport::Transport;
use virtio_drivers::{Hal, PAGE_SIZE, PhysAddr};

use crate::Error;
use crate::dma::DmaBuffer;

/// What QEMU offers unless it is told otherwise.
const QUEUE_SIZE: usize = 128;
/// The most slots besides slot 0. Each takes two descriptors, and the rest are for buffers that
/// are not contiguous.
pub const MAX_DEPTH: usize = 48;
/// The bytes for headers at the start of each buffer. Data behind them is aligned to a page.
pub const HEADROOM: usize = PAGE_SIZE;
/// The descriptors of one buffer.
const MAX_PIECES: usize = 8;

/// Which queue to drive, and with how much memory.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Shape {
    /// The number of the queue.
    pub queue: u16,
    /// The data that slot 0 holds in each direction.
    pub max_transfer: usize,
    /// The bytes that [`RequestQueue::divide`] shares out among the other slots.
    pub pool: usize,
    /// The device sees memory as contiguous only within aligned blocks of this size.
    pub contiguous: usize,
}

impl Shape {
    /// A shape for memory that the device sees as contiguous.
    pub const fn new(queue: u16, max_transfer: usize, pool: usize) -> Self {
        Self { queue, max_transfer, pool, contiguous: usize::MAX }
    }

    /// The bytes that a queue of this shape allocates at most, rings included.
    pub fn memory(&self) -> usize {
        2 * buffer_size(self.max_transfer) + self.pool + 4 * PAGE_SIZE
    }
}

/// Carries many requests at a time.
///
/// Dropping the queue releases memory that the device knows. Unless `H` keeps that memory away
/// from other users, reset the device first.
pub struct RequestQueue<H: Hal> {
    ring: VirtQueue<H, QUEUE_SIZE>,
    memory: DmaBuffer<H>,
    shape: Shape,
    /// The slots of the pool, and the size of each of their buffers.
    depth: usize,
    size: usize,
    in_flight: [Option<InFlight>; MAX_DEPTH + 1],
    slot_of_token: [u8; QUEUE_SIZE],
}

#[derive(Clone)]
struct InFlight {
    token: u16,
    /// What the device reads and what it writes, as parts of the whole memory.
    parts: [Range<usize>; 2],
}

impl<H: Hal> RequestQueue<H> {
    /// Resets and starts the device. It raises no interrupt until [asked to](Self::set_interrupts).
    pub fn new(transport: &mut impl Transport, shape: Shape) -> Result<Self, Error> {
        // With EVENT_IDX, `virtio-drivers` asks for an interrupt after each answer that it takes.
        if transport.begin_init(Feature::VERSION_1).is_empty() {
            return Err(Error::Protocol("it does not offer virtio 1.0"));
        }
        let mut ring =
            VirtQueue::new(transport, shape.queue, false, false).map_err(|e| match e {
                virtio_drivers::Error::DmaError => Error::NoMemory,
                _ => Error::Protocol("it has no request queue of 128 entries"),
            })?;
        ring.set_dev_notify(false);
        let memory = DmaBuffer::new(2 * buffer_size(shape.max_transfer) + shape.pool)?;
        transport.finish_init();
        let (in_flight, slot_of_token) = ([const { None }; _], [0; _]);
        Ok(Self { ring, memory, shape, depth: 0, size: 0, in_flight, slot_of_token })
    }

    /// Where the device finds the requests, for transports that must declare such memory.
    pub fn memory_address(&self) -> PhysAddr {
        self.memory.address()
    }

    /// Makes up to `depth` slots, numbered from 1, for `size` bytes of data in each direction.
    /// Returns how many there are.
    pub fn divide(&mut self, depth: usize, size: usize) -> Result<usize, Error> {
        if self.in_flight[1..].iter().any(Option::is_some) {
            return Err(Error::Busy);
        }
        let limit = (self.shape.pool / 2).saturating_sub(2 * PAGE_SIZE);
        if size > limit {
            return Err(Error::TooLarge { what: "a slot", len: size, limit });
        }
        self.size = buffer_size(size);
        self.depth = depth.min(MAX_DEPTH).min(self.shape.pool / (2 * self.size));
        Ok(self.depth)
    }

    /// The buffers of a slot that is not in flight: for the device to read, and to write.
    pub fn buffers(&mut self, slot: usize) -> Result<[&mut [u8]; 2], Error> {
        let parts = self.idle_slot(slot)?;
        // SAFETY: the two parts are initialised and disjoint, the device has no request that
        // covers them, and the borrow of `self` keeps them from being submitted or lent again.
        Ok(parts.map(|part| unsafe { self.memory.part(part.start, part.len()).as_mut() }))
    }

    /// Hands parts of a slot's two buffers to the device. Neither may be empty.
    pub fn submit(
        &mut self,
        transport: &mut impl Transport,
        slot: usize,
        mut parts: [Range<usize>; 2],
    ) -> Result<(), Error> {
        for (part, buffer) in parts.iter_mut().zip(self.idle_slot(slot)?) {
            assert!(part.start < part.end && part.end <= buffer.len());
            *part = buffer.start + part.start..buffer.start + part.end;
        }
        let token = self.lend(&parts, |ring, readable, writable| {
            // SAFETY: the memory lives as long as the ring, and `in_flight` keeps us away from
            // these parts until `pop_used` succeeds.
            unsafe { ring.add(readable, writable) }
        })?;
        let token = token.map_err(|_| Error::Busy)?;
        self.slot_of_token[usize::from(token)] = slot as u8;
        self.in_flight[slot] = Some(InFlight { token, parts });
        // The device must see the new request before we read whether it wants to be told.
        fence(Ordering::SeqCst);
        if self.ring.should_notify() {
            transport.notify(self.shape.queue);
        }
        Ok(())
    }

    /// The bytes of the requests in flight, without those of the largest.
    #[doc(hidden)]
    pub fn backlog(&self) -> usize {
        let sizes = self.in_flight.iter().flatten().map(|it| it.parts[0].len() + it.parts[1].len());
        sizes.clone().sum::<usize>() - sizes.max().unwrap_or(0)
    }

    /// Whether [`Self::complete`] would return a slot.
    pub fn has_answer(&self) -> bool {
        self.ring.can_pop()
    }

    /// Says whether answers are to raise interrupts. Look for one afterwards, before sleeping.
    pub fn set_interrupts(&mut self, wanted: bool) {
        self.ring.set_dev_notify(wanted);
        fence(Ordering::SeqCst);
    }

    /// Takes back the next slot that the device is done with.
    pub fn complete(&mut self) -> Result<Option<usize>, Error> {
        const UNASKED: Error = Error::Protocol("it answered a request that was not made");
        let Some(token) = self.ring.peek_used() else { return Ok(None) };
        let slot = usize::from(*self.slot_of_token.get(usize::from(token)).ok_or(UNASKED)?);
        let sent =
            self.in_flight[slot].clone().filter(|sent| sent.token == token).ok_or(UNASKED)?;
        let popped = self.lend(&sent.parts, |ring, readable, writable| {
            // SAFETY: these are the buffers that `add` returned this token for.
            unsafe { ring.pop_used(token, readable, writable) }
        })?;
        popped.map_err(|_| UNASKED)?;
        self.in_flight[slot] = None;
        Ok(Some(slot))
    }

    fn idle_slot(&self, slot: usize) -> Result<[Range<usize>; 2], Error> {
        if slot > self.depth || self.in_flight[slot].is_some() {
            return Err(Error::Busy);
        }
        let first = buffer_size(self.shape.max_transfer);
        let (start, size) = match slot.checked_sub(1) {
            None => (0, first),
            Some(earlier) => (2 * (first + earlier * self.size), self.size),
        };
        Ok([start..start + size, start + size..start + 2 * size])
    }

    /// Lends a request to the ring, which wants a slice for each descriptor.
    fn lend<T>(
        &mut self,
        [readable, writable]: &[Range<usize>; 2],
        borrow: impl for<'a> FnOnce(
            &mut VirtQueue<H, QUEUE_SIZE>,
            &'a [&'a [u8]],
            &'a mut [&'a mut [u8]],
        ) -> T,
    ) -> Result<T, Error> {
        let (readable, writable) = (self.pieces(readable)?, self.pieces(writable)?);
        let (mut inputs, mut outputs) = ([&[][..]; MAX_PIECES], <[_; MAX_PIECES]>::default());
        // SAFETY: the pieces are initialised, disjoint and ours. The slices end with this call,
        // and the ring takes only their addresses and lengths.
        unsafe {
            inputs.iter_mut().zip(&readable).for_each(|(slice, piece)| *slice = piece.as_ref());
            outputs
                .iter_mut()
                .zip(&writable)
                .for_each(|(slice, piece)| *slice = &mut *piece.as_ptr());
        }
        Ok(borrow(&mut self.ring, &inputs[..readable.len()], &mut outputs[..writable.len()]))
    }

    fn pieces(&self, part: &Range<usize>) -> Result<Vec<NonNull<[u8]>, MAX_PIECES>, Error> {
        let (mut pieces, mut at, block) = (Vec::new(), part.start, self.shape.contiguous);
        while at < part.end {
            let address = self.memory.part(at, 0).addr().get();
            let len = (part.end - at).min(block - address % block);
            let limit = (MAX_PIECES - 1).saturating_mul(block);
            let too_large = |_| Error::TooLarge { what: "a request", len: part.len(), limit };
            pieces.push(self.memory.part(at, len)).map_err(too_large)?;
            at += len;
        }
        Ok(pieces)
    }
}

fn buffer_size(data: usize) -> usize {
    HEADROOM + data.next_multiple_of(PAGE_SIZE)
}
