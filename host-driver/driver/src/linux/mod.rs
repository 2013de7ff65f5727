//! The driver in a Linux process.

mod connection;
mod device;
mod lock;
mod pci;
mod poller;
mod vhost_user;

pub use connection::{Bus, Connection};
pub use device::ScsiDevice;
pub use lock::lock_within;
pub use pci::Pci;
pub use poller::Poller;
pub use vhost_user::VhostUser;

/// The most bytes that one request carries in each direction.
pub const MAX_TRANSFER: usize = (8 << 20) + (256 << 10);
