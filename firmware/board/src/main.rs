//! The OSD on QEMU's `sifive_u`: the store on SPI flash, commands on the first UART, and a defmt
//! log on the second.

#![no_std]
#![no_main]

extern crate alloc;

mod budget;
mod heap;
mod log;
mod machine;
mod memory;
mod platform;
mod service;
mod spi;

use alloc::sync::Arc;
use core::fmt::Display;

use osd_core::{Device, Platform};
use osd_flash::{Chip, Flash, Nor, SpiNor};
use osd_protocol::serial::{MAX_OVERHEAD, Responder};
use osd_runtime::Interpreter;
use osd_store::Store;
use static_cell::ConstStaticCell;

use crate::budget::{DEVICE_MEMORY, FLASH_TABLES, MAX_TRANSFER, STORE_MEMORY};
use crate::machine::{COMMANDS, CONSOLE};
use crate::platform::Board;
use crate::service::Commands;
use crate::spi::FlashBus;

const TICK_US: u64 = 250_000;
const MESSAGE: usize = MAX_TRANSFER + MAX_OVERHEAD;

type Medium = Flash<'static, Nor<SpiNor<FlashBus>>>;

/// A static buffer, which this place in the code can take once.
macro_rules! buffer {
    ($size:expr) => {{
        static BUFFER: ConstStaticCell<[u8; $size]> = ConstStaticCell::new([0; $size]);
        BUFFER.take()
    }};
}

#[riscv_rt::entry]
fn main() -> ! {
    memory::prepare();
    machine::prepare();
    let handover = memory::take_handover();
    let handover =
        or_stop(handover.ok_or("no seed was handed over; start the board with osd-board"));
    let mut board = Board::new(&handover);
    let store = open_store(handover.format != 0, &mut board);
    let mut device = Device::new(store, board, MAX_TRANSFER, buffer!(DEVICE_MEMORY));
    device.set_engine(Arc::new(Interpreter::new(budget::LIMITS)), budget::allowance());

    serve(&mut device);
    or_stop(device.shut_down());
    memory::report();
    machine::power_off()
}

fn open_store(format: bool, board: &mut Board) -> Store<'static, Medium> {
    let driver = or_stop(SpiNor::new(FlashBus::new()));
    let id = driver.id();
    let chip = Nor::new(driver);
    let geometry = chip.geometry();
    defmt::info!("flash chip {=[u8]:02x}, {=u64} bytes", id, geometry.size());
    let (tables, memory) = (buffer!(FLASH_TABLES), buffer!(STORE_MEMORY));
    if format {
        defmt::info!("formatting the blank chip");
        let random = u128::from(board.random()) << 64 | u128::from(board.random());
        let flash = or_stop(Flash::format(chip, tables));
        or_stop(Store::format(flash, geometry.layout(), random.to_le_bytes(), memory))
    } else {
        or_stop(Store::mount(or_stop(Flash::mount(chip, tables)), memory))
    }
}

/// Returns when a byte arrives on the console, which is this board's power button.
fn serve(device: &mut Device<'static, Medium, Board>) {
    let mut responder = Responder::new(buffer!(MESSAGE), buffer!(MESSAGE));
    let mut commands = Commands::new(device);
    let mut next_tick = 0;
    while CONSOLE.receive().is_none() {
        if machine::microseconds() >= next_tick {
            // The device logs its own failures.
            let more = commands.device.tick() == Ok(true);
            next_tick = machine::microseconds() + if more { TICK_US / 16 } else { TICK_US };
        }
        let mut received = false;
        // Bounded, so that endless noise cannot keep the tick away.
        for byte in core::iter::from_fn(|| COMMANDS.receive()).take(256) {
            received = true;
            COMMANDS.send(responder.receive(byte, &mut commands));
        }
        if !received {
            machine::sleep_until(next_tick);
        }
    }
}

fn or_stop<T>(result: Result<T, impl Display>) -> T {
    result.unwrap_or_else(|error| log::stop(&error))
}
