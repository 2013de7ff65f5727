//! OSD commands over a SCSI transport: the device's limits, and envelopes.

use std::hash::{BuildHasher, RandomState};
use std::thread;
use std::time::{Duration, Instant};

use osd_protocol::cdb::Cdb;
use osd_protocol::envelope::{self, Envelope};
use osd_protocol::{Cause, SenseData, inquiry};

use crate::transport::Slotted;
use crate::{Error, Request, Response, Result, Transport, signing};

/// An envelope states its length in 24 bits.
const MAX_ENVELOPE: usize = (1 << 24) - 1;
/// Less leaves no room for data beside the envelope's header, or for a step of a check.
const MIN_TRANSFER: usize = 2048;
pub(crate) const UNIT_ATTENTION: u8 = 0x6;
/// How often a command is sent again after a unit attention, or under another tag.
pub(crate) const ATTEMPTS: usize = 8;
pub(crate) const PARKING_PAUSE: Duration = Duration::from_millis(10);

/// What one command can hold, on this device over this transport.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// The bytes in either direction: data, parameters and attributes.
    pub max_transfer: usize,
    /// The bytes of object or record data. Parameters and attributes can leave less.
    pub max_data: usize,
    /// The segments of a non-contiguous read or write.
    pub max_segments: usize,
    /// The operations of a batch.
    pub max_batch: usize,
    /// The entries of an attribute list, and the criteria of a query.
    pub max_attributes: usize,
}

pub(crate) struct Link {
    pub(crate) transport: Box<dyn Slotted>,
    pub(crate) limits: Limits,
    pub(crate) bidirectional: bool,
    random_key: RandomState,
    drawn: u64,
}

impl Link {
    pub(crate) fn new(mut transport: Box<dyn Slotted>, timeout: Duration) -> Result<Self> {
        let mut page = [0; 252];
        let cdb = inquiry::cdb(Some(inquiry::LIMITS_PAGE), page.len() as u16);
        let response = send(&mut *transport, &cdb, &[], &mut page, timeout)?;
        let stated = inquiry::Limits::decode(&page[..response.data_in_len])
            .filter(|_| response.sense.is_none())
            .ok_or(Error::NotAnOsd)?;

        let whole = transport.max_transfer().min(stated.max_transfer.get() as usize);
        let max_transfer =
            whole.min(MAX_ENVELOPE).saturating_sub(envelope::HEADER_LENGTH + signing::OVERHEAD);
        let limits = Limits {
            max_transfer,
            max_data: max_transfer.min(stated.max_data.get() as usize),
            max_segments: stated.max_segments.get() as usize,
            max_batch: stated.max_batch.get() as usize,
            max_attributes: stated.max_attributes.get() as usize,
        };
        let counts = [limits.max_data, limits.max_segments, limits.max_attributes];
        if whole < MIN_TRANSFER || counts.contains(&0) {
            return Err(Error::BadReply("its limits leave no room for a command"));
        }
        let bidirectional =
            transport.is_bidirectional() && stated.features.get() & inquiry::BIDIRECTIONAL != 0;
        Ok(Self { transport, limits, bidirectional, random_key: RandomState::new(), drawn: 0 })
    }

    pub(crate) fn close(self) -> Result<()> {
        self.transport.close()
    }

    /// The body of a vital product data page.
    pub(crate) fn page<const N: usize>(&mut self, page: u8, timeout: Duration) -> Result<[u8; N]> {
        let mut data = [0; 252];
        let cdb = inquiry::cdb(Some(page), data.len() as u16);
        let response = send(&mut *self.transport, &cdb, &[], &mut data, timeout)?;
        let body = data[..response.data_in_len].get(4..).and_then(<[u8]>::first_chunk);
        body.copied().filter(|_| response.sense.is_none()).ok_or(Error::NotAnOsd)
    }

    /// A keyed hash of a counter. Unlike `getrandom`, that cannot stall a guest that has only just
    /// booted.
    pub(crate) fn random(&mut self) -> u64 {
        self.drawn += 1;
        self.random_key.hash_one(self.drawn)
    }

    /// Runs an OSD command whose data-out is the parts of `out`.
    pub(crate) fn exchange(
        &mut self,
        cdb: &Cdb,
        out: [&[u8]; 4],
        data_in: &mut [u8],
        timeout: Duration,
    ) -> Result<Response> {
        let size: usize = out.iter().map(|part| part.len()).sum();

        let header = envelope::header(cdb, data_in.len() as u32);
        let data_out = [&header, out[0], out[1], out[2], out[3]];
        let length = (header.len() + size) as u32;
        if self.bidirectional || data_in.is_empty() {
            let cdb = Envelope { collect: false, tag: 0, length }.encode();
            return send(&mut *self.transport, &cdb, &data_out, data_in, timeout);
        }
        let mut attempts = 1;
        loop {
            let tag = self.park(&data_out, length, timeout)?;
            let cdb = Envelope { collect: true, tag, length: data_in.len() as u32 }.encode();
            let response = send(&mut *self.transport, &cdb, &[], data_in, timeout)?;
            if !response.sense.is_some_and(has_expired) || attempts == ATTEMPTS {
                return Ok(response);
            }
            attempts += 1;
        }
    }

    /// A page of vital product data, unless the device has none of that number.
    pub(crate) fn optional_page(
        &mut self,
        number: u8,
        timeout: Duration,
    ) -> Result<Option<Vec<u8>>> {
        let mut page = [0; 252];
        let cdb = inquiry::cdb(Some(number), page.len() as u16);
        let response = send(&mut *self.transport, &cdb, &[], &mut page, timeout)?;
        match response.sense {
            None => Ok(Some(page[..response.data_in_len].to_vec())),
            Some(sense) if sense.cause == Cause::InvalidField => Ok(None),
            Some(sense) => Err(sense.into()),
        }
    }

    /// Leaves a command with the device, and returns the tag that runs it.
    fn park(&mut self, data_out: &[&[u8]], length: u32, timeout: Duration) -> Result<u32> {
        let started = Instant::now();
        let mut collisions = 0;
        loop {
            let tag = (self.random() as u32).max(1);
            let cdb = Envelope { collect: false, tag, length }.encode();
            let response = send(&mut *self.transport, &cdb, data_out, &mut [], timeout)?;
            let Some(sense) = response.sense else { return Ok(tag) };
            match sense.cause {
                Cause::TagInUse if collisions < ATTEMPTS => collisions += 1,
                // Other clients collect theirs, or those expire.
                Cause::TooManyParked if started.elapsed() < timeout => thread::sleep(PARKING_PAUSE),
                _ => return Err(sense.into()),
            }
        }
    }
}

/// Whether a parked command was dropped without running, as happens while a guest is paused.
pub(crate) fn has_expired(sense: SenseData) -> bool {
    sense.cause == Cause::UnknownTag
}

/// A unit attention reports a reset in place of running the command, so it is safe to repeat.
fn send(
    transport: &mut dyn Transport,
    cdb: &[u8],
    data_out: &[&[u8]],
    data_in: &mut [u8],
    timeout: Duration,
) -> Result<Response> {
    let mut attempts = 1;
    loop {
        let response = transport.execute(Request { cdb, data_out, data_in, timeout })?;
        if response.data_in_len > data_in.len() {
            return Err(Error::BadReply("more data than there was room for"));
        }
        let attention = response.sense.is_some_and(|sense| sense.code[0] == UNIT_ATTENTION);
        if !attention || attempts == ATTEMPTS {
            return Ok(response);
        }
        attempts += 1;
    }
}
