//! One command's way out and back: signing, its envelope, parking, and trying again.

use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use osd_protocol::SenseData;
use osd_protocol::cdb::Cdb;
use osd_protocol::envelope::{self, Envelope, HEADER_LENGTH};

use super::Queue;
use crate::command::{Command, may_be_repeated};
use crate::link::{ATTEMPTS, PARKING_PAUSE, UNIT_ATTENTION, has_expired};
use crate::signing::Seal;
use crate::{Cause, Error, Response, Result};

pub struct Flight {
    pub tag: u64,
    pub cdb: Cdb,
    /// The size of the command's own data-in.
    pub room: usize,
    pub stage: Stage,
    /// Where its parameters and data lie.
    out: Range<usize>,
    changes: bool,
    seal: Option<Box<Seal>>,
    first_repeat: Option<Instant>,
    attempts: usize,
}

pub enum Stage {
    /// Under this envelope tag.
    Parking(u32),
    Running,
    Ended(Result<Response>),
}

impl Flight {
    pub fn new(tag: u64, command: Command<'_>, out: Range<usize>) -> Self {
        let Command { cdb, allocation: room, changes, .. } = command;
        let stage = Stage::Running;
        Self { tag, cdb, room, stage, out, changes, seal: None, first_repeat: None, attempts: 1 }
    }

    fn has_patience(&mut self, timeout: Duration) -> bool {
        self.first_repeat.get_or_insert_with(Instant::now).elapsed() < timeout
    }

    fn reply_size(&self) -> usize {
        self.seal.as_ref().map_or(self.room, |seal| seal.reply_size)
    }
}

impl Queue<'_> {
    /// Signs a command anew, and sends it.
    pub(super) fn send(&mut self, slot: usize) -> Result<()> {
        let flight = self.flights[slot].as_mut().expect("the slot is in flight");
        if let Some(signing) = &mut self.osd.signing {
            if let Err(refusal) =
                signing.stamp(&mut self.osd.link, &mut flight.cdb, self.osd.timeout)?
            {
                flight.stage = Stage::Ended(Ok(refusal));
                return Ok(());
            }
            if let Some(private) = &mut self.private {
                let out = [&private.of(slot)[0][flight.out.clone()], &[], &[]];
                flight.seal = signing.seal(&mut flight.cdb, out, flight.room).map(Box::new);
            }
        }
        self.transmit(slot)
    }

    /// Sends a command as it was signed, so that its nonce keeps it from running twice.
    fn transmit(&mut self, slot: usize) -> Result<()> {
        let flight = self.flights[slot].as_mut().expect("the slot is in flight");
        let (link, mut out, room) = (&mut self.osd.link, flight.out.clone(), flight.reply_size());
        let [data_out, _] = link.transport.buffers(slot)?;
        if let (Some(private), Some(seal)) = (&mut self.private, &flight.seal) {
            data_out[out.clone()].copy_from_slice(&private.of(slot)[0][out.clone()]);
            data_out[out.end..][..seal.trailer.len()].copy_from_slice(&seal.trailer);
            out.end += seal.trailer.len();
        }
        out.start -= HEADER_LENGTH;
        let header = envelope::header(&flight.cdb, room as u32);
        data_out[out.start..][..HEADER_LENGTH].copy_from_slice(&header);

        let parks = !link.bidirectional && room > 0;
        let tag = if parks { (link.random() as u32).max(1) } else { 0 };
        flight.stage = if parks { Stage::Parking(tag) } else { Stage::Running };
        let envelope = Envelope { collect: false, tag, length: out.len() as u32 };
        self.hand_over(slot, envelope, out, if parks { 0 } else { room })
    }

    fn hand_over(
        &mut self,
        slot: usize,
        envelope: Envelope,
        out: Range<usize>,
        room: usize,
    ) -> Result<()> {
        self.osd.link.transport.submit(slot, &envelope.encode(), out, room, self.osd.timeout)?;
        self.outstanding += 1;
        Ok(())
    }

    /// Waits for a request to end, and takes its command a step further.
    pub(super) fn advance(&mut self) -> Result<()> {
        let (link, timeout) = (&mut self.osd.link, self.osd.timeout);
        self.outstanding -= 1;
        let (slot, mut response) = link.transport.complete(timeout)?;
        let flight =
            self.flights[slot].as_mut().ok_or(Error::BadReply("an answer to no command"))?;
        let length = flight.reply_size();
        if response.data_in_len > length {
            return Err(Error::BadReply("more data than there was room for"));
        }
        let passing = |it: SenseData| {
            it.code[0] == UNIT_ATTENTION || it.cause == Cause::TagInUse || has_expired(it)
        };
        if response.sense.is_some_and(passing) && flight.attempts < ATTEMPTS {
            flight.attempts += 1;
            return self.transmit(slot);
        }
        if let Stage::Parking(tag) = flight.stage {
            let Some(sense) = response.sense else {
                let envelope = Envelope { collect: true, tag, length: length as u32 };
                flight.stage = Stage::Running;
                return self.hand_over(slot, envelope, 0..0, length);
            };
            if sense.cause == Cause::TooManyParked && flight.has_patience(timeout) {
                thread::sleep(PARKING_PAUSE);
                return self.transmit(slot);
            }
            flight.stage = Stage::Ended(Err(sense.into()));
            return Ok(());
        }

        if let (Some(seal), Some(signing), Some(private)) =
            (&flight.seal, &mut self.osd.signing, &mut self.private)
        {
            let reply = &mut private.of(slot)[1][..length];
            reply.copy_from_slice(&link.transport.buffers(slot)?[1][..length]);
            response = signing.verify(seal, response, reply)?;
        }
        if may_be_repeated(&response, flight.changes) && flight.has_patience(timeout) {
            return self.send(slot);
        }
        flight.stage = Stage::Ended(Ok(response));
        Ok(())
    }
}
