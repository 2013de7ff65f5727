//! The FU540's UARTs, SPI registers, timer, interrupt controller and reset line.
//!
//! Interrupts are never taken. They only end a sleep.

#![allow(unsafe_code)]

use riscv::register::mie;

/// A register of a peripheral that does no DMA, so no access to it can touch the program's memory.
#[derive(Clone, Copy)]
pub struct Register(usize);

impl Register {
    const fn at(self, offset: usize) -> Self {
        Self(self.0 + offset)
    }

    pub fn read(self) -> u32 {
        // SAFETY: every `Register` derives from the addresses below.
        unsafe { (self.0 as *const u32).read_volatile() }
    }

    pub fn write(self, value: u32) {
        // SAFETY: as for reading.
        unsafe { (self.0 as *mut u32).write_volatile(value) }
    }
}

pub const COMMANDS: Uart = Uart { base: Register(0x1001_0000), interrupt: 4 };
pub const CONSOLE: Uart = Uart { base: Register(0x1001_1000), interrupt: 5 };
const SPI: Register = Register(0x1004_0000);
const GPIO: Register = Register(0x1006_0000);
const PLIC: Register = Register(0x0c00_0000);
const TIME: *const u64 = 0x0200_bff8 as _;
const ALARM: *mut u64 = 0x0200_4000 as _;

pub const SPI_SELECT_MODE: Register = SPI.at(0x18);
pub const SPI_SEND: Register = SPI.at(0x48);
pub const SPI_RECEIVE: Register = SPI.at(0x4c);
const INTERRUPTS_ENABLED: Register = PLIC.at(0x2000);
const INTERRUPT_CLAIM: Register = PLIC.at(0x20_0004);
const GPIO_OUTPUTS: Register = GPIO.at(0x08);
const GPIO_LEVELS: Register = GPIO.at(0x0c);
const RESET_PIN: u32 = 1 << 10;
/// In a data register: the queue is full for sending, or empty for receiving.
pub const NOT_READY: u32 = 1 << 31;

pub struct Uart {
    base: Register,
    interrupt: usize,
}

impl Uart {
    const SEND: usize = 0x00;
    const RECEIVE: usize = 0x04;
    const SEND_CONTROL: usize = 0x08;
    const RECEIVE_CONTROL: usize = 0x0c;
    const INTERRUPTS: usize = 0x10;
    const PENDING: usize = 0x14;
    const HAS_RECEIVED: u32 = 2;

    fn prepare(&self) {
        self.base.at(Self::SEND_CONTROL).write(1);
        self.base.at(Self::RECEIVE_CONTROL).write(1);
        self.base.at(Self::INTERRUPTS).write(Self::HAS_RECEIVED);
        PLIC.at(4 * self.interrupt).write(1);
        INTERRUPTS_ENABLED.write(INTERRUPTS_ENABLED.read() | 1 << self.interrupt);
    }

    pub fn send(&self, bytes: &[u8]) {
        let data = self.base.at(Self::SEND);
        for byte in bytes {
            while data.read() & NOT_READY != 0 {}
            data.write((*byte).into());
        }
    }

    pub fn receive(&self) -> Option<u8> {
        let data = self.base.at(Self::RECEIVE).read();
        (data & NOT_READY == 0).then_some(data as u8)
    }

    fn has_received(&self) -> bool {
        self.base.at(Self::PENDING).read() & Self::HAS_RECEIVED != 0
    }
}

pub fn prepare() {
    COMMANDS.prepare();
    CONSOLE.prepare();
    // SAFETY: interrupts stay off in `mstatus`, so no handler runs.
    unsafe {
        mie::set_mext();
        mie::set_mtimer();
    }
}

/// Since the power came on.
pub fn microseconds() -> u64 {
    // SAFETY: this is the timer's register.
    unsafe { TIME.read_volatile() }
}

/// Sleeps until that time at most. A byte on either UART ends it.
pub fn sleep_until(microseconds: u64) {
    // SAFETY: this is the first hart's alarm register.
    unsafe { ALARM.write_volatile(microseconds) };
    // Acknowledged before the last look, so that a byte after it raises a new interrupt.
    INTERRUPT_CLAIM.write(INTERRUPT_CLAIM.read());
    if !COMMANDS.has_received() && !CONSOLE.has_received() {
        riscv::asm::wfi();
    }
}

/// Pulls the reset line, at which the launcher has QEMU exit.
pub fn power_off() -> ! {
    GPIO_LEVELS.write(RESET_PIN);
    GPIO_OUTPUTS.write(RESET_PIN);
    GPIO_LEVELS.write(0);
    loop {
        riscv::asm::wfi();
    }
}
