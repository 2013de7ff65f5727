//! The work of each command. Each is a function that is given only what it may touch.

mod collections;
mod copy;
mod data;
mod gather;
mod inspect;
mod keys;
mod lifecycle;
mod list;
mod probe;
mod records;
mod transaction;
mod upload;

use osd_protocol::{Cause, Writer, vendor};

use osd_store::Intent;

pub use self::transaction::{Means, Outcome, Progress, run};
use crate::catalog::Catalog;
use crate::command::Command;
use crate::limits::at_most;
use crate::refusal::Result;

/// Says what the command's own work is for, so that room is made and its quota is found.
#[inline]
fn intend(catalog: &mut Catalog<'_, '_>, command: &Command<'_>, own: Intent) -> Result<()> {
    catalog.intend(command.intent(own), command.id.partition)
}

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
