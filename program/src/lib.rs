//! What the programs share. None of it is for other users.

#![forbid(unsafe_code)]
#![doc(hidden)]

mod arguments;
mod help;
mod messages;

pub use arguments::{parse, try_parse};
pub use messages::{fail, note, printable};
