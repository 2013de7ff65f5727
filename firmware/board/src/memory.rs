//! The regions of `memory.x`: setting them up, and measuring how much of each is used.

#![allow(unsafe_code)]

use core::arch::asm;

use osd_protocol::handover::{self, Handover};
use zerocopy::FromZeros;

use crate::heap;

const PAINT: u64 = 0x5a5a_a5a5_5a5a_a5a5;

/// The address of a symbol of the linker's.
macro_rules! address {
    ($symbol:ident) => {{
        unsafe extern "C" {
            static $symbol: u8;
        }
        (&raw const $symbol).expose_provenance()
    }};
}

/// Paints the stack and starts the heap. Call it first.
pub fn prepare() {
    // SAFETY: it writes only below the stack pointer, and no interrupt is ever taken.
    unsafe {
        asm!(
            "2: sd {paint}, 0({at})",
            "addi {at}, {at}, 8",
            "bltu {at}, sp, 2b",
            paint = in(reg) PAINT,
            at = inout(reg) address!(_stack_end) => _,
        );
    }
    // SAFETY: `memory.x` puts nothing else there.
    unsafe { heap::init(address!(_heap_start)..address!(_heap_end)) };
}

/// What the launcher left for this boot. It is wiped, so that no seed serves twice.
pub fn take_handover() -> Option<Handover> {
    let place = handover::ADDRESS as *mut Handover;
    // SAFETY: `memory.x` leaves this RAM out, and any bytes are a `Handover`.
    let found = unsafe { place.read_volatile() };
    // SAFETY: as above.
    unsafe { place.write_volatile(Handover::new_zeroed()) };
    (found.magic == handover::MAGIC).then_some(found)
}

pub fn report() {
    let top = address!(_stack_start);
    // SAFETY: the addresses are aligned words of the stack, and the search ends at the first that
    // was ever used.
    let is_used = |at: &usize| unsafe { (*at as *const u64).read_volatile() } != PAINT;
    let deepest = (address!(_stack_end)..top).step_by(8).find(is_used).unwrap_or(top);
    let data = address!(__edata) - address!(__sdata);
    defmt::info!(
        "bytes used: code {=usize}, static RAM {=usize}, deepest stack {=usize}, heap {=usize}",
        address!(__sidata) + data - address!(_code_start),
        address!(__ebss) - address!(__sdata),
        top - deepest,
        heap::peak(),
    );
}
