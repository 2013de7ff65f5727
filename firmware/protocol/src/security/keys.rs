//! The hierarchy of keys, and the commands that set them.

use core::fmt;

use hmac::{Hmac, Mac};
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use subtle::ConstantTimeEq;
use x25519_dalek::{PublicKey, StaticSecret};
use zerocopy::IntoBytes;
use zeroize::Zeroize;

use super::{Capability, SystemId};
use crate::cdb::{Action, COMMAND_FLAGS, Cdb};
use crate::{Cause, ObjectId, Sense};

/// The size of the public value that each side sends in the first step of SET MASTER KEY.
pub const EXCHANGE_LENGTH: usize = 32;

/// The manager's name for a key. It is no secret.
pub type KeyId = [u8; 7];

/// A secret. It is compared in constant time, never printed, and wiped when dropped.
#[derive(Clone)]
pub struct Key([u8; 32]);

impl Key {
    /// A key of these bytes.
    pub fn new(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// The bytes, for storing them.
    pub fn expose(&self) -> &[u8; 32] {
        &self.0
    }

    /// HMAC-SHA-256 of the parts, one after another.
    #[doc(hidden)]
    pub fn sign(&self, parts: &[&[u8]]) -> [u8; 32] {
        let mut mac = Hmac::<Sha256>::new_from_slice(&self.0).expect("HMAC takes any key");
        parts.iter().for_each(|part| mac.update(part));
        mac.finalize().into_bytes().into()
    }

    /// The key that a client signs with, if this one vouches for its capability.
    pub fn for_capability(&self, capability: &Capability, system: &SystemId) -> Self {
        Self(self.sign(&[capability.as_bytes(), system]))
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

impl Eq for Key {}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

impl Drop for Key {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

/// One level of the hierarchy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyPair {
    /// Vouches for capabilities.
    pub authentication: Key,
    /// Derives the keys of the level below.
    pub generation: Key,
}

impl KeyPair {
    /// The keys that SET KEY makes one level down.
    pub fn derive(&self, seed: &[u8; 20]) -> Self {
        let mut flipped = *seed;
        flipped[19] ^= 1;
        Self {
            authentication: Key(self.generation.sign(&[&flipped])),
            generation: Key(self.generation.sign(&[seed])),
        }
    }
}

/// A key below the master key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum KeyLevel {
    /// The root key.
    Root,
    /// A partition's key.
    Partition(u64),
    /// One of a partition's working keys, 0 to 15.
    Working(u64, u8),
}

/// What SET KEY says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyRequest {
    /// Which key to replace. That voids all keys below it.
    pub level: KeyLevel,
    /// The name of the new key.
    pub id: KeyId,
    /// What the new key is derived from. It is no secret.
    pub seed: [u8; 20],
}

/// Bytes 24 to 31 of both key commands.
fn version_and_id(version: u8, id: KeyId) -> u64 {
    id.iter().fold(version.into(), |word, byte| word << 8 | u64::from(*byte))
}

#[doc(hidden)]
impl KeyRequest {
    /// The command.
    pub fn encode(&self) -> Cdb {
        let (code, partition, version) = match self.level {
            KeyLevel::Root => (1, 0, 0),
            KeyLevel::Partition(partition) => (2, partition, 0),
            KeyLevel::Working(partition, version) => (3, partition, version),
        };
        let id = ObjectId::new(partition, version_and_id(version, self.id));
        let mut cdb = Cdb::new(Action::SetKey, id);
        cdb.flags |= code;
        cdb.as_mut_bytes()[32..52].copy_from_slice(&self.seed);
        cdb
    }

    /// Reads the command.
    pub fn decode(cdb: &Cdb) -> Result<Self, Sense> {
        let ObjectId { partition, object } = cdb.id();
        let [version, id @ ..] = object.to_be_bytes();
        let level = match (cdb.flags & COMMAND_FLAGS, partition, version) {
            (1, 0, _) => KeyLevel::Root,
            (2, ..) => KeyLevel::Partition(partition),
            (3, _, 0..16) => KeyLevel::Working(partition, version),
            (1, ..) => return Err(Sense::new(Cause::InvalidField).at(16)),
            (3, ..) => return Err(Sense::new(Cause::InvalidField).at(24)),
            _ => return Err(Sense::new(Cause::InvalidField).at(11)),
        };
        Ok(Self { level, id, seed: core::array::from_fn(|index| cdb.bytes()[32 + index]) })
    }
}

/// What SET MASTER KEY says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MasterStep {
    /// Data-out and data-in each hold the public value of an [`Exchange`].
    Exchange,
    /// Signed with the agreed key, this makes it the master key and voids all others.
    Commit(KeyId),
}

impl MasterStep {
    /// The parameter length and the allocation length, which share a field.
    const LENGTHS: u64 = (EXCHANGE_LENGTH as u64) << 32 | EXCHANGE_LENGTH as u64;

    /// The command.
    pub fn encode(self) -> Cdb {
        let (step, id, lengths) = match self {
            Self::Exchange => (0, KeyId::default(), Self::LENGTHS),
            Self::Commit(id) => (1, id, 0),
        };
        let mut cdb = Cdb::new(Action::SetMasterKey, ObjectId::new(0, version_and_id(0, id)));
        cdb.flags |= step;
        cdb.set_length(lengths);
        cdb
    }

    /// Reads the command.
    pub fn decode(cdb: &Cdb) -> Result<Self, Sense> {
        let [_, id @ ..] = cdb.id().object.to_be_bytes();
        let (sent, room) = (cdb.length() >> 32, cdb.length() as u32 as usize);
        match cdb.flags & COMMAND_FLAGS {
            0 if sent == EXCHANGE_LENGTH as u64 && room >= EXCHANGE_LENGTH => Ok(Self::Exchange),
            0 => Err(Sense::new(Cause::InvalidField).at(32)),
            1 => Ok(Self::Commit(id)),
            _ => Err(Sense::new(Cause::InvalidField).at(11)),
        }
    }
}

/// One side of the X25519 exchange that makes a master key.
pub struct Exchange(StaticSecret);

impl Exchange {
    /// `random` must be unpredictable.
    pub fn new(random: &Key) -> Self {
        Self(random.0.into())
    }

    /// What to send to the other side.
    pub fn public(&self) -> [u8; EXCHANGE_LENGTH] {
        PublicKey::from(&self.0).to_bytes()
    }

    /// The new master key, unless `other` is one of the values that make it guessable. The `old`
    /// one goes into it, so that someone in the middle who lacks that learns nothing.
    pub fn agree(self, other: [u8; EXCHANGE_LENGTH], old: Option<&KeyPair>) -> Option<KeyPair> {
        let (own, shared) = (self.public(), self.0.diffie_hellman(&other.into()));
        let parent = old.map_or(Key([0; 32]), |old| old.generation.clone());
        let derive = |purpose: &[u8]| {
            Key(parent.sign(&[purpose, shared.as_bytes(), &own.min(other), &own.max(other)]))
        };
        shared.was_contributory().then(|| KeyPair {
            authentication: derive(b"authentication"),
            generation: derive(b"generation"),
        })
    }
}
