//! SET KEY, SET MASTER KEY, and policy access tags.

use osd_protocol::security::{Exchange, Key, KeyPair, KeyRequest, MasterStep, PolicyRequest};
use osd_protocol::{Cause, Writer, vendor};

use super::put_item;
use crate::catalog::{Catalog, KeySlot};
use crate::command::Command;
use crate::effects::Effects;
use crate::limits::MAX_TAG;
use crate::refusal::{Result, ensure};

pub fn set_key(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    effects: &mut Effects,
) -> Result<()> {
    let KeyRequest { level, id, seed } = KeyRequest::decode(command.cdb)?;
    ensure(!command.id.in_function_partition(), Cause::ReservedPartitionId)?;

    let (_, parent) = catalog.key(KeySlot::above(level))?.ok_or(Cause::NoParentKey)?;
    effects.flush = true;
    catalog.set_key(KeySlot::Below(level), id, &parent.derive(&seed))
}

/// `agreed` is what an exchange on this connection came to.
pub fn set_master_key(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    effects: &mut Effects,
    agreed: Option<&KeyPair>,
    is_signed: bool,
    reply: &mut Writer<'_>,
) -> Result<()> {
    match MasterStep::decode(command.cdb)? {
        MasterStep::Exchange => {
            let other = command.payload.first_chunk().ok_or(Cause::BufferTooShort)?;
            ensure(reply.room() >= other.len(), Cause::BufferTooShort)?;
            let exchange = Exchange::new(&Key::new(catalog.random_bytes()));
            reply.put(&exchange.public());
            let old = catalog.key(KeySlot::Master)?.map(|(_, keys)| keys);
            let keys = exchange.agree(*other, old.as_ref()).ok_or(Cause::MalformedParameters)?;
            effects.agreed = Some(Some(keys));
            Ok(())
        }
        MasterStep::Commit(id) => {
            // Only a signature shows that the sender has the key too.
            ensure(is_signed, Cause::CredentialRequired)?;
            let agreed = agreed.ok_or(Cause::NoParentKey)?;
            effects.agreed = Some(None);
            effects.flush = true;
            catalog.set_key(KeySlot::Master, id, agreed)
        }
    }
}

pub fn policy(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    effects: &mut Effects,
    reply: &mut Writer<'_>,
) -> Result<()> {
    match vendor::decode(command.extension)? {
        PolicyRequest::Tag(scope) => put_item(reply, &catalog.tag(scope)?),
        PolicyRequest::RaiseTag(scope) => {
            let tag = catalog.tag(scope)?;
            ensure(tag < MAX_TAG, Cause::VersionOverflow)?;
            effects.flush = true;
            put_item(reply, &(tag + 1))?;
            catalog.set_tag(scope, tag + 1)
        }
        PolicyRequest::KeyId(level) => {
            put_item(reply, &catalog.key(KeySlot::Below(level))?.map(|(id, _)| id))
        }
        _ => Err(Cause::MalformedParameters.into()),
    }
}
