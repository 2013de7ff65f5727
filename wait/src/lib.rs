//! Waiting for another process, for a limited time. None of it is for other users.

#![forbid(unsafe_code)]
#![doc(hidden)]

mod lock;
mod poller;

pub use lock::lock_within;
pub use poller::Poller;
