//! The object storage device: SCSI commands in, replies out.
//!
//! A [`Device`] takes an OSD command out of its envelope, checks its form (`command`), and runs it
//! as one transaction of the store (`task`, `commands`, `attributes`). `catalog` says how T10's
//! objects lie in the store's records.

#![no_std]
#![forbid(unsafe_code)]

mod attributes;
mod catalog;
mod command;
mod commands;
mod device;
mod discovery;
mod limits;
mod parking;
mod platform;
mod quota;
mod refusal;
mod task;
mod uploads;

pub use device::{Completion, Device, Request};
pub use limits::WORK_BUFFER;
pub use platform::{Exchange, Platform};
