//! The OSD firmware on an image file or block device of the host.
//!
//! The daemon and the initiator's in-process transport both run the device through [`Image`].

#![forbid(unsafe_code)]

mod error;
mod file;
mod host;
mod image;

pub use error::Error;
pub use image::{Image, MAX_TRANSFER, Options};
pub use osd_core::{Completion, Exchange, Request};
