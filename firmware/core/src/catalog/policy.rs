//! Where keys, security methods, tags and trusted vendors are stored.
//!
//! They lie apart from their objects. Keys and tags belong to an ID and outlive its object, so that
//! no removal or format brings a credential back that they have ended.

use osd_protocol::security::{FIRST_TAG, Key, KeyId, KeyLevel, KeyPair, Method, Scope};
use osd_protocol::{Cause, FIRST_ID, ObjectId};
use osd_store::{Address, ForkId, Region};
use zeroize::Zeroizing;

use super::{Catalog, mark, one_record, realm};
use crate::limits::MAX_VENDORS;
use crate::refusal::Result;

/// The objects of [`realm::POLICY`].
const METHODS: u64 = 0;
const VENDORS: u64 = 1;
const HORIZON: u64 = 2;

#[derive(Clone, Copy)]
pub enum KeySlot {
    Master,
    Below(KeyLevel),
}

#[derive(Clone, Copy)]
pub enum MethodSlot {
    Root,
    /// For the partitions that have none of their own.
    Default,
    Partition(u64),
}

fn address(realm: u8, container: u64, object: u64, record: u64) -> Address {
    Address { fork: ForkId { realm, container, object, space: 1, fork: 0 }, record }
}

impl KeySlot {
    pub fn above(level: KeyLevel) -> Self {
        match level {
            KeyLevel::Root => Self::Master,
            KeyLevel::Partition(_) => Self::Below(KeyLevel::Root),
            KeyLevel::Working(partition, _) => Self::Below(KeyLevel::Partition(partition)),
        }
    }

    /// The key, which comes first, and all keys below it.
    fn region(self) -> Region {
        let at = |partition, record| address(realm::KEYS, partition, 0, record);
        match self {
            Self::Master => Region { first: at(0, 0), ..Region::realm(realm::KEYS) },
            Self::Below(KeyLevel::Root) => Region { first: at(0, 1), ..Region::realm(realm::KEYS) },
            Self::Below(KeyLevel::Partition(partition)) => {
                Region { first: at(partition, 2), ..Region::container(realm::KEYS, partition) }
            }
            Self::Below(KeyLevel::Working(partition, version)) => {
                one_record(at(partition, 3 + u64::from(version)))
            }
        }
    }
}

impl MethodSlot {
    fn address(self) -> Address {
        let (partition, record) = match self {
            Self::Partition(partition @ FIRST_ID..) => (partition, 0),
            Self::Partition(_) => (0, 0),
            Self::Root => (0, 1),
            Self::Default => (0, 2),
        };
        address(realm::POLICY, partition, METHODS, record)
    }
}

fn tag_address(scope: Scope) -> Result<Address> {
    let (ObjectId { partition, object }, record) = match scope {
        Scope::Object(id) | Scope::Collection(id) => (id, 0),
        Scope::Partition(id) | Scope::Container(id) => (ObjectId::partition(id), 1),
        Scope::Root | Scope::Device | Scope::Master => (ObjectId::ROOT, 1),
        Scope::Functions(id) => (ObjectId::partition(id), 2),
        _ => return Err(Cause::MalformedParameters.into()),
    };
    Ok(address(realm::TAGS, partition, object, record))
}

impl Catalog<'_, '_> {
    fn fixed<const N: usize>(&mut self, at: Address) -> Result<Option<[u8; N]>> {
        let mut bytes = [0; N];
        Ok(self.small_record(at, &mut bytes)?.then_some(bytes))
    }

    /// A method or a tag, which most commands on a secured device need.
    fn remembered(&mut self, at: Address) -> Result<Option<[u8; 4]>> {
        if let Some(known) = self.memo.policy(at) {
            return Ok(known);
        }
        let value = self.fixed(at)?;
        self.memo.note_policy(at, value);
        Ok(value)
    }

    fn erase_policy(&mut self, region: Region) -> Result<()> {
        self.memo.forget_policy();
        Ok(self.store.erase(region)?)
    }

    fn put_or_erase(&mut self, at: Address, bytes: Option<&[u8]>) -> Result<()> {
        self.memo.forget_policy();
        match bytes {
            Some(bytes) => self.put(at, bytes),
            None => self.erase_policy(one_record(at)),
        }
    }

    /// Whether the device has a master key.
    pub fn is_keyed(&mut self) -> Result<bool> {
        if self.memo.is_keyed.is_none() {
            let master = one_record(KeySlot::Master.region().first);
            let marked = self.store.marks() & mark::KEYS != 0;
            self.memo.is_keyed = Some(marked && self.store.first_run(master)?.is_some());
        }
        Ok(self.memo.is_keyed == Some(true))
    }

