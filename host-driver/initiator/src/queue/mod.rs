//! Many commands in flight, with their data in buffers that the device reaches itself.

mod flight;
mod io;

use std::collections::VecDeque;

use osd_protocol::cdb::{self, Action};
use osd_protocol::{envelope, vendor};

use self::flight::{Flight, Stage};
pub use self::io::{Completed, Done, Io};
use crate::command::{Command, length_of_reply};
use crate::error::must_fit;
use crate::signing::{self, Signing};
use crate::transport::Buffers;
use crate::{Cause, Error, Osd, Result};

/// Where in a slot's data-out the caller's data starts. The envelope and parameters end there.
const FRONT: usize = 512;
const _: () = assert!(envelope::HEADER_LENGTH + vendor::MAX_MESSAGE <= FRONT);

/// Keeps commands in flight: [`submit`](Self::submit) some, then [`complete`](Self::complete) them.
///
/// They may run in any order. An error of a call itself, other than `Invalid` and `TooLarge`, ends
/// the queue and leaves open which of its commands have run. Dropping it waits for them all.
pub struct Queue<'a> {
    osd: &'a mut Osd,
    size: usize,
    /// By slot.
    flights: Vec<Option<Flight>>,
    /// The slots in flight, the oldest first.
    order: VecDeque<usize>,
    /// The last is used next. Slots come back below it, so that its buffer stays the same.
    free: Vec<usize>,
    /// Signed bytes lie here, where the other side cannot change them behind the signature.
    private: Option<Buffers>,
    /// The requests that the transport has.
    outstanding: usize,
    failed: bool,
}

impl Osd {
    /// Makes a queue for up to `depth` commands of up to `size` bytes each. The transport and the
    /// device may lower both: see [`Queue::depth`] and [`Queue::size`].
    pub fn queue(&mut self, depth: usize, size: usize) -> Result<Queue<'_>> {
        let size =
            size.min(self.piece_size(size, self.limits().max_transfer - vendor::MAX_MESSAGE));
        let slot_size = FRONT + size + signing::OVERHEAD;
        let depth = self.link.transport.divide(depth.clamp(1, 1 << 10), slot_size)?;
        let mut private =
            self.signing.as_ref().is_some_and(Signing::signs_commands).then(Buffers::default);
        let depth = private.as_mut().map_or(depth, |buffers| buffers.divide(depth, slot_size));
        let (flights, free) = ((0..depth).map(|_| None).collect(), (0..depth).rev().collect());
        Ok(Queue {
            osd: self,
            size,
            flights,
            order: VecDeque::new(),
            free,
            private,
            outstanding: 0,
            failed: false,
        })
    }
}

