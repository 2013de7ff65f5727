//! The defmt stream on the console, and the firmware's last words.

#![allow(unsafe_code)]

use core::arch::global_asm;
use core::fmt::Display;
use core::panic::PanicInfo;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use defmt::{Display2Format, Encoder};
use riscv::register::{mcause, mepc, mtval};

use crate::machine::{self, CONSOLE};

defmt::timestamp!("{=u64:us}", machine::microseconds());

#[defmt::global_logger]
struct Console;

static TAKEN: AtomicBool = AtomicBool::new(false);
static mut ENCODER: Encoder = Encoder::new();

/// # Safety
///
/// The caller has set `TAKEN`.
unsafe fn encode(step: impl FnOnce(&mut Encoder, fn(&[u8]))) {
    let encoder = &raw mut ENCODER;
    // SAFETY: `TAKEN` admits one user, and sending does not log.
    step(unsafe { &mut *encoder }, |bytes| CONSOLE.send(bytes));
}

// SAFETY: one hart runs and takes no interrupts. A second `acquire`, from a panic in the middle of
// a line, does not return.
unsafe impl defmt::Logger for Console {
    fn acquire() {
        if TAKEN.swap(true, Relaxed) {
            machine::power_off();
        }
        // SAFETY: it was taken just now.
        unsafe { encode(|encoder, send| encoder.start_frame(send)) };
    }

    unsafe fn write(bytes: &[u8]) {
        // SAFETY: defmt calls this between `acquire` and `release`.
        unsafe { encode(|encoder, send| encoder.write(bytes, send)) };
    }

    unsafe fn flush() {}

    unsafe fn release() {
        // SAFETY: defmt calls this once after `acquire`.
        unsafe { encode(|encoder, send| encoder.end_frame(send)) };
        TAKEN.store(false, Relaxed);
    }
}

/// For the flash, this is a power cut.
pub fn stop(reason: &dyn Display) -> ! {
    defmt::error!("stopping: {}", Display2Format(reason));
    machine::power_off()
}

#[panic_handler]
fn panic(information: &PanicInfo<'_>) -> ! {
    stop(information)
}

// The cause may be an overflow of the stack, so the handler starts a new one.
global_asm!(
    ".section .trap.start, \"ax\"",
    ".balign 4",
    ".global _start_trap",
    "_start_trap:",
    "la sp, _stack_start",
    "tail {}",
    sym trapped,
);

extern "C" fn trapped() -> ! {
    let (cause, code, address) = (mcause::read().bits(), mepc::read(), mtval::read());
    stop(&format_args!("exception {cause} at {code:#x}, about the address {address:#x}"))
}
