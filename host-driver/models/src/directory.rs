//! Directories: a fork whose record number is the hash of a name.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::error::ensure;
use crate::{Error, Fork, Key, Result, Transaction, Version};

/// A name and its value.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    /// The name.
    pub name: Vec<u8>,
    /// What the name stands for.
    pub value: Vec<u8>,
    /// New after each create, update and rename.
    pub version: Version,
}

/// The entries whose names have one hash.
type Bucket = Vec<Entry>;

/// A set of names with values. It needs no creating: an untouched fork is an empty directory.
///
/// Its calls run inside [`transact`](crate::transact), alone or with others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Directory {
    fork: Fork,
    hash_bits: u32,
}

impl Directory {
    /// The most bytes in a name.
    pub const MAX_NAME: usize = 255;
    /// The most bytes in a value.
    pub const MAX_VALUE: usize = 16 << 10;

    /// The directory that `fork` holds.
    pub const fn new(fork: Fork) -> Self {
        Self { fork, hash_bits: u64::BITS }
    }

    /// Uses fewer bits of the hash, so that names collide. All clients must use the same number.
    #[must_use]
    #[doc(hidden)]
    pub fn with_hash_bits(self, bits: u32) -> Self {
        Self { hash_bits: bits.min(u64::BITS), ..self }
    }

    /// Finds a name.
    pub fn lookup(self, transaction: &mut Transaction<'_>, name: &[u8]) -> Result<Option<Entry>> {
        let bucket: Bucket = transaction.get(self.key(name)?)?.unwrap_or_default();
        Ok(bucket.into_iter().find(|entry| entry.name == name))
    }

    /// Adds a name, or fails with [`Error::Exists`].
    pub fn create(
        self,
        transaction: &mut Transaction<'_>,
        name: &[u8],
        value: &[u8],
    ) -> Result<Entry> {
        match self.lookup(transaction, name)? {
            Some(_) => Err(Error::Exists("entry")),
            None => self.set(transaction, name, value),
        }
    }

    /// Gives `entry` a new value, or fails with [`Error::Stale`] if it is no longer as it was read.
    pub fn update(
        self,
        transaction: &mut Transaction<'_>,
        entry: &Entry,
        value: &[u8],
    ) -> Result<Entry> {
        match self.lookup(transaction, &entry.name)? {
            Some(now) if now.version == entry.version => self.set(transaction, &entry.name, value),
            _ => Err(Error::Stale),
        }
    }

    /// Removes a name and returns its entry, or fails with [`Error::NotFound`].
    pub fn remove(self, transaction: &mut Transaction<'_>, name: &[u8]) -> Result<Entry> {
        self.replace(transaction, name, None)?.ok_or(Error::NotFound("entry"))
    }

    /// Moves an entry to `new_name` in `target`, and returns the entry that it replaced there.
    pub fn rename(
        self,
        transaction: &mut Transaction<'_>,
        name: &[u8],
        target: Self,
        new_name: &[u8],
    ) -> Result<Option<Entry>> {
        transaction.fetch([self.key(name)?, target.key(new_name)?])?;
        let Entry { value, .. } = self.remove(transaction, name)?;
        let moved = Entry { name: new_name.into(), value, version: Version::fresh() };
        target.replace(transaction, new_name, Some(moved))
    }

    /// All entries, in the order of their hashes. One that exists throughout is listed once.
    pub fn list(self, transaction: &mut Transaction<'_>) -> Result<Vec<Entry>> {
        let buckets = transaction.list::<Bucket>(self.fork, 0, usize::MAX)?;
        Ok(buckets.into_iter().flat_map(|(_, bucket)| bucket).collect())
    }

    /// Whether there were no entries before the transaction. If so, it commits only if there still
    /// are none.
    pub fn was_empty(self, transaction: &mut Transaction<'_>) -> Result<bool> {
        transaction.was_empty(self.fork)
    }

    fn set(self, transaction: &mut Transaction<'_>, name: &[u8], value: &[u8]) -> Result<Entry> {
        ensure(value.len() <= Self::MAX_VALUE, "a value has at most 16 KiB")?;
        let entry = Entry { name: name.into(), value: value.into(), version: Version::fresh() };
        self.replace(transaction, name, Some(entry.clone()))?;
        Ok(entry)
    }

    fn replace(
        self,
        transaction: &mut Transaction<'_>,
        name: &[u8],
        new: Option<Entry>,
    ) -> Result<Option<Entry>> {
        let key = self.key(name)?;
        let mut bucket: Bucket = transaction.get(key)?.unwrap_or_default();
        let old = bucket.extract_if(.., |entry| entry.name == name).next();
        bucket.extend(new);
        if bucket.is_empty() {
            transaction.delete(key);
        } else {
            transaction.put(key, &bucket);
        }
        Ok(old)
    }

    fn key(self, name: &[u8]) -> Result<Key> {
        ensure((1..=Self::MAX_NAME).contains(&name.len()), "a name has 1 to 255 bytes")?;
        let digest = Sha256::digest(name);
        let hash = u64::from_be_bytes(std::array::from_fn(|index| digest[index]));
        Ok(self.fork.key(hash.unbounded_shr(u64::BITS - self.hash_bits)))
    }
}
