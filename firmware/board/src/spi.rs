//! The SPI controller that has the flash chip behind it.

use core::convert::Infallible;

use embedded_hal::spi::{ErrorType, Operation, SpiDevice};

use crate::machine::{self, NOT_READY, SPI_RECEIVE, SPI_SELECT_MODE, SPI_SEND};

const RELEASE: u32 = 0;
const HOLD: u32 = 2;

pub struct FlashBus(());

impl FlashBus {
    pub fn new() -> Self {
        SPI_SELECT_MODE.write(RELEASE);
        Self(())
    }
}

/// One byte is under way at a time, so the queue for sending is never full.
fn exchange(byte: u8) -> u8 {
    SPI_SEND.write(byte.into());
    loop {
        let data = SPI_RECEIVE.read();
        if data & NOT_READY == 0 {
            return data as u8;
        }
    }
}

fn transfer(read: &mut [u8], write: &[u8]) {
    for index in 0..read.len().max(write.len()) {
        let received = exchange(write.get(index).copied().unwrap_or(0));
        if let Some(byte) = read.get_mut(index) {
            *byte = received;
        }
    }
}

impl ErrorType for FlashBus {
    type Error = Infallible;
}

impl SpiDevice for FlashBus {
    fn transaction(&mut self, operations: &mut [Operation<'_, u8>]) -> Result<(), Infallible> {
        SPI_SELECT_MODE.write(HOLD);
        for operation in operations {
            match operation {
                Operation::Read(read) => transfer(read, &[]),
                Operation::Write(write) => transfer(&mut [], write),
                Operation::Transfer(read, write) => transfer(read, write),
                Operation::TransferInPlace(bytes) => {
                    bytes.iter_mut().for_each(|byte| *byte = exchange(*byte));
                }
                Operation::DelayNs(delay) => {
                    let end = machine::microseconds() + u64::from(delay.div_ceil(1000));
                    while machine::microseconds() <= end {}
                }
            }
        }
        SPI_SELECT_MODE.write(RELEASE);
        Ok(())
    }
}
