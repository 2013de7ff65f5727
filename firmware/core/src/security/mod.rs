//! The one check that every command passes.
//!
//! A command runs only with a [`Pass`], which holds the command that it was given for; the only way
//! to a pass is a [`Sender`], whose signature and nonce the [`Gate`] has checked. Neither can be
//! made outside this module.

mod demands;
mod nonces;
mod sender;

use osd_protocol::attribute::ALL_USER_OBJECTS;
use osd_protocol::security::{KeyPair, Method, Permissions, Scope};
use osd_protocol::{Cause, ObjectId, ObjectKind, Sense};

use self::demands::{Demand, Target};
use self::nonces::Nonces;
pub use self::sender::Sender;
use crate::catalog::{Catalog, MethodSlot, Time, is_user_id};
use crate::command::Command;
use crate::refusal::{Result, ensure};

/// A clock that shows less, a day in 2020, was never set.
const EARLIEST_TIME: u64 = 1_600_000_000_000;

/// A master key that was agreed with a connection, and is not yet in force.
pub struct AgreedKey {
    pub nexus: u64,
    pub keys: KeyPair,
}

pub struct Gate<'m> {
    pub nonces: Nonces<'m>,
    pub agreed: Option<AgreedKey>,
    /// Tells this run's connections from those of another.
    boot: u64,
}

/// Leave to run one command.
pub struct Pass<'a> {
    command: &'a Command<'a>,
    rights: Rights,
}

impl<'a> Pass<'a> {
    pub fn open(self) -> (&'a Command<'a>, Rights) {
        (self.command, self.rights)
    }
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

impl<'m> Gate<'m> {
    pub fn new(nonce_memory: &'m mut [u8], random: [u64; 2]) -> Self {
        Self { nonces: Nonces::new(nonce_memory, random[0]), agreed: None, boot: random[1] }
    }

    /// What CAPKEY signs.
    pub fn token(&self, nexus: u64) -> [u8; 16] {
        (u128::from(self.boot) << 64 | u128::from(nexus)).to_be_bytes()
    }

    pub fn disconnect(&mut self, nexus: u64) {
        self.agreed.take_if(|agreed| agreed.nexus == nexus);
    }
}

/// Lets the command through if the sender may do all that it asks.
#[inline]
pub fn admit<'a>(
    catalog: &mut Catalog<'_, '_>,
    sender: &Sender,
    command: &'a Command<'a>,
) -> Result<Pass<'a>> {
    ensure(!sender.has_unverified_data(), Cause::BadDataSignature)?;
    let keyed = catalog.is_keyed()?;
    let rights = Rights {
        granted: sender.capability().map_or(Permissions::all(), |it| it.permissions()),
        anonymous: keyed && sender.method() == Method::NoSec,
    };
    if keyed || sender.capability().is_some() {
        check_standing(catalog, sender)?;
        demands::each(command, &mut |demand| meet(catalog, demand, sender, rights, keyed))?;
    }
    Ok(Pass { command, rights })
}

fn meet(
    catalog: &mut Catalog<'_, '_>,
    demand: Demand,
    sender: &Sender,
    rights: Rights,
    keyed: bool,
) -> Result<()> {
    let needed = match keyed {
        true => method_for(catalog, demand.target)?.max(demand.method),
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
            || is_user_id(id) && catalog.find(ObjectKind::Collection, id)?.is_some();
        ensure(found == matches!(scope, Scope::Collection(_)), Cause::OutOfScope)?;
    }
    let weak = Sense::new(Cause::MethodTooWeak).with_detail(needed as u64);
    ensure(sender.method() >= needed, weak)?;
    rights.require(demand.permissions)?;
    let allowed = capability.range();
    let within = allowed == (0..=u64::MAX) || demand.lies_within(allowed, catalog)?;
    ensure(within, Cause::OutOfAllowedRange)
}

fn method_for(catalog: &mut Catalog<'_, '_>, target: Target) -> Result<Method> {
    let root = catalog.method(MethodSlot::Root);
    match target {
        Target::Partitions | Target::Everything => catalog.strongest_method(),
        Target::Partition(partition) => {
            Ok(root?.max(catalog.method(MethodSlot::Partition(partition))?))
        }
        _ => target
            .partition()
            .map_or(root, |partition| catalog.method(MethodSlot::Partition(partition))),
    }
}

/// Refuses a capability that has expired or was revoked.
fn check_standing(catalog: &mut Catalog<'_, '_>, sender: &Sender) -> Result<()> {
    if let Some(expiry @ 1..) = sender.capability().map(|it| it.expiry()) {
        let now = catalog.store.platform().now();
        ensure(now >= EARLIEST_TIME, Cause::ClockNotSet)?;
        ensure(now <= expiry, Cause::CapabilityExpired)?;
    }
    let Some((capability, scope)) = sender.signed() else { return Ok(()) };
    let tag = capability.tag();
    ensure(tag == 0 || tag == catalog.tag(scope)?, Cause::CapabilityRevoked)?;
    if capability.created() == 0 {
        return Ok(());
    }
    let object = match scope {
        Scope::Object(id) if is_user_id(id) => catalog.find(ObjectKind::User, id)?,
        Scope::Collection(id) => catalog.find(ObjectKind::Collection, id)?,
        Scope::Partition(id) | Scope::Container(id) => {
            catalog.find(ObjectKind::Partition, ObjectId::partition(id))?
        }
        _ => None,
    };
    let created = object.map(|object| object.header.times[Time::Created as usize]);
    ensure(created == Some(capability.created()), Cause::CapabilityRevoked)
}
