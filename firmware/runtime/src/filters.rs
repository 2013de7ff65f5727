//! A chain of filters over one stream.

use alloc::vec::Vec;
use core::mem;

use crate::{Fault, Kind, MAX_SLICE, Module, engine::Call, stage::Stage};

/// Input that waits for a filter, or for the caller at the end of an empty chain.
#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    taken: usize,
    /// No bytes will follow these.
    closed: bool,
    /// The filter has had its last call.
    finished: bool,
}

impl Queue {
    fn has_work(&self) -> bool {
        !self.finished && (self.taken < self.bytes.len() || self.closed)
    }
}

/// Filters, each reading what the one before it writes.
///
/// [`feed`](Self::feed) it, then [`step`](Self::step) until it wants more. The filter nearest the
/// end always runs first, so each holds at most one call's output, however much they expand.
pub struct Filters {
    stages: Vec<Stage>,
    queues: Vec<Queue>,
    fault: Option<Fault>,
}

impl Filters {
    /// Starts each module with its parameters. An empty chain copies its input.
    pub fn new(chain: &[(Module, impl AsRef<[u8]>)]) -> Result<Self, Fault> {
        let stages = Stage::chain(chain, Kind::Filter)?;
        let queues = (0..stages.len().max(1)).map(|_| Queue::default()).collect();
        Ok(Self { stages, queues, fault: None })
    }

    /// Queues a copy of any amount of input, and runs nothing. Input after the `last` is ignored.
    pub fn feed(&mut self, input: &[u8], last: bool) {
        let queue = &mut self.queues[0];
        if !queue.closed {
            queue.bytes.drain(..mem::take(&mut queue.taken));
            queue.bytes.extend_from_slice(input);
            queue.closed = last;
        }
    }

    /// Makes at most one call of one module, and appends what leaves the chain to `output`.
    /// Returns [`has_work`](Self::has_work). After a fault, every step returns that fault.
    pub fn step(&mut self, output: &mut Vec<u8>) -> Result<bool, Fault> {
        if let Some(fault) = &self.fault {
            return Err(fault.clone());
        }
        let Some(position) = self.queues.iter().rposition(Queue::has_work) else {
            return Ok(false);
        };
        let (before, after) = self.queues.split_at_mut(position + 1);
        let queue = &mut before[position];
        let slice = queue.taken..queue.bytes.len().min(queue.taken + MAX_SLICE);
        let last = queue.closed && slice.end == queue.bytes.len();
        (queue.taken, queue.finished) = (slice.end, last);

        let Some(stage) = self.stages.get_mut(position) else {
            output.extend_from_slice(&queue.bytes[slice]);
            return Ok(self.has_work());
        };
        let output = after.first_mut().map_or(output, |next| {
            next.bytes.clear();
            (next.taken, next.closed) = (0, last);
            &mut next.bytes
        });
        let call = Call::Filter { length: slice.len() as u32, last };
        stage.input().unread = slice;
        mem::swap(&mut stage.input().bytes, &mut queue.bytes);
        let result = stage.call(call, output);
        mem::swap(&mut stage.input().bytes, &mut queue.bytes);
        result.map_err(|cause| self.fault.insert(cause.at(position)).clone())?;
        Ok(self.has_work())
    }

    /// Feeds, then steps until no work is left: for a caller that need not bound time or memory.
    pub fn run(&mut self, input: &[u8], last: bool, output: &mut Vec<u8>) -> Result<(), Fault> {
        self.feed(input, last);
        while self.step(output)? {}
        Ok(())
    }

    /// Whether a step would do something without more input.
    pub fn has_work(&self) -> bool {
        self.fault.is_some() || self.queues.iter().any(Queue::has_work)
    }

    /// Whether the whole output has been delivered.
    pub fn is_finished(&self) -> bool {
        self.fault.is_none() && self.queues.iter().all(|queue| queue.finished)
    }

    /// The fuel that all calls have used, from the start.
    pub fn fuel_used(&self) -> u64 {
        self.stages.iter().map(|stage| stage.fuel_used).sum()
    }
}
