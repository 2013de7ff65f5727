//! A virtio-scsi driver for the OSD.
//!
//! [`RequestQueue`] and [`scsi`] are the driver proper. They need no operating system and work over
//! any `virtio-drivers` transport. With the feature `linux`, which is on by default, `ScsiDevice`
//! runs them against a daemon's socket, playing the part that QEMU plays for a guest, or in a guest
//! against the PCI device.

#![cfg_attr(not(feature = "linux"), no_std)]

mod dma;
mod error;
mod queue;
pub mod scsi;

pub use virtio_drivers;

pub use error::Error;
pub use queue::{HEADROOM, MAX_DEPTH, RequestQueue, Shape};

#[cfg(feature = "linux")]
mod linux;
#[cfg(feature = "linux")]
#[doc(hidden)]
pub use linux::Connection;
#[cfg(feature = "linux")]
pub use linux::{Bus, MAX_TRANSFER, Pci, ScsiDevice, VhostUser};
