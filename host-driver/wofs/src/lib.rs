//! A file system over many OSDs, in which bytes can be inserted and cut at any offset.
//!
//! [`Wofs`] is one client. There is no server: all that clients share is records on the first
//! device. [`Mount`] offers a client to the kernel through FUSE.
//!
//! Stored bytes never change. A change locks the objects that it touches, stores new ones, and
//! then swaps them into the file's map with one conditional batch.

mod check;
mod client;
mod device;
mod edit;
mod error;
mod file;
mod format;
mod garbage;
mod inode;
pub mod ioctl;
mod lock;
mod mkfs;
mod mount;
mod names;
mod objects;
mod session;
mod tree;

pub use check::Report;
pub use client::{Options, Usage, Wofs};
pub use device::Device;
pub use error::{Error, Result};
pub use file::{Location, Piece};
pub use format::{Ino, Kind, MAX_CHANGE, MAX_SIZE};
#[doc(hidden)]
pub use format::{MAX_OBJECT, SMALL_OBJECT};
pub use inode::{Attributes, Changes, NewInode};
pub use lock::Lock;
pub use mount::{Mount, MountOptions};
pub use names::{DirectoryEntry, Rename};

/// Runs the manual's examples.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/wofs.md")]
struct Manual;
