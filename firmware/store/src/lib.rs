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
//! | `store`, `transaction`, `room`, `views` | transactions, their space, and what readers see meanwhile |
//! | `journal`, `flush`, `checkpoint`, `recovery` | making changes durable, and replaying them |
//! | `read`, `write`, `loans`, `change` | records as pieces of runs |
//! | `tree` | keys and values, with relative positions |
//! | `space` | free blocks and reservations |
//! | `pages` | the cache and its undo, over the [`Medium`] |

#![no_std]
#![forbid(unsafe_code)]

mod address;
mod change;
mod check;
mod checkpoint;
mod error;
mod flush;
mod geometry;
mod journal;
mod key;
mod loans;
mod medium;
mod pages;
mod piece;
mod preallocation;
mod read;
mod recovery;
mod room;
#[cfg(feature = "sabotage")]
mod sabotage;
mod scatter;
mod space;
mod store;
mod superblock;
mod transaction;
mod tree;
mod views;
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
    check::{Audit, Cursor, Finding, Stretch},
    checkpoint::Switch,
    error::Need,
    flush::Flush,
    loans::Loan,
    piece::{Checksum, checksum},
    preallocation::{Placement, Policy, Preallocation},
    read::{Deferral, Run},
    room::Intent,
    tree::Usage,
    views::{Manner, Pin, View},
};
