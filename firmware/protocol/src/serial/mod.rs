//! SCSI commands over a serial line that may damage, drop and add bytes.
//!
//! A [`Message`] and its [`Reply`] travel in pieces, one to a frame. The host sends a frame,
//! and repeats it until the answer arrives. The board's [`Responder`] acts on each sequence number
//! once and answers a repeat from memory, so no command runs twice.

mod frame;
mod message;
mod responder;

#[doc(hidden)]
pub use frame::{Damaged, Frame, Kind, MAX_FRAME, MAX_PIECE, Receiver};
pub use message::{MAX_OVERHEAD, Message, Reply};
pub use responder::{Responder, Service};