    pub fn key(&mut self, slot: KeySlot) -> Result<Option<(KeyId, KeyPair)>> {
        let mut record = Zeroizing::new([[0; 32]; 3]);
        let found = self.small_record(slot.region().first, &mut record.as_flattened_mut()[..71])?;
        Ok(found.then(|| {
            let [authentication, generation] = [record[0], record[1]].map(Key::new);
            (core::array::from_fn(|index| record[2][index]), KeyPair { authentication, generation })
        }))
    }

    /// Voids the keys below it.
    pub fn set_key(&mut self, slot: KeySlot, id: KeyId, keys: &KeyPair) -> Result<()> {
        let mut record =
            Zeroizing::new([*keys.authentication.expose(), *keys.generation.expose(), [0; 32]]);
        record[2][..id.len()].copy_from_slice(&id);
        self.store.mark(mark::KEYS)?;
        self.erase_policy(slot.region())?;
        if matches!(slot, KeySlot::Master | KeySlot::Below(KeyLevel::Root)) {
            self.forget_tags()?;
        }
        self.put(slot.region().first, &record.as_flattened()[..71])
    }

    /// The method in force, which may be inherited.
    pub fn method(&mut self, slot: MethodSlot) -> Result<Method> {
        match (self.remembered(slot.address())?, slot) {
            (Some([code, ..]), _) => Ok(Method::from_code(code).ok_or(Cause::DamagedMetadata)?),
            (None, MethodSlot::Partition(_)) => self.method(MethodSlot::Default),
            (None, _) => Ok(Method::NoSec),
        }
    }

    pub fn set_method(&mut self, slot: MethodSlot, method: Option<Method>) -> Result<()> {
        let code = method.map(|method| [method as u8]);
        self.put_or_erase(slot.address(), code.as_ref().map(|code| &code[..]))
    }

    /// The strongest method in force anywhere.
    pub fn strongest_method(&mut self) -> Result<Method> {
        let mut strongest = self.method(MethodSlot::Root)?.max(self.method(MethodSlot::Default)?);
        let mut rest = Some(Region::realm(realm::POLICY));
        while let Some(region) = rest
            && let Some(run) = self.store.first_run(region)?
        {
            strongest = strongest.max(self.method(MethodSlot::Partition(run.fork.container))?);
            rest = region.after(Region::container(realm::POLICY, run.fork.container).last);
        }
        Ok(strongest)
    }

    /// Drops the methods of the partitions `first..=last`.
    pub fn forget_methods(&mut self, first: u64, last: u64) -> Result<()> {
        if self.store.marks() & mark::KEYS != 0 {
            let [first, last] = [first, last].map(|id| Region::container(realm::POLICY, id));
            self.erase_policy(Region { first: first.first, last: last.last })?;
        }
        Ok(())
    }

    /// For when no credential is left that a tag could hold back.
    pub fn forget_tags(&mut self) -> Result<()> {
        self.erase_policy(Region::realm(realm::TAGS))
    }

    pub fn forget_keys(&mut self) -> Result<()> {
        self.store.intend(osd_store::Intent::Remove);
        self.forget_methods(FIRST_ID, u64::MAX)?;
        for object in [METHODS, HORIZON] {
            self.erase_policy(Region::fork(address(realm::POLICY, 0, object, 0).fork))?;
        }
        self.erase_policy(KeySlot::Master.region())?;
        self.forget_tags()
    }

    pub fn tag(&mut self, scope: Scope) -> Result<u32> {
        Ok(self.remembered(tag_address(scope)?)?.map_or(FIRST_TAG, u32::from_le_bytes))
    }

    pub fn set_tag(&mut self, scope: Scope, tag: u32) -> Result<()> {
        let bytes = tag.to_le_bytes();
        self.put_or_erase(tag_address(scope)?, (tag != FIRST_TAG).then_some(&bytes))
    }

    pub fn vendor(&mut self, number: u32) -> Result<Option<[u8; 32]>> {
        self.fixed(address(realm::POLICY, 0, VENDORS, number.into()))
    }

    pub fn set_vendor(&mut self, number: u32, key: Option<&[u8]>) -> Result<()> {
        self.watches().disturb(|_| true);
        self.put_or_erase(address(realm::POLICY, 0, VENDORS, number.into()), key)
    }

    pub fn trusts(&mut self, signer: [u8; 32]) -> Result<bool> {
        for number in 1..=MAX_VENDORS {
            if self.vendor(number)? == Some(signer) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn nonce_horizon(&mut self) -> Result<u64> {
        Ok(self.fixed(address(realm::POLICY, 0, HORIZON, 0))?.map_or(0, u64::from_le_bytes))
    }

    pub fn set_nonce_horizon(&mut self, horizon: u64) -> Result<()> {
        self.put(address(realm::POLICY, 0, HORIZON, 0), &horizon.to_le_bytes())
    }
}
