//! The object storage device: SCSI commands in, replies out.
//!
//! A [`Device`] takes an OSD command out of its envelope, checks its form and its sender's rights,
//! and runs it as one transaction of the store.
//!
//! The modules form floors, listed below from the lowest up. Each uses only those before it.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

// Words for errors, limits and the surroundings.
mod refusal;

mod limits;

mod events;

mod platform;

mod request;

mod reporter;

mod discovery;

mod parking;

// The store, as commands share it.
mod shared;

mod records;

mod catalog;

// What a command is, and who may send it.
mod command;

mod security;

// What commands are made of, and then the commands.
mod effects;

mod functions;

mod objects;

mod attributes;

mod commands;

// A command's way through the device.
mod task;

mod upkeep;

mod job;

mod device;

#[doc(hidden)]
pub mod hosting;

pub use device::Device;
pub use events::{Event, Level};
pub use functions::Allowance;
pub use job::{Job, Step};
pub use limits::MIN_MEMORY;
pub use osd_runtime::Engine;
pub use platform::{Exchange, Platform};
pub use request::{Completion, Request};
