//! A device's configuration space, through sysfs.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use virtio_drivers::transport::pci::bus::{Command, ConfigurationAccess, DeviceFunction};
use zerocopy::IntoBytes;
use zerocopy::little_endian::U32;

use super::at;
use super::memory::Mapping;

const COMMAND_AT: u64 = 4;
const FIRST_BAR: usize = 4;
const BARS: usize = 6;
const BAR_FLAGS: u32 = 0xf;
const IO_BAR: u32 = 1;
const WIDE_BAR: u32 = 4;

/// A copy. `virtio-drivers` sizes a base address register by overwriting it, which a kill could
/// leave half done on the real one.
#[derive(Clone)]
pub struct Config {
    words: [U32; 64],
    /// Zero for a register that is unused, or the upper half of another.
    bar_sizes: [u64; BARS],
}

impl Config {
    /// Lets the device decode memory and do DMA. No handler would take its interrupts.
    pub fn enable(device: &Path) -> io::Result<Self> {
        let mut words = [U32::ZERO; 64];
        at(&device.join("config"), |path| {
            let file = File::options().read(true).write(true).open(path)?;
            let command = Command::MEMORY_SPACE | Command::BUS_MASTER | Command::INTERRUPT_DISABLE;
            file.write_all_at(&command.bits().to_le_bytes(), COMMAND_AT)?;
            file.read_exact_at(words.as_mut_bytes(), 0)
        })?;
        let size =
            |bar| fs::metadata(device.join(format!("resource{bar}"))).map_or(0, |it| it.len());
        Ok(Self { words, bar_sizes: std::array::from_fn(size) })
    }

    /// Maps every region of memory that the device has.
    pub fn map_registers(&self, device: &Path) -> io::Result<Vec<Mapping>> {
        let word = |bar: usize| self.words[FIRST_BAR + bar].get();
        let in_memory =
            (0..BARS).filter(|bar| self.bar_sizes[*bar] > 0 && word(*bar) & IO_BAR == 0);
        let mappings = in_memory.map(|bar| {
            let high = if word(bar) & WIDE_BAR != 0 { word(bar + 1) } else { 0 };
            let address = u64::from(high) << 32 | u64::from(word(bar) & !BAR_FLAGS);
            at(&device.join(format!("resource{bar}")), |path| {
                let file = File::options().read(true).write(true).open(path)?;
                Mapping::registers(file, address, self.bar_sizes[bar] as usize)
            })
        });
        mappings.collect()
    }
}

impl ConfigurationAccess for Config {
    fn read_word(&self, _: DeviceFunction, offset: u8) -> u32 {
        self.words[usize::from(offset / 4)].get()
    }

    fn write_word(&mut self, _: DeviceFunction, offset: u8, data: u32) {
        let index = usize::from(offset / 4);
        let size = index.checked_sub(FIRST_BAR).and_then(|bar| self.bar_sizes.get(bar));
        // As in the real register, the bits below the region's size cannot be changed.
        let fixed = size.map_or(0, |size| size.saturating_sub(1) as u32);
        self.words[index] = (data & !fixed | self.words[index].get() & fixed).into();
    }

    #[allow(unsafe_code)]
    unsafe fn unsafe_clone(&self) -> Self {
        self.clone()
    }
}
