//! Versioned records on a block medium, crash-safe and in fixed memory.
//!
//! Firmware implements [`Medium`], calls [`Store::format`] or [`Store::mount`], and hands the store
//! to the device of `osd-core`.
//!
//! Everything lies in one copy-on-write B+tree. The changes of a transaction are one journal entry,
//! and the tree is written back at checkpoints. The layers, each owning the next:
//!
//! | Layer | Job |
//! |---|---|
//! | `store`, `journal`, `checkpoint`, `recovery` | transactions, checkpoints and replay |
//! | `read`, `write`, `change` | records as pieces of runs |
//! | `tree` | keys and values, with relative positions |
//! | `space` | free blocks and reservations |
//! | `pages` | the cache, over the [`Medium`] |

#![no_std]
#![forbid(unsafe_code)]

mod address;
mod change;
mod check;
mod checkpoint;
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

pub use error::{Error, MountError};
pub use geometry::{Layout, MIN_MEDIUM, MIN_MEMORY};
pub use medium::{Indirect, Medium, MediumError, Wear};
pub use store::{Statistics, Store};
pub use superblock::{FORMAT_VERSION, is_image};

#[cfg(feature = "sabotage")]
#[doc(hidden)]
pub use sabotage::Bug;
// For the other crates of this workspace.
#[doc(hidden)]
pub use {
    address::{Address, ForkId, Region},
    check::{Cursor, Finding, Stretch},
    medium::Check,
    preallocation::{Placement, Policy, Preallocation},
    read::Run,
    store::Intent,
    tree::Usage,
};
