//! The OSD firmware on an image file or block device of the host.
//!
//! The daemon and the initiator's in-process transport both run the device through [`Image`].

mod backlog;
mod chip;
mod error;
mod fault;
mod file;
mod helper;
mod host;
mod image;
mod media;

pub use backlog::Backlog;
pub use error::Error;
pub use fault::Fault;
pub use image::{Image, MAX_TRANSFER, Options};
pub use media::{Media, MediaKind};
pub use osd_core::{Completion, Exchange, Job, Request, Step};
