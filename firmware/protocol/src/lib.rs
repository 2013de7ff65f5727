//! The OSD's wire format, shared by device and initiator.
//!
//! Commands are T10 OSD-2 revision 5 [CDBs](cdb), carried in an envelope of two standard SCSI
//! commands; `docs/protocol.md` has the layouts. Nothing here allocates, and no input makes a
//! parser panic.

#![no_std]
#![forbid(unsafe_code)]

pub mod attribute;
pub mod cdb;
pub mod record;
pub mod security;
pub mod serial;

// For the other crates of this workspace.
#[doc(hidden)]
pub mod attribute_list;
#[doc(hidden)]
pub mod continuation;
#[doc(hidden)]
pub mod envelope;
#[doc(hidden)]
pub mod handover;
#[doc(hidden)]
pub mod inquiry;
#[doc(hidden)]
pub mod listing;
#[doc(hidden)]
pub mod segments;
#[doc(hidden)]
pub mod text;
#[doc(hidden)]
pub mod vendor;

mod cause;
mod id;
mod sense;
mod sense_data;
mod writer;

pub use bitflags;

pub use cause::Cause;
pub use continuation::{CopySource, Criterion};
pub use id::{FIRST_ID, ObjectId, ObjectKind};
pub use sense::{Progress, Sense};
pub use sense_data::SenseData;
pub use vendor::{Damage, Extent};
#[doc(hidden)]
pub use {
    sense::{CHECK_CONDITION, GOOD},
    writer::Writer,
};
