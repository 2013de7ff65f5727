//! An image as the raw dump of a flash chip.

use std::io;

use osd_flash::Geometry;
use osd_flash::sim::{Dump, Simulator};
use osd_store::{Medium, MediumError, MountError};

use crate::error::Reason;
use crate::file::FileMedium;

/// How far into a file to look for a block that is in use. The first are used first.
const SEARCHED: u64 = 16 << 20;
const CHUNK: usize = 256 << 10;
/// More than the start of a block.
const OVERLAP: usize = 256;

/// The chip that `file` is a dump of, if it is one.
pub fn recognise(file: &mut FileMedium) -> Result<Option<Geometry>, Reason> {
    let (size, mut buffer, mut larger) = (file.size(), vec![0; CHUNK + OVERLAP], None);
    for start in (0..size.min(SEARCHED)).step_by(CHUNK) {
        let bytes = &mut buffer[..(size - start).min((CHUNK + OVERLAP) as u64) as usize];
        if Medium::read(file, start, bytes).is_err() {
            break;
        }
        // The objects in a block image may well be dumps.
        let mut first_sector = bytes.get_mut(..512).filter(|_| start == 0).unwrap_or_default();
        if osd_store::is_image(&mut first_sector) == Ok(true) {
            return Ok(None);
        }
        for at in (0..bytes.len()).step_by(8) {
            let Some(geometry) = Geometry::recorded(&bytes[at..]) else { continue };
            let (expected, offset) = (geometry.raw_size(), start + at as u64);
            if !offset.is_multiple_of(geometry.raw_block_size()) {
                continue;
            }
            if expected == size || expected < size && file.is_block_device {
                return Ok(Some(geometry));
            }
            larger = larger.or(Some(expected).filter(|_| offset == 0 && expected > size));
        }
    }
    larger.map_or(Ok(None), |expected| Err(MountError::Truncated { expected, actual: size }.into()))
}

pub fn attach(file: FileMedium, geometry: Geometry) -> Simulator {
    Simulator::new(geometry, file, getrandom::u64().unwrap_or_default())
}

/// Makes `file` a chip fresh from the factory.
pub fn manufacture(
    mut file: FileMedium,
    geometry: Geometry,
    bad: &[u32],
) -> Result<Simulator, Reason> {
    let (size, erased) = (geometry.raw_size(), vec![0xff; CHUNK]);
    file.resize(size)?;
    for offset in (0..size).step_by(CHUNK) {
        Dump::write(&mut file, offset, &erased[..(size - offset).min(CHUNK as u64) as usize])?;
    }
    let chip = attach(file, geometry);
    bad.iter().try_for_each(|block| chip.ship_bad(*block))?;
    Ok(chip)
}

impl Dump for FileMedium {
    fn read(&mut self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        Medium::read(self, offset, bytes).map_err(io::Error::other::<MediumError>)
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        Medium::write(self, offset, bytes).map_err(io::Error::other)
    }

    fn flush(&mut self) -> io::Result<()> {
        Medium::flush(self).map_err(io::Error::other)
    }

    fn is_read_only(&self) -> bool {
        Medium::is_read_only(self)
    }
}
