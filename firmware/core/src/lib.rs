//! The object storage device: SCSI commands in, replies out.
//!
//! A [`Device`] takes an OSD command out of its envelope, checks its form (`command`) and its
//! sender's rights (`security`), and runs it as one transaction of the store (`task`, `commands`,
//! `attributes`, `functions`). `catalog` says how T10's objects lie in the store's records.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod attributes;
mod catalog;
mod command;
mod commands;
mod device;
mod discovery;
mod events;
mod functions;
mod limits;
mod parking;
mod platform;
mod quota;
mod refusal;
mod security;
mod task;
mod unit;
mod uploads;

pub use device::{Completion, Device, Request};
pub use events::{Event, Level};
pub use functions::Allowance;
pub use limits::MIN_MEMORY;
pub use osd_runtime::Engine;
pub use platform::{Exchange, Platform};
pub use unit::{Job, Step};
