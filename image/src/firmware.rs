//! The firmware in memory of its own.

#![allow(unsafe_code)]

use std::sync::Arc;

use memmap2::{Advice, MmapMut};
use osd_core::hosting::{self, Turns};
use osd_core::{Allowance, Device, Engine, Platform};
use osd_flash::Flash;
use osd_flash::sim::Simulator;
use osd_store::{Indirect, Layout, MIN_MEMORY, Medium, MountError, Store};

use crate::error::Reason;
use crate::file::FileMedium;
use crate::host::Host;

/// The most bytes in either direction of one SCSI request: 8 MiB of data, and room for lists.
pub const MAX_TRANSFER: usize = (8 << 20) + (256 << 10);

/// Scratch space and parked commands. Only what gets used takes real memory.
const DEVICE_MEMORY: usize = 4 * MAX_TRANSFER;

/// From this size on, a search in the cache gains more from huge pages than they waste.
const LARGE_CACHE: usize = 32 << 20;

pub type AnyMedium = Indirect<Box<dyn Medium + Send>>;
pub type HostDevice = Device<'static, AnyMedium, Host>;

/// What the firmware runs on.
pub enum Hardware {
    Disk(FileMedium),
    Chip(Simulator),
}

/// What the firmware does first.
#[derive(Clone, Copy, PartialEq)]
pub enum Boot {
    Format,
    Mount,
    Salvage,
}

/// What each start of the firmware is given.
pub struct Settings {
    pub memory: usize,
    pub engine: Option<Arc<dyn Engine>>,
    pub host: Host,
}

pub struct Firmware {
    /// It borrows `_memory`, so it is dropped first and is never moved out.
    device: HostDevice,
    _memory: MmapMut,
}

impl Firmware {
    pub fn start(hardware: Hardware, boot: Boot, settings: &Settings) -> Result<Self, Reason> {
        let tables =
            if let Hardware::Chip(chip) = &hardware { chip.geometry().memory() } else { 0 };
        let host_moves = matches!(hardware, Hardware::Disk(_));
        let mut memory = memory_for(settings.memory, tables)?;
        // SAFETY: a mapping does not move. Only the device gets these bytes, and whether it is
        // returned or not, it is dropped before them.
        let bytes = unsafe { std::slice::from_raw_parts_mut(memory.as_mut_ptr(), memory.len()) };
        let (store_memory, rest) = bytes.split_at_mut(settings.memory);
        let (device_memory, tables) = rest.split_at_mut(DEVICE_MEMORY);
        let (layout, medium) = attach(hardware, boot, tables)?;
        let mut host = settings.host.clone();
        let store = match boot {
            Boot::Format => {
                let random = u128::from(host.random()) << 64 | u128::from(host.random());
                Store::format(medium, layout, random.to_le_bytes(), store_memory)
            }
            Boot::Mount => Store::mount(medium, store_memory),
            Boot::Salvage => Store::salvage(medium, store_memory),
        };
        let mut device = Device::new(store?, host, MAX_TRANSFER, device_memory);
        if let Some(engine) = settings.engine.clone() {
            device.set_engine(engine, Allowance::default());
        }
        hosting::set_turns(&mut device, Turns { host_moves, ..Turns::default() });
        Ok(Self { device, _memory: memory })
    }

    #[inline]
    pub fn device(&mut self) -> &mut HostDevice {
        &mut self.device
    }
}

fn attach(
    hardware: Hardware,
    boot: Boot,
    tables: &'static mut [u8],
) -> Result<(Layout, AnyMedium), Reason> {
    let chip = match hardware {
        Hardware::Disk(file) => {
            return Ok((Layout::for_disk(file.size()), Indirect(Box::new(file))));
        }
        Hardware::Chip(chip) => chip,
    };
    let driven = || chip.chip().map_err(osd_flash::MountError::from);
    // Salvaging a log that is whole could bring back what a cut has torn.
    let damaged = boot == Boot::Salvage
        && Flash::mount(driven()?, tables).err() == Some(osd_flash::MountError::DamagedLog);
    let flash = match boot {
        Boot::Format => Flash::format(driven()?, tables),
        _ if damaged => Flash::salvage(driven()?, tables),
        _ => Flash::mount(driven()?, tables),
    };
    Ok((chip.geometry().layout(), Indirect(Box::new(flash?))))
}

/// The bytes for the firmware: `store` of them for the store, and `tables` for a translation layer.
pub fn memory_for(store: usize, tables: usize) -> Result<MmapMut, Reason> {
    if store < MIN_MEMORY {
        return Err(MountError::Memory.into());
    }
    let total = store.checked_add(DEVICE_MEMORY + tables);
    // The kernel provides it only as it is touched.
    let memory =
        total.and_then(|total| MmapMut::map_anon(total).ok()).ok_or(Reason::Memory(store))?;
    if store >= LARGE_CACHE {
        memory.advise_range(Advice::HugePage, 0, store).ok();
    }
    Ok(memory)
}
