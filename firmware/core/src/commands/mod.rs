//! The work of each command.

mod collections;
mod copy;
mod data;
mod inspect;
mod keys;
mod lifecycle;
mod list;
mod membership;
mod probe;
mod records;
mod upload;
mod versions;

use osd_protocol::{Cause, Writer, vendor};

use crate::limits::at_most;
use crate::refusal::Result;

/// Appends an item to the reply of a vendor command, which is never cut short.
fn put_item<T: serde::Serialize>(reply: &mut Writer<'_>, item: &T) -> Result<()> {
    vendor::put(reply, item);
    at_most(reply.position(), reply.filled(), Cause::ReplyTooLarge)
}

/// Whether a paged reply has room for one more item and for the one that ends it.
fn has_room(reply: &Writer<'_>) -> bool {
    reply.room() >= 2 * vendor::MAX_MESSAGE
}

/// Refuses an allocation in which a paged reply could never get anywhere.
fn require_room(reply: &Writer<'_>) -> Result<()> {
    at_most(2 * vendor::MAX_MESSAGE, reply.room(), Cause::ReplyTooLarge)
}