impl Queue<'_> {
    /// The most commands in flight.
    pub fn depth(&self) -> usize {
        self.flights.len()
    }

    /// The most bytes of data in a command.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The commands that were submitted and not yet completed.
    pub fn in_flight(&self) -> usize {
        self.order.len()
    }

    /// Where to put the data of the next command. It holds whatever an earlier one left.
    pub fn buffer(&mut self) -> Result<&mut [u8]> {
        let (slot, size) = (self.next_slot()?, self.size);
        let [data_out, _] = self.buffers(slot)?;
        Ok(&mut data_out[FRONT..][..size])
    }

    /// Sends a command, unless [`Self::depth`] are in flight. Its completion will have this `tag`.
    pub fn submit(&mut self, tag: u64, io: Io) -> Result<()> {
        must_fit("a command in this queue", io.length, self.size)?;
        let parameters = io.parameters();
        let (mut command, sent) =
            io.command(parameters.as_ref().map_or(&[], |it| it.bytes()), self.size);
        command.cdb.options |= if io.fua { cdb::FUA } else { 0 };
        self.start(tag, command, sent)
    }

    /// Waits for any command to end. `None` if there is none in flight.
    pub fn complete(&mut self) -> Result<Option<Completed<'_>>> {
        self.await_one_of(usize::MAX)?.map(|place| self.take(place)).transpose()
    }

    /// As [`Self::complete`], in the order of submitting.
    pub fn complete_oldest(&mut self) -> Result<Option<Completed<'_>>> {
        self.await_one_of(1)?.map(|place| self.take(place)).transpose()
    }

    /// Sends a command without attributes, whose data is the first `sent` bytes of the buffer.
    pub(crate) fn start(&mut self, tag: u64, mut command: Command<'_>, sent: usize) -> Result<()> {
        let (slot, start) = (self.next_slot()?, FRONT - command.prefix.len());
        self.buffers(slot)?[0][start..FRONT].copy_from_slice(command.prefix);
        command.cdb.timestamps = self.osd.timestamp_control(command.changes);
        if command.changes {
            self.osd.changed = command.cdb.id().partition;
        }
        self.flights[slot] = Some(Flight::new(tag, command, start..FRONT + sent));
        self.order.extend(self.free.pop());
        self.guarded(|queue| queue.send(slot))
    }

    /// Waits for the oldest command, and leaves it in the queue.
    pub(crate) fn oldest_refusal(&mut self) -> Result<Option<Cause>> {
        let ended = self.await_one_of(1)?;
        Ok(ended.and_then(|place| match &self.flight(self.order[place]).stage {
            Stage::Ended(Ok(response)) => Some(response.sense?.cause),
            _ => None,
        }))
    }

    /// Sends the oldest command, which has ended, again.
    pub(crate) fn repeat_oldest(&mut self) -> Result<()> {
        self.guarded(|queue| queue.send(queue.order[0]))
    }

    /// Call this before leaving signed changes alone for long. Over `/dev/sg` they are first parked,
    /// and their nonces grow old until a call of the queue collects them.
    pub fn collect_parked(&mut self) -> Result<()> {
        while self.flights.iter().flatten().any(|it| matches!(it.stage, Stage::Parking(_))) {
            self.guarded(Self::advance)?;
        }
        Ok(())
    }

    fn next_slot(&self) -> Result<usize> {
        self.free.last().copied().ok_or(Error::Invalid("the queue is full"))
    }

    fn flight(&mut self, slot: usize) -> &mut Flight {
        self.flights[slot].as_mut().expect("the slot is in flight")
    }

    fn buffers(&mut self, slot: usize) -> Result<[&mut [u8]; 2]> {
        match &mut self.private {
            Some(buffers) => Ok(buffers.of(slot)),
            None => self.osd.link.transport.buffers(slot),
        }
    }

    fn guarded(&mut self, step: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let result = if self.failed { Err(Error::Disconnected) } else { step(self) };
        self.failed = result.is_err();
        result
    }

    /// The place in `order` of a command that has ended, among the `count` oldest.
    fn await_one_of(&mut self, count: usize) -> Result<Option<usize>> {
        let has_ended = |it: &Flight| matches!(it.stage, Stage::Ended(_));
        while !self.order.is_empty() {
            let mut oldest = self.order.iter().take(count);
            match oldest.position(|slot| self.flights[*slot].as_ref().is_some_and(has_ended)) {
                Some(place) => return Ok(Some(place)),
                None => self.guarded(Self::advance)?,
            }
        }
        Ok(None)
    }

    fn take(&mut self, place: usize) -> Result<Completed<'_>> {
        let slot = self.order.remove(place).expect("the place was just found");
        self.free.insert(self.free.len().saturating_sub(1), slot);
        let Some(Flight { tag, cdb, room, stage: Stage::Ended(response), .. }) =
            self.flights[slot].take()
        else {
            unreachable!("the command has ended");
        };
        let [_, data_in] = self.buffers(slot)?;
        let result = response.and_then(|response| {
            let data = &data_in[..length_of_reply(&response, &cdb, room)?];
            let unfinished = response.sense.is_some_and(|it| it.cause == Cause::ReadUnfinished);
            match cdb.action() {
                Ok(Action::Records) => Done::of_records(data),
                _ => Ok(Done { data, unfinished, ..Done::default() }),
            }
        });
        Ok(Completed { tag, result })
    }
}

impl Drop for Queue<'_> {
    fn drop(&mut self) {
        while let Ok(Some(_)) = self.complete() {}
        // After a failure, none may be left to overtake a later command or to hold its slot.
        for _ in 0..self.outstanding {
            self.osd.link.transport.complete(self.osd.timeout).ok();
        }
    }
}
