//! Three data models on the OSD's records, for any number of clients and with no server between
//! them and the devices: a [`Directory`], a column [`Table`] and [`Checkpoints`].
//!
//! [`transact`], which changes several records at once, serves models of your own too.

#![forbid(unsafe_code)]

mod checkpoint;
mod directory;
mod error;
mod label;
mod layout;
mod parallel;
mod record;
mod table;
mod transaction;

pub use serde;

pub use checkpoint::{Checkpoint, Checkpoints, Draft};
pub use directory::{Directory, Entry};
pub use error::{Error, Result};
pub use label::Fault;
pub use layout::{Layout, Part};
pub use record::{Fork, Key, Version};
pub use table::{Row, Table};
pub use transaction::{Transaction, transact};

// For Wofs and the tests.
#[doc(hidden)]
pub use {label::Label, parallel::in_parallel, transaction::transact_and_list};

/// Runs the manual's example.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/models.md")]
struct Manual;
