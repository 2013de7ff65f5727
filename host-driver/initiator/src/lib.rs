//! A typed client for the OSD.
//!
//! [`Osd`] is the handle. It reaches a device through `/dev/sgN` or PCI in a guest, through a
//! daemon's socket, over a serial line, in-process on an image, or through a [`Transport`] of your own.
//! Images need the feature `image`, which is on by default and links the firmware.
//!
//! ```
//! # #[cfg(feature = "image")] {
//! use osd_initiator::{Cause, ObjectId, Options, Osd};
//!
//! # let directory = tempfile::tempdir()?;
//! # let path = directory.path().join("osd.img");
//! let mut osd = Osd::format_image(&path, Some(64 << 20), Options::default())?;
//! let id = ObjectId::new(0x10000, 0x10000);
//! osd.put(id, &b"hello world"[..], None)?;
//! osd.insert(id, 5, b", wide")?;
//!
//! let mut text = [0; 64];
//! let length = osd.read(id, 0, &mut text)?;
//! assert_eq!(&text[..length], b"hello, wide world");
//!
//! osd.remove(id)?;
//! assert_eq!(osd.length(id).unwrap_err().cause(), Some(Cause::NoSuchObject));
//! # }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Each command is atomic. A call that splits a transfer into several commands says so.

mod attributes;
mod collections;
mod command;
mod data;
mod device;
mod error;
mod functions;
mod link;
mod listing;
mod manager;
mod object;
mod objects;
mod osd;
mod paged;
mod queue;
mod ranges;
mod records;
mod riders;
mod signing;
mod transport;
mod upload;
mod vendor;

#[cfg(feature = "image")]
pub use osd_image::{Error as ImageError, Media, MediaKind, Options as ImageOptions};
pub use osd_protocol as protocol;
pub use osd_protocol::attribute::AttributeId;
pub use osd_protocol::{Cause, ObjectId, Sense};

pub use attributes::Attributes;
pub use collections::Match;
pub use device::{Capacity, CheckStep, Flush, Preallocation, PreallocationPolicy, Wear};
pub use error::{Error, Result};
pub use functions::Binding;
pub use link::Limits;
pub use listing::{Entry, Listing, Stretch};
pub use manager::MasterKey;
pub use object::Object;
pub use osd::{Options, Osd, Timestamps};
pub use paged::Paged;
pub use queue::{Completed, Done, Io, Queue};
pub use ranges::Form;
pub use records::{Answer, Batch, Probed};
pub use riders::Riders;
pub use signing::Credential;
#[doc(hidden)]
pub use transport::is_address;
pub use transport::{Request, Response, Transport, discover};

/// Runs the manual's examples.
#[cfg(all(doctest, feature = "image"))]
#[doc = include_str!("../../../docs/library.md")]
struct Manual;
