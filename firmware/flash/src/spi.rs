//! A driver for the JEDEC command set of serial NOR flash.

use embedded_hal::spi::{Operation, SpiDevice};
use embedded_storage::nor_flash::{
    ErrorType, NorFlash, NorFlashError, NorFlashErrorKind, ReadNorFlash, check_erase, check_read,
    check_write,
};

pub const READ_ID: u8 = 0x9f;
pub const READ_STATUS: u8 = 0x05;
pub const WRITE_ENABLE: u8 = 0x06;
/// Commands with an address have one code for three bytes of it, and one for four. Using those
/// instead of the chip's 4-byte mode leaves no state behind for a reset to trip over.
pub const READ: [u8; 2] = [0x03, 0x13];
pub const PROGRAM: [u8; 2] = [0x02, 0x12];
pub const ERASE_SECTOR: [u8; 2] = [0x20, 0x21];
pub const ERASE_BLOCK: [u8; 2] = [0xd8, 0xdc];

pub const BUSY: u8 = 1;
pub const WRITE_ENABLED: u8 = 2;

pub const PAGE: u32 = 256;
pub const SECTOR: u32 = 4 << 10;
pub const BLOCK: u32 = 64 << 10;

/// The starts of the IDs of ISSI, Winbond, Macronix, GigaDevice and Micron's N25Q and MT25Q. On
/// some other chips ERASE_BLOCK wipes 256 KiB, so those are erased sector by sector.
const WITH_BLOCKS: [&[u8]; 6] = [&[0x9d], &[0xef], &[0xc2], &[0xc8], &[0x20, 0xba], &[0x20, 0xbb]];

const POLL_NS: u32 = 50_000;
/// Ten seconds: several times the slowest block erase in data sheets.
const MAX_POLLS: u32 = 200_000;

/// Why the driver failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SpiError<E> {
    /// The bus failed.
    #[error("the SPI bus failed: {0:?}")]
    Bus(E),
    /// The JEDEC ID gives no size from 64 KiB to 256 MiB. All zeros or ones: no chip is there.
    #[error("no known flash chip has the JEDEC ID {0:02x?}")]
    UnknownChip([u8; 3]),
    /// The chip stayed busy.
    #[error("the flash chip stays busy")]
    Timeout,
    /// The chip did not accept WRITE ENABLE.
    #[error("the flash chip does not enable writing")]
    WriteDisabled,
    /// A range is misaligned or outside the chip.
    #[error("{0}")]
    Range(NorFlashErrorKind),
}

impl<E: core::fmt::Debug> NorFlashError for SpiError<E> {
    fn kind(&self) -> NorFlashErrorKind {
        if let Self::Range(kind) = self { *kind } else { NorFlashErrorKind::Other }
    }
}

/// A serial NOR chip with 256-byte pages and 4 KiB sectors, none of them protected.
pub struct SpiNor<S> {
    spi: S,
    id: [u8; 3],
    size: u32,
    /// A change was begun and not seen to end, so the chip may ignore the next command.
    may_be_busy: bool,
}

impl<S: SpiDevice> SpiNor<S> {
    /// Identifies the chip.
    pub fn new(spi: S) -> Result<Self, SpiError<S::Error>> {
        let (mut chip, mut id) = (Self { spi, id: [0; 3], size: 0, may_be_busy: false }, [0; 3]);
        // An erase from before a reset may still be running. A bus with no chip reads as all ones.
        if chip.status()? != 0xff {
            chip.wait()?;
        }
        chip.run(&mut [Operation::Write(&[READ_ID]), Operation::Read(&mut id)])?;
        let size = match id[2] {
            power @ 0x10..=0x1c => 1 << power,
            // Some makers count on from 19h as if the digits were decimal.
            code @ 0x20..=0x22 => 1 << (code - 6),
            _ => return Err(SpiError::UnknownChip(id)),
        };
        Ok(Self { id, size, ..chip })
    }

