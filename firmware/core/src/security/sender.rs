//! Who sent a command: its signature, its nonce, and the signature of its data.

use osd_protocol::cdb::{Action, Cdb};
use osd_protocol::security::{
    Capability, DATA_IN_BLOCK, Key, KeyLevel, KeyRequest, MasterStep, Method, Scope, Signer,
    system_id,
};
use osd_protocol::{Cause, FIRST_ID, ObjectId};

use super::{Gate, check_standing};
use crate::catalog::{Catalog, KeySlot};
use crate::refusal::{Result, ensure, invalid_field};

const OSD_1: u8 = 1;
const DATA_IN_OFFSET: u16 = 228;
const DATA_OUT_OFFSET: u16 = 232;

/// What is proven about a command's sender.
pub struct Sender {
    /// What its command addresses.
    pub addressed: ObjectId,
    capability: Option<Capability>,
    method: Method,
    /// The data-out before its integrity block. The command must not see more.
    pub data_out_length: usize,
    /// Where the integrity block goes in data-in. The command must stay before it.
    pub data_in_block: Option<usize>,
    /// The stored key that vouches for the capability.
    secret: Option<(KeySlot, Key)>,
    has_unverified_data: bool,
}

impl Sender {
    pub fn method(&self) -> Method {
        self.method
    }

    /// Whether no pass can be had before [`Self::verify_data`] succeeds.
    pub fn has_unverified_data(&self) -> bool {
        self.has_unverified_data
    }

    /// Checks the signature of the data. That takes long, and nothing of the device.
    pub fn verify_data(&mut self, signer: &Signer, data_out: &[u8]) {
        let parts = data_out.split_at_checked(self.data_out_length);
        let parts = parts.and_then(|(data, rest)| Some((data, rest.first_chunk()?)));
        self.has_unverified_data &=
            !parts.is_some_and(|(data, block)| signer.verify_data_out(data, block));
    }

    /// For a command that had to wait: refuses it if its key was replaced meanwhile.
    pub fn confirm_stored_key(&self, catalog: &mut Catalog<'_, '_>) -> Result<()> {
        let Some((slot, key)) = &self.secret else { return Ok(()) };
        if let (KeySlot::Below(KeyLevel::Working(0, _)), Some((_, scope))) = (slot, self.signed()) {
            ensure(keyed_partition(catalog, scope)?.is_none(), Cause::BadCredential)?;
        }
        let stored = catalog.key(*slot)?;
        ensure(stored.is_some_and(|(_, keys)| keys.authentication == *key), Cause::BadCredential)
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

impl Gate<'_> {
    /// Sets `signer` as soon as the answer can be signed, even if that is a refusal.
    pub fn identify(
        &mut self,
        catalog: &mut Catalog<'_, '_>,
        nexus: u64,
        cdb: &Cdb,
        (data_out, data_in_size): (&[u8], usize),
        signer: &mut Option<Signer>,
    ) -> Result<Sender> {
        let capability = &cdb.capability;
        let mut sender = Sender {
            addressed: cdb.addressed(),
            capability: None,
            method: Method::NoSec,
            data_out_length: data_out.len(),
            data_in_block: None,
            secret: None,
            has_unverified_data: false,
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
        let (slot, secret) =
            self.secret(catalog, nexus, cdb, scope)?.ok_or(Cause::BadCredential)?;
        let key = secret.for_capability(capability, &system_id(catalog.store.statistics().serial));
        sender.secret = slot.map(|slot| (slot, secret));
        if sender.method == Method::CapKey {
            let genuine = key.verify_connection(cdb, &self.token(nexus));
            return ensure(genuine, Cause::BadCredential).map(|()| sender);
        }
        let parameters = data_out.get(..cdb.parameters_length()).ok_or(Cause::BadCredential)?;
        *signer = Some(Signer::verify(key, cdb, parameters).ok_or(Cause::BadCredential)?);
        // One whose credential has ended must not be able to crowd out the nonces of others.
        check_standing(catalog, &sender)?;
        self.nonces.use_up(cdb.nonce, catalog)?;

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
            sender.has_unverified_data = data_out_block.is_some();
        }
        Ok(sender)
    }

    /// The key that must vouch for the command's capability, and where it is stored.
    fn secret(
        &self,
        catalog: &mut Catalog<'_, '_>,
        nexus: u64,
        cdb: &Cdb,
        scope: Scope,
    ) -> Result<Option<(Option<KeySlot>, Key)>> {
        let version = cdb.capability.key_version();
        let slot = match (cdb.action(), scope) {
            (Ok(Action::SetMasterKey), _) if MasterStep::decode(cdb)? != MasterStep::Exchange => {
                let agreed = self.agreed.as_ref().filter(|agreed| agreed.nexus == nexus);
                return Ok(agreed.map(|agreed| (None, agreed.keys.authentication.clone())));
            }
            (Ok(Action::SetMasterKey), _) | (_, Scope::Master) => KeySlot::Master,
            (Ok(Action::SetKey), _) => KeySlot::above(KeyRequest::decode(cdb)?.level),
            _ => KeySlot::Below(KeyLevel::Working(
                keyed_partition(catalog, scope)?.unwrap_or(0),
                version,
            )),
        };
        Ok(catalog.key(slot)?.map(|(_, keys)| (Some(slot), keys.authentication)))
    }
}

/// The partition that a scope lies in, if that has keys of its own.
fn keyed_partition(catalog: &mut Catalog<'_, '_>, scope: Scope) -> Result<Option<u64>> {
    match scope {
        Scope::Container(partition)
        | Scope::Object(ObjectId { partition, .. })
        | Scope::Collection(ObjectId { partition, .. })
            if partition >= FIRST_ID =>
        {
            Ok(catalog.key(KeySlot::Below(KeyLevel::Partition(partition)))?.map(|_| partition))
        }
        _ => Ok(None),
    }
}
