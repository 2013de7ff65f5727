//! Many SCSI commands in flight, each in a *slot* whose buffers belong to the transport.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::{Request, Response, Transport};
use crate::{Error, Result};

/// The most bytes in the buffers of all slots, where the transport sets no lower limit.
const MAX_MEMORY: usize = 128 << 20;
pub(super) const NOTHING_IN_FLIGHT: Error = Error::Invalid("no command is in flight");

/// [`Transport::execute`] works whatever the slots are doing.
pub(crate) trait Slotted: Transport {
    /// Makes from 1 to `depth` slots with at least `size` bytes each way, and returns how many.
    fn divide(&mut self, depth: usize, size: usize) -> Result<usize>;
    /// The data-out and data-in of a slot that is not in flight.
    fn buffers(&mut self, slot: usize) -> Result<[&mut [u8]; 2]>;
    /// Sends the part `out` of data-out, and may overwrite what lies before it.
    fn submit(
        &mut self,
        slot: usize,
        cdb: &[u8],
        out: Range<usize>,
        room: usize,
        timeout: Duration,
    ) -> Result<()>;
    /// Waits for any command to end.
    fn complete(&mut self, timeout: Duration) -> Result<(usize, Response)>;
}

/// The buffers of slots, in ordinary memory.
#[derive(Default)]
pub(crate) struct Buffers {
    bytes: Vec<u8>,
    size: usize,
}

impl Buffers {
    pub(crate) fn divide(&mut self, depth: usize, size: usize) -> usize {
        let depth = depth.min(MAX_MEMORY / (2 * size));
        if self.bytes.len() < 2 * depth * size {
            self.bytes = vec![0; 2 * depth * size];
        }
        self.size = size;
        depth
    }

    pub(crate) fn of(&mut self, slot: usize) -> [&mut [u8]; 2] {
        self.bytes[2 * slot * self.size..][..2 * self.size].split_at_mut(self.size).into()
    }
}

/// Slots for a transport that has none: each command has ended when it is submitted.
pub(crate) struct OneByOne<T> {
    transport: Box<T>,
    buffers: Buffers,
    ended: VecDeque<(usize, Response)>,
}

impl<T> OneByOne<T> {
    pub(crate) fn new(transport: T) -> Self {
        Self { transport: Box::new(transport), buffers: Buffers::default(), ended: VecDeque::new() }
    }
}

impl<T: Transport> Transport for OneByOne<T> {
    fn execute(&mut self, request: Request<'_>) -> Result<Response> {
        self.transport.execute(request)
    }

    fn max_transfer(&self) -> usize {
        self.transport.max_transfer()
    }

    fn is_bidirectional(&self) -> bool {
        self.transport.is_bidirectional()
    }

    fn close(self: Box<Self>) -> Result<()> {
        self.transport.close()
    }
}

impl<T: Transport> Slotted for OneByOne<T> {
    fn divide(&mut self, depth: usize, size: usize) -> Result<usize> {
        self.ended.clear();
        Ok(self.buffers.divide(depth, size))
    }

    fn buffers(&mut self, slot: usize) -> Result<[&mut [u8]; 2]> {
        Ok(self.buffers.of(slot))
    }

    fn submit(
        &mut self,
        slot: usize,
        cdb: &[u8],
        out: Range<usize>,
        room: usize,
        timeout: Duration,
    ) -> Result<()> {
        let [data_out, data_in] = self.buffers.of(slot);
        let (data_out, data_in) = (&[&data_out[out]], &mut data_in[..room]);
        let response = self.transport.execute(Request { cdb, data_out, data_in, timeout })?;
        self.ended.push_back((slot, response));
        Ok(())
    }

    fn complete(&mut self, _: Duration) -> Result<(usize, Response)> {
        self.ended.pop_front().ok_or(NOTHING_IN_FLIGHT)
    }
}
