//! Versioned records on a block medium, crash-safe and in fixed memory.
//!
//! Everything lies in one copy-on-write B+tree. Changes between two [`Store::commit`] calls are one
//! journal entry, and the tree is written back at checkpoints. The layers, each owning the next:
//!
//! | Layer | Job |
//! |---|---|
//! | `store`, `journal`, `recovery` | transactions, checkpoints and replay |
//! | `read`, `write`, `change` | records as pieces of runs |
//! | `tree` | keys and values, with relative positions |
//! | `space` | free blocks and reservations |
//! | `pages` | the cache, over the [`Medium`] |

#![no_std]
#![forbid(unsafe_code)]

mod address;
mod change;
mod check;
mod error;
mod geometry;
mod journal;
mod key;
mod medium;
mod pages;
mod piece;
mod preallocation;
mod read;
mod recovery;
#[cfg(feature = "sabotage")]
mod sabotage;
mod scatter;
mod space;
mod store;
mod superblock;
mod tree;
mod write;

pub use address::{Address, ForkId, Region};
pub use check::{Cursor, Finding, Stretch};
pub use error::{Error, MountError};
pub use geometry::{Layout, MIN_MEDIUM, MIN_MEMORY};
pub use medium::{Check, Indirect, Medium, MediumError, Wear};
pub use preallocation::{Placement, Policy, Preallocation};
pub use read::Run;
#[cfg(feature = "sabotage")]
pub use sabotage::Bug;
pub use store::{Intent, Statistics, Store};
pub use superblock::{FORMAT_VERSION, is_image};
pub use tree::Usage;
