//! The security manager's side: keys, methods, and granting and revoking credentials.
//!
//! The manager keeps only the master key. It seeds every other key with that key's ID, which the
//! device reports, so it can derive any of them again and no crash leaves the two out of step.

use std::io;

use osd_protocol::attribute::{partition, root};
use osd_protocol::cdb::{Action, Cdb};
use osd_protocol::security::{
    Capability, EXCHANGE_LENGTH, Exchange, Key, KeyId, KeyLevel, KeyPair, KeyRequest, MasterStep,
    Method, Permissions, PolicyRequest, Scope, SystemId,
};
use osd_protocol::{FIRST_ID, vendor};
use serde::de::DeserializeOwned;

use crate::command::Command;
use crate::vendor::{Message, take_item};
use crate::{Cause, Credential, Error, ObjectId, Osd, Result};

/// The key from which all others of a device derive.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MasterKey {
    /// The device.
    pub system: SystemId,
    /// The name under which the device reports it.
    pub id: KeyId,
    /// The secret.
    pub keys: KeyPair,
}

impl MasterKey {
    /// A credential for everything, which lasts as long as this key.
    pub fn credential(&self) -> Credential {
        let capability = Capability::new(Scope::Master, Permissions::all(), Method::AllData);
        Credential::issue(capability, self.system, &self.keys.authentication)
    }
}

fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)
        .map_err(|error| Error::Stream(io::Error::other(error.to_string())))?;
    Ok(bytes)
}

fn seed(id: KeyId) -> [u8; 20] {
    std::array::from_fn(|index| id.get(index).copied().unwrap_or(0))
}

fn key_command(cdb: Cdb) -> Command<'static> {
    Command { cdb, ..Command::new(Action::SetKey, ObjectId::ROOT) }.last(false)
}

impl Osd {
    /// Gives the device a new master key, which voids all other keys and all credentials. If it
    /// has one, the connection must hold [`MasterKey::credential`] of that as `old`.
    ///
    /// `save` must store the key for good: it is called just before the key takes effect. From
    /// then on the connection holds the new key's credential.
    pub fn set_master_key(
        &mut self,
        old: Option<&MasterKey>,
        save: impl FnOnce(&MasterKey) -> io::Result<()>,
    ) -> Result<MasterKey> {
        let (system, exchange) = (self.system_id()?, Exchange::new(&Key::new(random()?)));
        let public = exchange.public();
        let step = key_command(MasterStep::Exchange.encode());
        let reply = self.run(Command { data: &public, allocation: EXCHANGE_LENGTH, ..step })?.data;
        let keys =
            reply.try_into().ok().and_then(|other| exchange.agree(other, old.map(|it| &it.keys)));
        let keys = keys.ok_or(Error::BadReply("its half of the key exchange is unusable"))?;
        let master = MasterKey { system, id: random()?, keys };
        save(&master).map_err(Error::Stream)?;

        let before = self.credential().cloned();
        self.set_credential(Some(master.credential()))?;
        if let Err(error) = self.perform(key_command(MasterStep::Commit(master.id).encode())) {
            let _ = self.set_credential(before);
            return Err(error);
        }
        Ok(master)
    }

    /// Sends SET KEY as given. [`Self::grant`] cannot derive a key with a seed of your own.
    pub fn set_key(&mut self, request: &KeyRequest) -> Result<()> {
        self.perform(key_command(request.encode()))
    }

    /// Replaces a key, which voids the credentials under it, and makes new keys below it down to
    /// working key 0. Below the root key that is partition zero's, which serves every partition
    /// and container without a key of its own.
    pub fn rotate_key(&mut self, level: KeyLevel) -> Result<()> {
        let id = random()?;
        self.set_key(&KeyRequest { level, id, seed: seed(id) })?;
        match level {
            KeyLevel::Root => self.rotate_key(KeyLevel::Partition(0)),
            KeyLevel::Partition(partition) => self.rotate_key(KeyLevel::Working(partition, 0)),
            KeyLevel::Working(..) => Ok(()),
        }
    }

    /// The name of a key, if it is set.
    pub fn key_id(&mut self, level: KeyLevel) -> Result<Option<KeyId>> {
        self.policy(PolicyRequest::KeyId(level))
    }

    /// Sets the weakest method that the device accepts, for the root and for every partition that
    /// has none of its own.
    pub fn set_method(&mut self, method: Method) -> Result<()> {
        let code = [method as u8];
        self.set_attributes(
            ObjectId::ROOT,
            &[(root::METHOD, &code), (root::PARTITION_METHOD, &code)],
        )
    }

    /// Gives a partition a method of its own, or takes that away. Partition zero's applies to the
    /// containers below 0x10000.
    pub fn set_partition_method(&mut self, partition: u64, method: Option<Method>) -> Result<()> {
        let code = method.map(|method| method as u8);
        self.set_attribute(ObjectId::partition(partition), partition::METHOD, code.as_slice())
    }

    /// Makes a credential. This fills in the capability's discriminator and its present tag, so
    /// that [`Self::revoke`] ends it.
    pub fn grant(&mut self, master: &MasterKey, mut capability: Capability) -> Result<Credential> {
        let scope = capability.scope().filter(|scope| *scope != Scope::Master);
        let scope = scope.ok_or(Error::Invalid("that scope cannot be granted"))?;
        let own = match scope {
            Scope::Container(partition) => partition,
            Scope::Object(id) | Scope::Collection(id) => id.partition,
            _ => 0,
        };
        let has_key = own >= FIRST_ID && self.key_id(KeyLevel::Partition(own))?.is_some();
        let partition = if has_key { own } else { 0 };
        let working = KeyLevel::Working(partition, capability.key_version());
        let mut keys = master.keys.clone();
        for level in [KeyLevel::Root, KeyLevel::Partition(partition), working] {
            keys = keys.derive(&seed(self.key_id(level)?.ok_or(Cause::NoParentKey)?));
        }
        capability.discriminator = random()?;
        capability.set_tag(self.policy(PolicyRequest::Tag(scope))?);
        Ok(Credential::issue(capability, master.system, &keys.authentication))
    }

    /// Ends the credentials that were granted for this scope, and returns its new policy access
    /// tag. Those for wider or narrower scopes go on; [`Self::rotate_key`] ends them all.
    pub fn revoke(&mut self, scope: Scope) -> Result<u32> {
        self.policy(PolicyRequest::RaiseTag(scope))
    }

    /// The policy access tag that capabilities for this scope must have.
    pub fn policy_tag(&mut self, scope: Scope) -> Result<u32> {
        self.policy(PolicyRequest::Tag(scope))
    }

    fn policy<T: DeserializeOwned>(&mut self, request: PolicyRequest) -> Result<T> {
        let request = Message::new(&request);
        let command = Command::new(Action::Policy, ObjectId::ROOT).parameters(request.bytes());
        take_item(&mut self.run(command.allocating(vendor::MAX_MESSAGE))?.data)
    }
}
