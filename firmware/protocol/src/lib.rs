//! The OSD's wire format, shared by device and initiator.
//!
//! Commands are T10 OSD-2 revision 5 [CDBs](cdb), carried in an [envelope] of two standard SCSI
//! commands. Nothing here allocates, and no input makes a parser panic.

#![no_std]
#![forbid(unsafe_code)]

pub mod attribute;
pub mod attribute_list;
pub mod cdb;
pub mod continuation;
pub mod envelope;
pub mod handover;
pub mod inquiry;
pub mod listing;
pub mod record;
pub mod security;
pub mod segments;
pub mod serial;
pub mod text;
pub mod vendor;

mod cause;
mod id;
mod sense;
mod sense_data;
mod writer;

pub use cause::Cause;
pub use id::{FIRST_ID, ObjectId, ObjectKind};
pub use sense::{Progress, Sense};
pub use sense_data::SenseData;
pub use writer::Writer;
