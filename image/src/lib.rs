//! The OSD firmware on an image file or block device of the host.
//!
//! The daemon and the initiator's in-process transport both run the device through this crate. It
//! has no stable API of its own: use `osd-initiator`, which re-exports the types shown here.

mod backlog;
mod chip;
mod disk;
mod error;
mod fault;
mod file;
mod firmware;
mod host;
mod image;
mod jobs;
mod media;
mod mover;
#[doc(hidden)]
pub mod target;
mod threads;
mod unit;
mod visit;
mod waker;

pub use error::Error;
pub use image::Options;
pub use media::{Media, MediaKind};

#[doc(hidden)]
pub use {
    fault::Fault,
    firmware::MAX_TRANSFER,
    osd_core::{Completion, Exchange, Request},
    unit::Image,
};