    /// The maker, type and size codes.
    pub fn id(&self) -> [u8; 3] {
        self.id
    }

    fn run(&mut self, operations: &mut [Operation<'_, u8>]) -> Result<(), SpiError<S::Error>> {
        self.spi.transaction(operations).map_err(SpiError::Bus)
    }

    fn status(&mut self) -> Result<u8, SpiError<S::Error>> {
        let mut status = [0];
        self.run(&mut [Operation::Write(&[READ_STATUS]), Operation::Read(&mut status)])?;
        Ok(status[0])
    }

    fn wait(&mut self) -> Result<(), SpiError<S::Error>> {
        for _ in 0..MAX_POLLS {
            if self.status()? & BUSY == 0 {
                self.may_be_busy = false;
                return Ok(());
            }
            self.run(&mut [Operation::DelayNs(POLL_NS)])?;
        }
        Err(SpiError::Timeout)
    }

    fn catch_up(&mut self) -> Result<(), SpiError<S::Error>> {
        if self.may_be_busy { self.wait() } else { Ok(()) }
    }

    fn command(&self, codes: [u8; 2], address: u32) -> heapless::Vec<u8, 5> {
        let wide = usize::from(self.size > 1 << 24);
        [codes[wide]].into_iter().chain(address.to_be_bytes().into_iter().skip(1 - wide)).collect()
    }

    fn change(
        &mut self,
        codes: [u8; 2],
        address: u32,
        data: &[u8],
    ) -> Result<(), SpiError<S::Error>> {
        self.catch_up()?;
        self.run(&mut [Operation::Write(&[WRITE_ENABLE])])?;
        if self.status()? & (BUSY | WRITE_ENABLED) != WRITE_ENABLED {
            return Err(SpiError::WriteDisabled);
        }
        self.may_be_busy = true;
        self.run(&mut [Operation::Write(&self.command(codes, address)), Operation::Write(data)])?;
        self.wait()
    }
}

impl<S: SpiDevice> ErrorType for SpiNor<S> {
    type Error = SpiError<S::Error>;
}

impl<S: SpiDevice> ReadNorFlash for SpiNor<S> {
    const READ_SIZE: usize = 1;

    fn read(&mut self, offset: u32, bytes: &mut [u8]) -> Result<(), Self::Error> {
        check_read(self, offset, bytes.len()).map_err(SpiError::Range)?;
        if bytes.is_empty() {
            return Ok(());
        }
        self.catch_up()?;
        self.run(&mut [Operation::Write(&self.command(READ, offset)), Operation::Read(bytes)])
    }

    fn capacity(&self) -> usize {
        self.size as usize
    }
}

impl<S: SpiDevice> NorFlash for SpiNor<S> {
    const WRITE_SIZE: usize = 1;
    const ERASE_SIZE: usize = SECTOR as usize;

    fn erase(&mut self, mut from: u32, to: u32) -> Result<(), Self::Error> {
        check_erase(self, from, to).map_err(SpiError::Range)?;
        let has_blocks = WITH_BLOCKS.iter().any(|start| self.id.starts_with(start));
        while from < to {
            let whole = has_blocks && from.is_multiple_of(BLOCK) && to - from >= BLOCK;
            let (codes, size) = if whole { (ERASE_BLOCK, BLOCK) } else { (ERASE_SECTOR, SECTOR) };
            self.change(codes, from, &[])?;
            from += size;
        }
        Ok(())
    }

    fn write(&mut self, mut offset: u32, mut bytes: &[u8]) -> Result<(), Self::Error> {
        check_write(self, offset, bytes.len()).map_err(SpiError::Range)?;
        while !bytes.is_empty() {
            // A program that passes the end of a page would wrap round to its start.
            let (part, rest) = bytes.split_at(bytes.len().min((PAGE - offset % PAGE) as usize));
            self.change(PROGRAM, offset, part)?;
            (offset, bytes) = (offset + part.len() as u32, rest);
        }
        Ok(())
    }
}
