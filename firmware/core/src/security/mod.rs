//! The one check that every command passes.
//!
//! The [`Gate`] owns the catalog, and so the store. The only way to it is a [`Pass`], which holds
//! the command that it was given for; the only way to a pass is a [`Sender`], whose signature and
//! nonce have been checked. Neither can be made outside this module.

mod demands;
mod nonces;
mod policy;
mod sender;

use osd_protocol::attribute::ALL_USER_OBJECTS;
use osd_protocol::security::{KeyPair, Method, Permissions, Scope};
use osd_protocol::{Cause, ObjectId, ObjectKind, Sense};
use osd_store::{Medium, Statistics};

use self::demands::{Demand, Target};
use self::nonces::Nonces;
pub use self::nonces::SET_SIZE as NONCE_SET_SIZE;
pub use self::policy::{KeySlot, MethodSlot};
pub use self::sender::Sender;
use crate::Platform;
use crate::catalog::{Catalog, Time, is_user_id};
use crate::command::Command;
use crate::refusal::{Result, ensure};
use crate::uploads::Uploads;

/// A clock that shows less, a day in 2020, was never set.
const EARLIEST_TIME: u64 = 1_600_000_000_000;

/// A master key that was agreed with a connection, and is not yet in force.
pub struct AgreedKey {
    pub nexus: u64,
    pub keys: KeyPair,
}

pub struct Gate<'m, M> {
    catalog: Catalog<'m, M>,
    nonces: Nonces<'m>,
    agreed: Option<AgreedKey>,
    /// Tells this run's connections from those of another.
    boot: u64,
}

/// Leave to run one command.
pub struct Pass<'a, 'm, M> {
    pub catalog: &'a mut Catalog<'m, M>,
    pub agreed: &'a mut Option<AgreedKey>,
    pub command: &'a Command<'a>,
    pub rights: Rights,
}

/// For the permissions that are needed or not depending on what the command finds.
#[derive(Clone, Copy)]
pub struct Rights {
    granted: Permissions,
    /// The device has a master key, and the command is not signed.
    anonymous: bool,
}

impl Rights {
    pub fn require(self, needed: Permissions) -> Result<()> {
        let policy = needed.contains(Permissions::POL_SEC);
        ensure(!(policy && self.anonymous), Cause::CredentialRequired)?;
        match needed.difference(self.granted).bits() {
            0 => Ok(()),
            missing => Err(Sense::new(Cause::PermissionDenied).with_detail(missing.into()).into()),
        }
    }
}

impl<'m, M: Medium> Gate<'m, M> {
    pub fn new(catalog: Catalog<'m, M>, nonce_memory: &'m mut [u8], random: [u64; 2]) -> Self {
        let nonces = Nonces::new(nonce_memory, random[0]);
        Self { catalog, nonces, agreed: None, boot: random[1] }
    }

    /// What CAPKEY signs.
    pub fn token(&self, nexus: u64) -> [u8; 16] {
        (u128::from(self.boot) << 64 | u128::from(nexus)).to_be_bytes()
    }

