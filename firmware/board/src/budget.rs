//! How much memory and work the board gives to what.

use osd_core::Allowance;
use osd_flash::Geometry;
use osd_protocol::handover::FLASH_SIZE;
use osd_runtime::Limits;

/// 64 KiB of data, which any stock function fits, and room for lists.
pub const MAX_TRANSFER: usize = 66 << 10;
pub const STORE_MEMORY: usize = osd_store::MIN_MEMORY;
pub const FLASH_TABLES: usize = Geometry::nor(FLASH_SIZE).memory();
/// The largest command can be parked.
pub const DEVICE_MEMORY: usize = osd_core::MIN_MEMORY + MAX_TRANSFER + (8 << 10);

/// Only functions use the heap. At most two chains are alive, the running one and the kept cursor,
/// each with eight filters and eight codecs. Within these limits a stage takes under 2 MiB as an
/// instance and 1 MiB as translated code: 96 of the heap's 120 MiB. The rest covers the kept
/// modules, a command's chunks and its segments.
pub const LIMITS: Limits = {
    let mut limits = Limits::DEFAULT;
    limits.fuel = 50_000_000;
    limits.memory = 512 << 10;
    limits.table = 1024;
    limits.stack = 32 << 10;
    limits.output = 256 << 10;
    limits.module = 64 << 10;
    limits
};

pub fn allowance() -> Allowance {
    let mut allowance = Allowance::default();
    allowance.fuel = 2 * LIMITS.fuel;
    allowance.cursors = 1;
    allowance.modules = 4;
    allowance.read_ahead = 64 << 10;
    allowance
}
