//! What the programs share. None of it is for other users.

#![forbid(unsafe_code)]
#![doc(hidden)]

mod arguments;
mod background;
mod help;
mod messages;
mod streams;

pub use arguments::{gist, parse, path_in_variable, refuse_usage, try_parse};
pub use background::{LaterMessages, detach, is_detached, report_ready};
pub use messages::{fail, note, print, printable, printable_lines, say};
pub use streams::{is_standard, is_standard_output, is_stream};
