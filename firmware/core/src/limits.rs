//! Every limit of the device.

use osd_protocol::inquiry::{BIDIRECTIONAL, Limits};
use osd_protocol::{Cause, Sense};

use crate::refusal::Result;

/// The least scratch memory that a device needs: it must hold the longest attribute.
pub const WORK_BUFFER: usize = 64 << 10;

pub const MAX_SEGMENTS: u32 = 1 << 18;
pub const MAX_BATCH: usize = 1024;
/// Entries of an attribute list, criteria of a query, and sources of a copy.
pub const MAX_ATTRIBUTES: usize = 1024;
/// Removing an object leaves all its collections at once, which must fit the store's reserve.
pub const MAX_MEMBERSHIPS: usize = 32;
pub const MAX_PARKED: usize = 256;
pub const PARKED_LIFETIME_MS: u64 = 60_000;
pub const MAX_UPLOADS: usize = 64;
pub const UPLOAD_LIFETIME_MS: u64 = 3_600_000;
/// When space or upload slots run out, uploads that were idle this long give way.
pub const UPLOAD_GRACE_MS: u64 = 30_000;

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

/// Refuses an `amount` past `limit`, stating the limit.
pub fn at_most<T: TryInto<u64>>(amount: T, limit: T, cause: Cause) -> Result<()> {
    let [amount, limit] = [amount, limit].map(|number| number.try_into().unwrap_or(u64::MAX));
    if amount <= limit { Ok(()) } else { Err(Sense::new(cause).with_detail(limit).into()) }
}
