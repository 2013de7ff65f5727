//! Every limit of the device.

use osd_protocol::inquiry::{BIDIRECTIONAL, Limits};
use osd_protocol::security::Nonce;
use osd_protocol::{Cause, Sense};

use crate::refusal::Result;

/// The least scratch memory that a device needs: it must hold the longest attribute.
pub const WORK_BUFFER: usize = 64 << 10;

/// The least memory that a device can be lent.
pub const MIN_MEMORY: usize = WORK_BUFFER + 16 * size_of::<[Nonce; NONCE_WAYS]>();
/// The nonces in each of the sets that remember them.
pub const NONCE_WAYS: usize = 16;

pub const MAX_SEGMENTS: u32 = 1 << 18;
pub const MAX_BATCH: usize = 1024;
/// Entries of an attribute list, criteria of a query, and sources of a copy.
pub const MAX_ATTRIBUTES: usize = 1024;
/// Objects times list entries in a command on many objects.
pub const MAX_LIST_STEPS: u64 = 1 << 20;
/// The entries that such a command may have however many its objects are.
pub const SHORT_LIST: u64 = 16;
/// The entries that a request for all pages, or all of a page, counts as.
pub const WILDCARD_ENTRIES: u64 = SHORT_LIST;
/// Removing an object leaves all its collections at once, which must fit the store's reserve.
pub const MAX_MEMBERSHIPS: usize = 32;
pub const MAX_PARKED: usize = 256;
pub const PARKED_LIFETIME_MS: u64 = 60_000;
pub const MAX_UPLOADS: usize = 64;
pub const UPLOAD_LIFETIME_MS: u64 = 3_600_000;
/// When space or upload slots run out, uploads that were idle this long give way.
pub const UPLOAD_GRACE_MS: u64 = 30_000;

/// How far a nonce's time may be behind the device's clock, and ahead of it.
pub const OLDEST_NONCE_MS: u64 = 60_000;
pub const NEWEST_NONCE_MS: u64 = 1_000;
/// T10 keeps the top bit of a policy access tag for fencing.
pub const MAX_TAG: u32 = 0x7fff_ffff;

pub const MAX_VENDORS: u32 = 64;
/// Bytes of a signed function. The engine has a limit of its own for the module in it.
pub const MAX_FUNCTION: u64 = 1 << 20;
pub const MAX_PARAMETERS: usize = 1024;
/// The bindings of one object, and the filters, or the codecs, that apply to one.
pub const MAX_CHAIN: usize = 8;
/// The most plain bytes in a new chunk: enough to compress well, few enough for small accesses.
pub const CHUNK: u64 = 32 << 10;
/// The chunks that one command decodes, or encodes.
pub const MAX_CHUNKS: usize = 4096;
/// How often a command starts again because others changed its object, or took its view's space.
pub const MAX_RESTARTS: u32 = 8;
pub const CURSOR_LIFETIME_MS: u64 = 60_000;

/// The access times that wait in memory while the store cannot be changed.
pub const MAX_LATE_STAMPS: usize = 1024;
/// The objects that wait to be gathered by the device itself.
pub const MAX_SCATTERED: usize = 32;

/// How commands share a device that has a host. Work is counted as the store counts it.
#[derive(Clone, Copy, Debug)]
pub struct Turns {
    /// The work after which a command starts again as a long one.
    pub only: u64,
    /// The work of each turn of a long command.
    pub each: u64,
    /// Data of at least this many bytes, and at least a block, is written ahead of its transaction.
    pub bulk: usize,
    /// Whether the host can read, write and flush the medium while others use the device.
    pub host_moves: bool,
}

impl Default for Turns {
    fn default() -> Self {
        Self { only: 1 << 15, each: 1 << 12, bulk: 32 << 10, host_moves: false }
    }
}

/// The limits that depend on the memory that the device was lent.
#[derive(Clone, Copy, Debug)]
pub struct TransferLimits {
    pub max_transfer: usize,
    pub max_data: usize,
}

impl TransferLimits {
    /// One part in 33 of a transfer is left for the envelope and for lists.
    pub fn new(max_transfer: usize) -> Self {
        let max_transfer = max_transfer.min((1 << 24) - 1);
        Self { max_transfer, max_data: max_transfer / 33 * 32 }
    }

    pub fn page(self) -> Limits {
        Limits {
            features: BIDIRECTIONAL.into(),
            max_transfer: (self.max_transfer as u32).into(),
            max_data: (self.max_data as u32).into(),
            max_segments: MAX_SEGMENTS.into(),
            max_batch: (MAX_BATCH as u32).into(),
            max_attributes: (MAX_ATTRIBUTES as u32).into(),
            max_parked: (MAX_PARKED as u32).into(),
            parked_lifetime: (PARKED_LIFETIME_MS as u32).into(),
        }
    }
}

/// Refuses lists that are too long to work through for each of `objects`.
pub fn admit_lists(entries: u64, objects: u64) -> Result<()> {
    at_most(entries, SHORT_LIST.max(MAX_LIST_STEPS / objects.max(1)), Cause::TooManyAttributes)
}

/// Refuses an `amount` past `limit`, stating the limit.
pub fn at_most<T: TryInto<u64>>(amount: T, limit: T, cause: Cause) -> Result<()> {
    let [amount, limit] = [amount, limit].map(|number| number.try_into().unwrap_or(u64::MAX));
    if amount <= limit { Ok(()) } else { Err(Sense::new(cause).with_detail(limit).into()) }
}
