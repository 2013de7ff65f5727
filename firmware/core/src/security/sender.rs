//! Who sent a command: its signature, its nonce, and the signature of its data.

use osd_protocol::cdb::{Action, Cdb};
use osd_protocol::security::{
    Capability, DATA_IN_BLOCK, Key, KeyLevel, KeyRequest, MasterStep, Method, Scope, Signer,
    system_id,
};
use osd_protocol::{Cause, FIRST_ID, ObjectId};
use osd_store::Medium;

use super::{Gate, KeySlot};
use crate::Platform;
use crate::refusal::{Result, ensure, invalid_field};

const OSD_1: u8 = 1;
const DATA_IN_OFFSET: u16 = 228;
const DATA_OUT_OFFSET: u16 = 232;

/// What is proven about a command's sender.
pub struct Sender {
    capability: Option<Capability>,
    method: Method,
    /// The data-out before its integrity block. The command must not see more.
    pub data_out_length: usize,
    /// Where the integrity block goes in data-in. The command must stay before it.
    pub data_in_block: Option<usize>,
}

impl Sender {
    pub fn method(&self) -> Method {
        self.method
    }

    pub(super) fn capability(&self) -> Option<&Capability> {
        self.capability.as_ref()
    }

    /// The capability, if a key vouches for it.
    pub(super) fn signed(&self) -> Option<(&Capability, Scope)> {
        let capability = self.capability().filter(|_| self.method > Method::NoSec)?;
        Some((capability, capability.scope()?))
    }
}

impl<M: Medium> Gate<'_, M> {
    /// Sets `signer` as soon as the answer can be signed, even if that is a refusal.
    pub fn identify(
        &mut self,
        nexus: u64,
        cdb: &Cdb,
        (data_out, data_in_size): (&[u8], usize),
        platform: &mut dyn Platform,
        signer: &mut Option<Signer>,
    ) -> Result<Sender> {
        let capability = &cdb.capability;
        let mut sender = Sender {
            capability: None,
            method: Method::NoSec,
            data_out_length: data_out.len(),
            data_in_block: None,
        };
        if capability.format() == 0 {
            return Ok(sender);
        }
        sender.method = capability.method().ok_or(Cause::UnsupportedCapability)?;
        sender.capability = Some(capability.clone());
        if sender.method == Method::NoSec {
            let known = capability.is_supported() || capability.format() == OSD_1;
            return ensure(known, Cause::UnsupportedCapability).map(|()| sender);
        }
        let scope = capability.scope().filter(|_| capability.is_supported());
        let scope = scope.ok_or(Cause::UnsupportedCapability)?;

        // A missing key looks like a wrong one, or it would show which partitions have keys.
        let secret = self.secret(nexus, cdb, scope)?.ok_or(Cause::BadCredential)?;
        let key = secret.for_capability(capability, &system_id(self.statistics().serial));
        if sender.method == Method::CapKey {
            let genuine = key.verify_connection(cdb, &self.token(nexus));
            return ensure(genuine, Cause::BadCredential).map(|()| sender);
        }
        let parameters = data_out.get(..cdb.parameters_length()).ok_or(Cause::BadCredential)?;
        let signer =
            signer.insert(Signer::verify(key, cdb, parameters).ok_or(Cause::BadCredential)?);
        // One whose credential has ended must not be able to crowd out the nonces of others.
        self.check_standing(&sender, platform)?;
        self.nonces.use_up(cdb.nonce, platform.now(), &mut self.catalog)?;

        let [data_in_block, data_out_block] = cdb.integrity_offsets();
        let fits = |at: usize| data_in_size.checked_sub(at) >= Some(DATA_IN_BLOCK);
        ensure(data_in_block.is_none_or(fits), invalid_field(DATA_IN_OFFSET))?;
        sender.data_in_block = data_in_block;
        if sender.method == Method::AllData {
            ensure(data_in_block.is_some() || data_in_size == 0, invalid_field(DATA_IN_OFFSET))?;
            sender.data_out_length = data_out_block.unwrap_or(0);
            ensure(
                data_out_block.is_some() || data_out.is_empty(),
                invalid_field(DATA_OUT_OFFSET),
            )?;
            if let Some(at) = data_out_block {
                let block = data_out.get(at..).and_then(<[u8]>::first_chunk);
                let genuine = block.is_some_and(|it| signer.verify_data_out(&data_out[..at], it));
                ensure(genuine, Cause::BadDataSignature)?;
            }
        }
        Ok(sender)
    }

    /// The key that must vouch for the command's capability.
    fn secret(&mut self, nexus: u64, cdb: &Cdb, scope: Scope) -> Result<Option<Key>> {
        let version = cdb.capability.key_version();
        let slot = match (cdb.action(), scope) {
            (Ok(Action::SetMasterKey), _) if MasterStep::decode(cdb)? != MasterStep::Exchange => {
                let agreed = self.agreed.as_ref().filter(|agreed| agreed.nexus == nexus);
                return Ok(agreed.map(|agreed| agreed.keys.authentication.clone()));
            }
            (Ok(Action::SetMasterKey), _) | (_, Scope::Master) => KeySlot::Master,
            (Ok(Action::SetKey), _) => KeySlot::above(KeyRequest::decode(cdb)?.level),
            (
                _,
                Scope::Container(partition)
                | Scope::Object(ObjectId { partition, .. })
                | Scope::Collection(ObjectId { partition, .. }),
            ) if partition >= FIRST_ID
                && self.catalog.key(KeySlot::Below(KeyLevel::Partition(partition)))?.is_some() =>
            {
                KeySlot::Below(KeyLevel::Working(partition, version))
            }
            _ => KeySlot::Below(KeyLevel::Working(0, version)),
        };
        Ok(self.catalog.key(slot)?.map(|(_, keys)| keys.authentication))
    }
}