    /// Lets the command through if the sender may do all that it asks.
    pub fn admit<'a>(
        &'a mut self,
        sender: &Sender,
        command: &'a Command<'a>,
        platform: &mut dyn Platform,
    ) -> Result<Pass<'a, 'm, M>> {
        let keyed = self.catalog.is_keyed()?;
        let rights = Rights {
            granted: sender.capability().map_or(Permissions::all(), |it| it.permissions()),
            anonymous: keyed && sender.method() == Method::NoSec,
        };
        if keyed || sender.capability().is_some() {
            self.check_standing(sender, platform)?;
            demands::each(command, &mut |demand| self.meet(demand, sender, rights, keyed))?;
        }
        Ok(Pass { catalog: &mut self.catalog, agreed: &mut self.agreed, command, rights })
    }

    fn meet(&mut self, demand: Demand, sender: &Sender, rights: Rights, keyed: bool) -> Result<()> {
        let needed = match keyed {
            true => self.method_for(demand.target)?.max(demand.method),
            false => Method::NoSec,
        };
        // Without a signature, a scope or range would prove nothing, and old initiators fill them
        // in wrongly.
        let Some((capability, scope)) = sender.signed() else {
            ensure(needed == Method::NoSec, Cause::CredentialRequired)?;
            return rights.require(demand.permissions);
        };
        ensure(demand.target.lies_in(scope), Cause::OutOfScope)?;
        if let (Target::Attributes(id), Scope::Object(_) | Scope::Collection(_)) =
            (demand.target, scope)
        {
            let found = id.object == ALL_USER_OBJECTS
                || is_user_id(id) && self.catalog.find(ObjectKind::Collection, id)?.is_some();
            ensure(found == matches!(scope, Scope::Collection(_)), Cause::OutOfScope)?;
        }
        let weak = Sense::new(Cause::MethodTooWeak).with_detail(needed as u64);
        ensure(sender.method() >= needed, weak)?;
        rights.require(demand.permissions)?;
        let allowed = capability.range();
        let within = allowed == (0..=u64::MAX) || demand.lies_within(allowed, &mut self.catalog)?;
        ensure(within, Cause::OutOfAllowedRange)
    }

    fn method_for(&mut self, target: Target) -> Result<Method> {
        let root = self.catalog.method(MethodSlot::Root);
        let own = |gate: &mut Self, id| gate.catalog.method(MethodSlot::Partition(id));
        match target {
            Target::Partitions | Target::Everything => self.catalog.strongest_method(),
            Target::Partition(partition) => Ok(root?.max(own(self, partition)?)),
            _ => target.partition().map_or(root, |partition| own(self, partition)),
        }
    }

    /// Refuses a capability that has expired or was revoked.
    fn check_standing(&mut self, sender: &Sender, platform: &mut dyn Platform) -> Result<()> {
        if let Some(expiry @ 1..) = sender.capability().map(|it| it.expiry()) {
            let now = platform.now();
            ensure(now >= EARLIEST_TIME, Cause::ClockNotSet)?;
            ensure(now <= expiry, Cause::CapabilityExpired)?;
        }
        let Some((capability, scope)) = sender.signed() else { return Ok(()) };
        let tag = capability.tag();
        ensure(tag == 0 || tag == self.catalog.tag(scope)?, Cause::CapabilityRevoked)?;
        if capability.created() == 0 {
            return Ok(());
        }
        let object = match scope {
            Scope::Object(id) if is_user_id(id) => self.catalog.find(ObjectKind::User, id)?,
            Scope::Collection(id) => self.catalog.find(ObjectKind::Collection, id)?,
            Scope::Partition(id) | Scope::Container(id) => {
                self.catalog.find(ObjectKind::Partition, ObjectId::partition(id))?
            }
            _ => None,
        };
        let created = object.map(|object| object.header.times[Time::Created as usize]);
        ensure(created == Some(capability.created()), Cause::CapabilityRevoked)
    }
}

/// The device's own upkeep, which shows and changes nothing that a client stored.
impl<M: Medium> Gate<'_, M> {
    pub fn statistics(&self) -> Statistics {
        self.catalog.store.statistics()
    }

    pub fn flush(&mut self) -> Result<()> {
        Ok(self.catalog.store.flush()?)
    }

    pub fn shut_down(&mut self) -> Result<()> {
        Ok(self.catalog.store.shut_down()?)
    }

    pub fn reclaim_and_recycle(&mut self, steps: usize) -> Result<bool> {
        let more = self.catalog.store.reclaim(steps)?;
        self.catalog.store.recycle()?;
        Ok(more)
    }

    pub fn free_all(&mut self) -> bool {
        self.catalog.store.free_all() == Ok(true)
    }

    pub fn sweep(&mut self, uploads: &mut Uploads) {
        uploads.sweep(&mut self.catalog);
    }

    pub fn disconnect(&mut self, nexus: u64) {
        self.agreed.take_if(|agreed| agreed.nexus == nexus);
    }

    /// For whoever holds the medium itself, and has lost the master key.
    pub fn forget_keys(&mut self) -> Result<()> {
        let forgotten = self.catalog.forget_keys().and_then(|()| self.catalog.commit());
        forgotten.inspect_err(|_| self.catalog.abort())?;
        self.flush()
    }
}
