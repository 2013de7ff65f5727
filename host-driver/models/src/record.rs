//! Addresses, versions and the encoding of records.

use std::hash::{BuildHasher, RandomState};

use osd_initiator::protocol::record::{Records, Run};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// Names one state of an entry or row.
///
/// Versions are drawn at random. A counter would start again when a record is reset, or go back
/// when a device loses power, and an old version would then match a new state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Version(pub(crate) u64);

impl Version {
    pub(crate) fn fresh() -> Self {
        Self(RandomState::new().hash_one(std::process::id()).max(1))
    }
}

/// A fork of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fork {
    /// The object.
    pub object: u64,
    /// The fork.
    pub fork: u64,
}

impl Fork {
    /// One of its records.
    pub const fn key(self, record: u64) -> Key {
        Key { fork: self, record }
    }

    pub(crate) fn records(self, first: u64, last: u64) -> Records {
        Records { object: self.object, fork: self.fork, first, last }
    }

    pub(crate) fn all(self) -> Records {
        self.records(0, u64::MAX)
    }
}

/// The address of a record within a container.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub(crate) fork: Fork,
    pub(crate) record: u64,
}

impl Key {
    pub(crate) fn records(self) -> Records {
        self.fork.records(self.record, self.record)
    }

    pub(crate) fn decode<T: DeserializeOwned>(self, bytes: &[u8]) -> Result<T> {
        postcard::from_bytes(bytes).map_err(|_| self.malformed())
    }

    pub(crate) fn malformed(self) -> Error {
        let Self { fork: Fork { object, fork }, record } = self;
        Error::Malformed { object, fork, record }
    }
}

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_allocvec(value).expect("records hold plain data")
}

/// The number and the bytes of each record in a run.
pub(crate) fn split(run: Run, bytes: &[u8]) -> impl Iterator<Item = (u64, &[u8])> {
    let length = run.length as usize;
    let records = (run.first..=run.last).enumerate();
    records.map(move |(index, record)| (record, &bytes[index * length..][..length]))
}

pub(crate) fn decode_run<T: DeserializeOwned>(
    fork: Fork,
    run: Run,
    bytes: &[u8],
    into: &mut Vec<(u64, T)>,
) -> Result<()> {
    // One short reply can stand for 2^64 empty records.
    if run.length == 0 {
        return Err(fork.key(run.first).malformed());
    }
    for (record, bytes) in split(run, bytes) {
        into.push((record, fork.key(record).decode(bytes)?));
    }
    Ok(())
}
