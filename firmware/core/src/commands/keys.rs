//! SET KEY, SET MASTER KEY, and policy access tags.

use osd_protocol::security::{Exchange, Key, KeyRequest, MasterStep, PolicyRequest};
use osd_protocol::{Cause, Writer, vendor};
use osd_store::Medium;

use super::put_item;
use crate::limits::MAX_TAG;
use crate::refusal::{Result, ensure};
use crate::security::{AgreedKey, KeySlot};
use crate::task::Task;

impl<M: Medium> Task<'_, '_, M> {
    pub fn set_key(&mut self) -> Result<()> {
        let KeyRequest { level, id, seed } = KeyRequest::decode(self.command.cdb)?;
        ensure(!self.command.id.in_function_partition(), Cause::ReservedPartitionId)?;

        let (_, parent) = self.catalog.key(KeySlot::above(level))?.ok_or(Cause::NoParentKey)?;
        self.afterwards.flush = true;
        self.catalog.set_key(KeySlot::Below(level), id, &parent.derive(&seed))
    }

    pub fn set_master_key(&mut self, reply: &mut Writer<'_>) -> Result<()> {
        match MasterStep::decode(self.command.cdb)? {
            MasterStep::Exchange => {
                let other = self.command.payload.first_chunk().ok_or(Cause::BufferTooShort)?;
                ensure(reply.room() >= other.len(), Cause::BufferTooShort)?;
                let exchange = Exchange::new(&Key::new(self.random_bytes()));
                reply.put(&exchange.public());
                let old = self.catalog.key(KeySlot::Master)?.map(|(_, keys)| keys);
                let keys =
                    exchange.agree(*other, old.as_ref()).ok_or(Cause::MalformedParameters)?;
                *self.agreed = Some(AgreedKey { nexus: self.nexus, keys });
                Ok(())
            }
            MasterStep::Commit(id) => {
                // Only a signature shows that the sender has the key too.
                ensure(self.signer.is_some(), Cause::CredentialRequired)?;
                let agreed = self.agreed.take().ok_or(Cause::NoParentKey)?;
                self.afterwards.flush = true;
                self.catalog.set_key(KeySlot::Master, id, &agreed.keys)
            }
        }
    }

    pub fn policy(&mut self, reply: &mut Writer<'_>) -> Result<()> {
        match vendor::decode(self.command.extension)? {
            PolicyRequest::Tag(scope) => put_item(reply, &self.catalog.tag(scope)?),
            PolicyRequest::RaiseTag(scope) => {
                let tag = self.catalog.tag(scope)?;
                ensure(tag < MAX_TAG, Cause::VersionOverflow)?;
                self.afterwards.flush = true;
                put_item(reply, &(tag + 1))?;
                self.catalog.set_tag(scope, tag + 1)
            }
            PolicyRequest::KeyId(level) => {
                put_item(reply, &self.catalog.key(KeySlot::Below(level))?.map(|(id, _)| id))
            }
            _ => Err(Cause::MalformedParameters.into()),
        }
    }
}
