//! Raw flash as the store's [`Medium`](osd_store::Medium), in fixed memory.
//!
//! [`Flash`] is the translation layer. It runs on a [`Chip`]: [`Nor`] over any `embedded-storage`
//! flash, such as the driver [`SpiNor`], or [`Nand`] over a [`NandFlash`].
//!
//! ```
//! use osd_flash::sim::Simulator;
//! use osd_flash::{Chip, Flash, Geometry, Nor, SpiNor};
//! use osd_store::{MIN_MEMORY, Store};
//!
//! # let spi = Simulator::blank(Geometry::nor(4 << 20), 1).spi();
//! let chip = Nor::new(SpiNor::new(spi)?);
//! let (mut tables, mut memory) = (vec![0; chip.geometry().memory()], vec![0; MIN_MEMORY]);
//! let layout = chip.geometry().layout();
//! let flash = Flash::format(chip, &mut tables)?; // from then on: Flash::mount, Store::mount
//! let store = Store::format(flash, layout, *b"16 random bytes!", &mut memory)?;
//! assert!(store.statistics().capacity > 3 << 20);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The chip holds one log of `frame`s. `log` appends to it, `sectors` reads and writes through it,
//! `upkeep` collects garbage, levels wear and writes each `checkpoint`, and `mount` and
//! `settle` pick it up again.

#![no_std]
#![forbid(unsafe_code)]

#[cfg(feature = "sim")]
extern crate std;

mod checkpoint;
mod chip;
mod error;
mod frame;
mod geometry;
mod log;
mod mount;
mod nand;
mod nor;
mod sectors;
mod settle;
#[cfg(feature = "sim")]
pub mod sim;
mod spi;
mod tables;
mod upkeep;

pub use {embedded_hal, embedded_storage};

pub use chip::{Chip, ChipError};
pub use error::MountError;
pub use geometry::{Geometry, Kind};
pub use log::Flash;
pub use nand::{Nand, NandFlash};
pub use nor::Nor;
pub use spi::{SpiError, SpiNor};
