//! What the frames carry.

use crate::SenseData;

/// The most bytes that a message or a reply has besides its data.
pub const MAX_OVERHEAD: usize = 128;

const COMMAND: u8 = 1;
const DISCONNECT: u8 = 2;
const MAX_CDB: usize = 32;

/// From the host. Each channel is a connection of its own, so that many clients can share a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message<'a> {
    /// A SCSI command. One that needs a flush is answered after it.
    Command {
        /// The connection.
        channel: u32,
        /// The CDB, of which the first 32 bytes travel.
        cdb: &'a [u8],
        /// The room for data-in.
        data_in_size: u32,
        /// What the initiator sends.
        data_out: &'a [u8],
    },
    /// The connection has ended.
    Disconnect {
        /// The connection.
        channel: u32,
    },
}

impl<'a> Message<'a> {
    /// Appends its bytes. Data-out comes last, so more of it may follow.
    #[doc(hidden)]
    pub fn encode(&self, bytes: &mut impl Extend<u8>) {
        let mut put = |part: &[u8]| bytes.extend(part.iter().copied());
        match *self {
            Self::Command { channel, cdb, data_in_size, data_out } => {
                let cdb = &cdb[..cdb.len().min(MAX_CDB)];
                let (channel, size) = (channel.to_be_bytes(), data_in_size.to_be_bytes());
                let parts = [&[COMMAND][..], &channel, &size, &[cdb.len() as u8], cdb, data_out];
                parts.into_iter().for_each(put);
            }
            Self::Disconnect { channel } => {
                put(&[DISCONNECT]);
                put(&channel.to_be_bytes());
            }
        }
    }

    /// Reads one.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (kind, rest) = bytes.split_first()?;
        let (channel, rest) = rest.split_first_chunk()?;
        let channel = u32::from_be_bytes(*channel);
        match *kind {
            COMMAND => {
                let (size, rest) = rest.split_first_chunk()?;
                let (cdb_length, rest) = rest.split_first()?;
                let (cdb, data_out) = rest.split_at_checked((*cdb_length).into())?;
                let data_in_size = u32::from_be_bytes(*size);
                Some(Self::Command { channel, cdb, data_in_size, data_out })
            }
            DISCONNECT => Some(Self::Disconnect { channel }),
            _ => None,
        }
    }
}

/// From the board: data-in, sense data, and a byte with the length of that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reply<'a> {
    /// The data.
    pub data_in: &'a [u8],
    /// The reason for CHECK CONDITION; `None` is GOOD.
    pub sense: Option<SenseData>,
}

impl<'a> Reply<'a> {
    /// Completes a reply whose data is at the start of `bytes`, and returns its length.
    ///
    /// # Panics
    ///
    /// If fewer than [`MAX_OVERHEAD`] bytes follow the data.
    pub fn finish(bytes: &mut [u8], data_in_len: usize, sense: Option<&SenseData>) -> usize {
        let (sense, rest) = (sense.map_or(&[][..], SenseData::bytes), &mut bytes[data_in_len..]);
        rest[..sense.len()].copy_from_slice(sense);
        rest[sense.len()] = sense.len() as u8;
        data_in_len + sense.len() + 1
    }

    /// Reads one.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (length, rest) = bytes.split_last()?;
        let (data_in, sense) = rest.split_at(rest.len().checked_sub((*length).into())?);
        let sense = if sense.is_empty() { None } else { Some(SenseData::decode(sense)?) };
        Some(Self { data_in, sense })
    }
}
