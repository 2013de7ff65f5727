//! What all commands share in memory, beside the store.

mod uploads;
mod watches;

use alloc::vec::Vec;

use osd_protocol::{ObjectId, ObjectKind};

pub use self::uploads::{Upload, Uploads};
pub use self::watches::{Watch, Watches};
use crate::limits::Turns;

/// For how long someone has the sole right to change the store.
#[derive(Clone, Copy, PartialEq)]
pub enum Writer {
    /// For a flush, or the switch to a checkpoint.
    Brief,
    /// For a long atomic change.
    Long,
}

/// An access time that could not be stored when its object was read.
#[derive(Clone, Copy)]
pub struct Stamp {
    pub kind: ObjectKind,
    pub id: ObjectId,
    /// The index of the timestamp in the object's header.
    pub which: usize,
    pub time: u64,
}

#[derive(Default)]
pub struct Shared {
    pub turns: Turns,
    /// While someone has it, the others read the last commit and change nothing.
    pub writer: Option<Writer>,
    /// How many wait for the disk to catch up. Writers should slow down meanwhile.
    pub hurry: u32,
    /// The checkpoints that were taken in steps, so that two who need one can share it.
    pub checkpoints: u64,
    pub uploads: Uploads,
    pub watches: Watches,
    pub stamps: Vec<Stamp>,
    /// The objects that were read while scattered.
    pub scattered: Vec<ObjectId>,
}
