//! A virtio-scsi driver for the OSD.
//!
//! [`RequestQueue`] is the driver proper. It needs no operating system and works over any
//! `virtio-drivers` transport. `VhostUserDevice` (feature `vhost-user`, on by default) runs it
//! against a daemon's socket, playing the part that QEMU plays for a guest.

#![cfg_attr(not(feature = "vhost-user"), no_std)]

mod dma;
mod error;
mod queue;
#[cfg(feature = "vhost-user")]
mod vhost_user;
mod wire;

pub use error::Error;
pub use queue::RequestQueue;
#[cfg(feature = "vhost-user")]
pub use vhost_user::VhostUserDevice;
pub use wire::Response;
