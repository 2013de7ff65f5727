//! A device with a little of everything in it, and one of every command. Releases keep both for
//! the compatibility tests, and the fuzzer starts from them. Any failure here is a panic.

mod contents;
mod description;
mod recording;
mod tour;

pub use contents::*;
pub use description::describe;
pub use recording::{Exchange, Recorder};
pub use tour::tour;
