//! The request queue of a virtio-scsi device.
//!
//! Requests pass through a buffer that the queue owns. The device never sees the caller's memory,
//! so a request can be abandoned at any point.

#![allow(unsafe_code)]

use virtio_drivers::device::common::Feature;
use virtio_drivers::queue::VirtQueue;
use virtio_drivers::transport::Transport;
use virtio_drivers::{Hal, PAGE_SIZE, PhysAddr};
use zerocopy::{FromZeros, IntoBytes};

use crate::Error;
use crate::dma::DmaBuffer;
use crate::wire::{RequestHeader, Response, ResponseHeader};

/// Queue 0 is for control and queue 1 for events.
pub const REQUEST_QUEUE: u16 = 2;
const QUEUE_SIZE: usize = 16;
const REQUEST_HEADER: usize = size_of::<RequestHeader>();
const RESPONSE_HEADER: usize = size_of::<ResponseHeader>();

/// Carries one SCSI command at a time to target 0, LUN 0.
///
/// Dropping the queue releases memory that the device knows. Unless `H` keeps that memory away
/// from other users, reset the device first.
pub struct RequestQueue<H: Hal> {
    ring: VirtQueue<H, QUEUE_SIZE>,
    /// Two halves, one for each direction: a page that ends with the header, then the data.
    buffer: DmaBuffer<H>,
    max_transfer: usize,
    in_flight: Option<InFlight>,
}

#[derive(Clone, Copy)]
struct InFlight {
    token: u16,
    data_out_len: usize,
    data_in_size: usize,
}

impl<H: Hal> RequestQueue<H> {
    /// Resets and starts the device, with room for `max_transfer` bytes in each direction.
    pub fn new(transport: &mut impl Transport, max_transfer: usize) -> Result<Self, Error> {
        if transport.begin_init(Feature::VERSION_1).is_empty() {
            return Err(Error::Protocol("it does not offer virtio 1.0"));
        }
        let ring = VirtQueue::new(transport, REQUEST_QUEUE, false, false).map_err(|e| match e {
            virtio_drivers::Error::DmaError => Error::NoMemory,
            _ => Error::Protocol("it has no usable request queue"),
        })?;
        let buffer = DmaBuffer::new(2 * half_size(max_transfer))?;
        transport.finish_init();
        Ok(Self { ring, buffer, max_transfer, in_flight: None })
    }

    /// Where the device finds the requests, for transports that must declare such memory.
    pub fn buffer_address(&self) -> PhysAddr {
        self.buffer.address()
    }

    /// Sends a command, with the parts of `data_out` joined and room for `data_in_size` bytes.
    pub fn submit(
        &mut self,
        transport: &mut impl Transport,
        cdb: &[u8],
        data_out: &[&[u8]],
        data_in_size: usize,
    ) -> Result<(), Error> {
        if self.in_flight.is_some() {
            return Err(Error::Busy);
        }
        let header = RequestHeader::new(cdb)?;
        let data_out_len = (data_out.iter()).fold(0, |sum, part| part.len().saturating_add(sum));
        self.check_size("data-out", data_out_len)?;
        self.check_size("data-in", data_in_size)?;

        let mut offset = self.request_offset();
        for part in [header.as_bytes()].iter().chain(data_out) {
            self.buffer.write(offset, part);
            offset += part.len();
        }
        // All ones is no valid response, so an answer left unwritten cannot pass for success.
        self.buffer.write(self.response_offset(), &[0xff; RESPONSE_HEADER]);

        let token = self
            .with_halves(data_out_len, data_in_size, |ring, request, response| {
                // SAFETY: the buffer lives as long as the ring, and `in_flight` keeps us away from
                // it until `pop_used` succeeds.
                unsafe { ring.add(&[request], &mut [response]) }
            })
            .map_err(|_| Error::Busy)?;
        self.in_flight = Some(InFlight { token, data_out_len, data_in_size });
        // The device must see the new request before we read whether it wants to be told.
        core::sync::atomic::fence(core::sync::atomic::Ordering::SeqCst);
        if self.ring.should_notify() {
            transport.notify(REQUEST_QUEUE);
        }
        Ok(())
    }

    /// Takes the answer to the command in flight, if it has come, and copies as much of its
    /// data as fits into `data_in`.
    pub fn complete(&mut self, data_in: &mut [u8]) -> Result<Option<Response>, Error> {
        let Some(sent) = self.in_flight.filter(|_| self.ring.can_pop()) else {
            return Ok(None);
        };
        let (out_len, in_size) = (sent.data_out_len, sent.data_in_size);
        self.with_halves(out_len, in_size, |ring, request, response| {
            // SAFETY: these are the buffers that `add` returned this token for.
            unsafe { ring.pop_used(sent.token, &[request], &mut [response]) }
        })
        .map_err(|_| Error::Protocol("it answered a request that was not made"))?;
        self.in_flight = None;

        let mut header = ResponseHeader::new_zeroed();
        self.buffer.read(self.response_offset(), header.as_mut_bytes());
        let mut response = header.check(in_size)?;
        response.data_in_len = response.data_in_len.min(data_in.len());
        self.buffer
            .read(self.response_offset() + RESPONSE_HEADER, &mut data_in[..response.data_in_len]);
        Ok(Some(response))
    }

    fn check_size(&self, what: &'static str, len: usize) -> Result<(), Error> {
        let limit = self.max_transfer;
        if len > limit {
            return Err(Error::TooLarge { what, len, limit });
        }
        Ok(())
    }

    fn request_offset(&self) -> usize {
        PAGE_SIZE - REQUEST_HEADER
    }

    fn response_offset(&self) -> usize {
        half_size(self.max_transfer) + PAGE_SIZE - RESPONSE_HEADER
    }

    /// Lends the two halves of a request to the ring, which wants them as slices.
    fn with_halves<T>(
        &mut self,
        data_out_len: usize,
        data_in_size: usize,
        lend: impl FnOnce(&mut VirtQueue<H, QUEUE_SIZE>, &[u8], &mut [u8]) -> T,
    ) -> T {
        let request = (self.buffer).part(self.request_offset(), REQUEST_HEADER + data_out_len);
        let mut response =
            (self.buffer).part(self.response_offset(), RESPONSE_HEADER + data_in_size);
        // SAFETY: the ranges are initialised, disjoint and ours. The slices end with this call,
        // and the ring takes only their addresses and lengths.
        let (request, response) = unsafe { (request.as_ref(), response.as_mut()) };
        lend(&mut self.ring, request, response)
    }
}

fn half_size(max_transfer: usize) -> usize {
    PAGE_SIZE + max_transfer.next_multiple_of(PAGE_SIZE)
}
