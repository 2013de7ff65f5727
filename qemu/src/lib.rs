//! What `osd-vm` and `osd-board` share. None of it is for other users.

#![doc(hidden)]

mod child;
mod search;

pub use child::Child;
pub use search::{find, find_near, find_ours, is_program};
