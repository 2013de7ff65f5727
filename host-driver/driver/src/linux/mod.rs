//! The driver in a Linux process.

mod connection;
mod device;
mod pci;
mod vhost_user;

pub use connection::{Bus, Connection};
pub use device::ScsiDevice;
pub use pci::Pci;
pub use vhost_user::VhostUser;

/// The most bytes that one request carries in each direction.
pub const MAX_TRANSFER: usize = (8 << 20) + (256 << 10);
