//! What the launcher leaves in the board's memory before each boot.

use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Where the [`Handover`] lies.
pub const ADDRESS: usize = 0x803f_f000;
/// What it starts with.
pub const MAGIC: [u8; 8] = *b"OSDBOOT1";
/// The size of the board's flash chip.
pub const FLASH_SIZE: u32 = 32 << 20;

/// What the machine cannot find out by itself.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Handover {
    /// [`MAGIC`].
    pub magic: [u8; 8],
    /// Secret, and new for each boot.
    pub seed: [u8; 32],
    /// Milliseconds since 1970.
    pub time: U64,
    /// Not zero if the chip is blank, and is to be formatted.
    pub format: u8,
}
