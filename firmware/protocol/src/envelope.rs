//! The two standard commands that carry an OSD command past Linux and QEMU, which allow only
//! 32 bytes of CDB and, in Linux, one direction of data.
//!
//! WRITE BUFFER sends the command. With tag 0 it runs at once; with any other tag it is parked
//! until READ BUFFER with that tag runs it and collects its reply.

use zerocopy::FromBytes;

use crate::cdb::{self, Cdb};
use crate::{Cause, Sense};

const WRITE_BUFFER: u8 = 0x3b;
const READ_BUFFER: u8 = 0x3c;
const VENDOR_MODE: u8 = 0x01;

/// What WRITE BUFFER sends before the command's own data-out: its CDB and its data-in size.
pub const HEADER_LENGTH: usize = cdb::LENGTH + 4;

/// The CDB of WRITE BUFFER or READ BUFFER.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Envelope {
    /// READ BUFFER, not WRITE BUFFER.
    pub collect: bool,
    /// The name of a parked command, or 0.
    pub tag: u32,
    /// The bytes in this transfer, below 2^24.
    pub length: u32,
}

impl Envelope {
    /// The CDB.
    #[inline]
    pub fn encode(self) -> [u8; 10] {
        let operation = if self.collect { READ_BUFFER } else { WRITE_BUFFER };
        let [a, b, c, d] = self.tag.to_be_bytes();
        let [_, e, f, g] = self.length.to_be_bytes();
        [operation, VENDOR_MODE, a, b, c, d, e, f, g, 0]
    }

    /// Reads a CDB, which may be padded.
    #[inline]
    pub fn decode(cdb: &[u8]) -> Result<Self, Sense> {
        let [operation @ (WRITE_BUFFER | READ_BUFFER), rest @ ..] = cdb else {
            return Err(Cause::UnknownOperation.into());
        };
        let [VENDOR_MODE, a, b, c, d, e, f, g, ..] = *rest else {
            return Err(Sense::new(Cause::InvalidField).at(1));
        };
        Ok(Self {
            collect: *operation == READ_BUFFER,
            tag: u32::from_be_bytes([a, b, c, d]),
            length: u32::from_be_bytes([0, e, f, g]),
        })
    }
}

/// What WRITE BUFFER sends first.
#[inline]
pub fn header(cdb: &Cdb, data_in_size: u32) -> [u8; HEADER_LENGTH] {
    let mut header = [0; HEADER_LENGTH];
    header[..cdb::LENGTH].copy_from_slice(cdb.bytes());
    header[cdb::LENGTH..].copy_from_slice(&data_in_size.to_be_bytes());
    header
}

/// Splits what WRITE BUFFER sent into the CDB, the data-in size and data-out.
#[inline]
pub fn open(sent: &[u8]) -> Result<(&Cdb, usize, &[u8]), Sense> {
    let (cdb, rest) = Cdb::ref_from_prefix(sent).map_err(|_| Cause::MalformedEnvelope)?;
    let (size, data_out) = rest.split_first_chunk().ok_or(Cause::MalformedEnvelope)?;
    Ok((cdb, u32::from_be_bytes(*size) as usize, data_out))
}
