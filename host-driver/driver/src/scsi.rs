//! A virtio-scsi command in the buffers of a slot (VIRTIO 1.2, section 5.6.6.1).

use core::ops::Range;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::{Error, HEADROOM};

/// The first request queue. Queue 0 is for control and queue 1 for events.
pub const REQUEST_QUEUE: u16 = 2;
const RESPONSE_AT: usize = HEADROOM - size_of::<ResponseHeader>();
const CDB_SIZE: usize = 32;
const SENSE_SIZE: usize = 96;
/// Target 0, then LUN 0 in flat addressing.
const OSD_ADDRESS: [u8; 8] = [1, 0, 0x40, 0, 0, 0, 0, 0];
const RESPONSE_OK: u8 = 0;

/// Writes the headers of a command to target 0, LUN 0, and returns the parts to submit.
///
/// `data_out` counts from the end of the headroom, and the header overwrites the bytes before it.
/// Data-in will start at the end of the other buffer's headroom.
pub fn prepare(
    [readable, writable]: [&mut [u8]; 2],
    cdb: &[u8],
    data_out: Range<usize>,
    data_in_size: usize,
) -> Result<[Range<usize>; 2], Error> {
    let (header, limit) = (RequestHeader::new(cdb)?, readable.len() - HEADROOM);
    for (what, len) in [("data-out", data_out.end), ("data-in", data_in_size)] {
        if len > limit {
            return Err(Error::TooLarge { what, len, limit });
        }
    }
    let start = HEADROOM + data_out.start - size_of::<RequestHeader>();
    readable[start..HEADROOM + data_out.start].copy_from_slice(header.as_bytes());
    // All ones is no valid response, so an answer left unwritten cannot pass for success.
    writable[RESPONSE_AT..HEADROOM].fill(0xff);
    Ok([start..HEADROOM + data_out.end, RESPONSE_AT..HEADROOM + data_in_size])
}

/// Reads the answer to a command that had `data_in_size` bytes of room.
pub fn response(writable: &[u8], data_in_size: usize) -> Result<Response, Error> {
    // A copy, so that what is checked is what is used.
    let header = ResponseHeader::read_from_bytes(&writable[RESPONSE_AT..HEADROOM]);
    header.expect("the range has the header's size").check(data_in_size)
}

#[derive(FromZeros, IntoBytes, Immutable)]
#[repr(C)]
struct RequestHeader {
    lun: [u8; 8],
    id: U64,
    task_attribute: u8,
    priority: u8,
    crn: u8,
    cdb: [u8; CDB_SIZE],
}

impl RequestHeader {
    fn new(cdb: &[u8]) -> Result<Self, Error> {
        let mut header = Self::new_zeroed();
        header.lun = OSD_ADDRESS;
        let field = header.cdb.get_mut(..cdb.len()).ok_or(Error::TooLarge {
            what: "a CDB",
            len: cdb.len(),
            limit: CDB_SIZE,
        })?;
        field.copy_from_slice(cdb);
        Ok(header)
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct ResponseHeader {
    sense_len: U32,
    residual: U32,
    status_qualifier: U16,
    status: u8,
    response: u8,
    sense: [u8; SENSE_SIZE],
}

impl ResponseHeader {
    /// Checks what the device wrote in answer to a request with `data_in_size` bytes of room.
    fn check(&self, data_in_size: usize) -> Result<Response, Error> {
        if self.response != RESPONSE_OK {
            return Err(Error::NotDelivered(self.response));
        }
        let sense_len = self.sense_len.get() as usize;
        if sense_len > SENSE_SIZE {
            return Err(Error::Protocol("sense data longer than its buffer"));
        }
        Ok(Response {
            status: self.status,
            // A residual beyond the data-in buffer counts data-out that was left unread.
            data_in_len: data_in_size.saturating_sub(self.residual.get() as usize),
            sense: self.sense,
            sense_len,
        })
    }
}

/// How a SCSI command ended.
#[derive(Clone, Debug)]
pub struct Response {
    /// The SCSI status: 0 is GOOD, 2 is CHECK CONDITION.
    pub status: u8,
    /// The number of bytes placed at the start of the data-in buffer.
    pub data_in_len: usize,
    sense: [u8; SENSE_SIZE],
    sense_len: usize,
}

impl Response {
    /// The sense data, empty when the device sent none.
    pub fn sense(&self) -> &[u8] {
        &self.sense[..self.sense_len]
    }
}
