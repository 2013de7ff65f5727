//! Three data models on the OSD's records, for any number of clients and with no server between
//! them and the devices: a [`Directory`], a column [`Table`] and [`Checkpoints`].
//!
//! Their building blocks serve other models too: [`transact`] changes several records at once,
//! a [`Label`] ties devices into a set, and [`in_parallel`] keeps them all busy.

mod checkpoint;
mod directory;
mod error;
mod label;
mod layout;
mod parallel;
mod record;
mod table;
mod transaction;

pub use checkpoint::{Checkpoint, Checkpoints, Draft};
pub use directory::{Directory, Entry};
pub use error::{Error, Result};
pub use label::{Fault, Label};
pub use layout::{Layout, Part};
pub use parallel::in_parallel;
pub use record::{Fork, Key, Version};
pub use table::{Row, Table};
pub use transaction::{Transaction, transact, transact_and_list};

/// Keeps the manual's examples compiling.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/models.md")]
struct Manual;
