//! How a host recognises the device and learns its limits.

use zerocopy::big_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

/// The operation code of INQUIRY.
pub const INQUIRY: u8 = 0x12;
/// The peripheral device type of object storage.
pub const DEVICE_TYPE: u8 = 0x11;
/// The vendor identification.
pub const VENDOR: &[u8; 8] = b"RUST-OSD";
/// The product identification.
pub const PRODUCT: &[u8; 16] = b"Object storage  ";
/// The vital product data page that holds [`Limits`].
pub const LIMITS_PAGE: u8 = 0xc0;
/// The vital product data page that holds the serial number, as 16 hex digits.
pub const SERIAL_PAGE: u8 = 0x80;
/// The vital product data page that holds the 16-byte security token of the connection.
pub const TOKEN_PAGE: u8 = 0xb1;
/// The vital product data page that holds [`Wear`]. Only a device on flash has it.
pub const WEAR_PAGE: u8 = 0xc1;
/// In [`Limits::features`]: one virtio request may carry both data-out and data-in.
pub const BIDIRECTIONAL: u32 = 1;

/// The CDB that asks for up to `length` bytes of a vital product data page, or of standard data.
pub fn cdb(page: Option<u8>, length: u16) -> [u8; 6] {
    let [high, low] = length.to_be_bytes();
    [INQUIRY, page.is_some().into(), page.unwrap_or(0), high, low, 0]
}

/// The body of [`LIMITS_PAGE`], after its four-byte header. Later devices may append fields.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Limits {
    /// [`BIDIRECTIONAL`].
    pub features: U32,
    /// The most bytes in either direction of a SCSI request: data, lists and envelope header.
    pub max_transfer: U32,
    /// The most bytes of object or record data in a command, and so the longest record.
    pub max_data: U32,
    /// The most segments in a non-contiguous read or write.
    pub max_segments: U32,
    /// The most operations in a batch.
    pub max_batch: U32,
    /// The most entries in an attribute list, and criteria in a query.
    pub max_attributes: U32,
    /// The most commands that can be parked at once.
    pub max_parked: U32,
    /// How long a parked command waits to be collected, in milliseconds.
    pub parked_lifetime: U32,
}

impl Limits {
    /// Reads the whole page, header included.
    pub fn decode(page: &[u8]) -> Option<Self> {
        let [DEVICE_TYPE, LIMITS_PAGE, _, _, body @ ..] = page else { return None };
        Self::read_from_prefix(body).ok().map(|(limits, _)| limits)
    }
}

/// The body of [`WEAR_PAGE`], after its four-byte header. Later devices may append fields.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Wear {
    /// 1 for NAND, 0 for NOR.
    pub nand: u8,
    /// 1 if the chip takes no more writes.
    pub read_only: u8,
    /// Zeros.
    pub reserved: [u8; 2],
    /// The bytes in an erase block.
    pub block_size: U32,
    /// All erase blocks.
    pub blocks: U32,
    /// Those that are out of use.
    pub bad_blocks: U32,
    /// How many more may fail before the chip turns read-only.
    pub spare_blocks: U32,
    /// The erases of the least worn good block.
    pub least_erases: U32,
    /// The erases of the most worn good block.
    pub most_erases: U32,
    /// The erases of all good blocks together.
    pub total_erases: U64,
    /// The bytes that the store has written since formatting.
    pub written: U64,
    /// The bytes that were programmed for them.
    pub programmed: U64,
    /// The flipped bits that were repaired.
    pub repaired_bits: U64,
}

impl Wear {
    /// Reads the whole page, header included.
    pub fn decode(page: &[u8]) -> Option<Self> {
        let [DEVICE_TYPE, WEAR_PAGE, _, _, body @ ..] = page else { return None };
        Self::read_from_prefix(body).ok().map(|(wear, _)| wear)
    }
}
