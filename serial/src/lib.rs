//! The host's end of the serial line to a board, for the daemon and the client library. None of it
//! is for other users.

#![forbid(unsafe_code)]
#![doc(hidden)]

mod error;
mod line;

pub use error::{Error, Result};
pub use line::{Response, SerialLine};
