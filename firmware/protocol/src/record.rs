//! ASG records: container / object / fork / record, each any 64-bit number.
//!
//! A command works in one container, so the types here name only what lies within it.

use serde::{Deserialize, Serialize};

/// The records `first..=last` of a fork.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Records {
    /// The object.
    pub object: u64,
    /// The fork.
    pub fork: u64,
    /// The first record.
    pub first: u64,
    /// The last record, which is not below the first.
    pub last: u64,
}

/// What a reset returns to its untouched state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Scope {
    /// Every object of the container. A T10 partition stays, without objects and collections.
    Container,
    /// An object. A T10 user object is removed, with its attributes.
    Object(u64),
    /// An object's fork. For fork 0 of a T10 user object, the logical length becomes zero.
    Fork(u64, u64),
    /// A range of records.
    Records(Records),
}

/// What a read or reset demands of the versions in its range. Untouched records have version 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Condition {
    /// Nothing.
    None,
    /// This version is greater than all of them.
    All(u64),
    /// Stops at the first record whose version is not below this one.
    Until(u64),
    /// All of them equal this version.
    Equal(u64),
}

/// The version that a write gives its records, and what it demands of their present ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Versioning {
    /// This version, whatever they are.
    None(u64),
    /// This version, if it is greater than all of them.
    All(u64),
    /// This version, up to the first record whose version is not below it.
    Until(u64),
    /// One more than the highest of them.
    Auto,
    /// `next`, if all of them equal `expected`.
    Equal {
        /// The present version: 0 for records that must be untouched.
        expected: u64,
        /// The new version.
        next: u64,
    },
}

#[doc(hidden)]
impl Versioning {
    /// The condition, and the new version unless it is automatic.
    #[inline]
    pub fn parts(self) -> (Condition, Option<u64>) {
        match self {
            Self::None(version) => (Condition::None, Some(version)),
            Self::All(version) => (Condition::All(version), Some(version)),
            Self::Until(version) => (Condition::Until(version), Some(version)),
            Self::Auto => (Condition::None, None),
            Self::Equal { expected, next } => (Condition::Equal(expected), Some(next)),
        }
    }
}

/// A member of a batch. The parameters of `Records` are one or more of these, back to back, and
/// the data of the writes follows in the same order.
///
/// The operations run in order, each seeing those before it, and all take effect or none does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[doc(hidden)]
pub enum Operation {
    /// Answers with a [`BatchItem::Run`] for each run in the range.
    Read {
        /// The range.
        records: Records,
        /// What must hold.
        condition: Condition,
        /// If the reply fills up, stop with [`Outcome::paused`] instead of failing. At least one
        /// record must fit.
        paged: bool,
    },
    /// Divides `length` bytes of data evenly among the records.
    Write {
        /// The range.
        records: Records,
        /// The new version, and what must hold.
        versioning: Versioning,
        /// The bytes of data for the whole range.
        length: u64,
    },
    /// Returns records to version 0 and no bytes.
    Reset {
        /// The records.
        scope: Scope,
        /// What must hold.
        condition: Condition,
    },
}

/// Neighbouring records of one length and version. The version is never 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Run {
    /// The first record.
    pub first: u64,
    /// The last record.
    pub last: u64,
    /// The bytes in each record.
    pub length: u32,
    /// The version of each record.
    pub version: u64,
}

impl Run {
    /// The number of records, which can be 2^64.
    #[inline]
    pub fn count(&self) -> u128 {
        u128::from(self.last.wrapping_sub(self.first)) + 1
    }

    /// The bytes in all of the records.
    #[inline]
    pub fn bytes(&self) -> u128 {
        self.count() * u128::from(self.length)
    }
}

/// A record within a container.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    /// The object.
    pub object: u64,
    /// The fork.
    pub fork: u64,
    /// The record.
    pub record: u64,
}

/// What an operation did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Outcome {
    /// The records that were written, or that held a version and were read or reset. For a reset
    /// of a fork, object or container: 1 if it held records and now holds none.
    pub count: u128,
    /// The version that a write gave, or the highest that a read saw. 0 for a reset.
    pub version: u64,
    /// The first record left out, if UNTIL stopped the operation.
    pub stopped: Option<Position>,
    /// It was a full reply that stopped it, at `stopped`.
    #[doc(hidden)]
    pub paused: bool,
}

/// An item of the reply to `Records`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[doc(hidden)]
pub enum BatchItem {
    /// A run that was read. Its [bytes](Run::bytes) follow the item.
    Run(Run),
    /// The end of an operation.
    Done(Outcome),
}

impl BatchItem {
    /// The most bytes that an item takes. A batch's allocation needs this much for each operation
    /// and each run, besides the bytes read.
    pub const MAX_SIZE: usize = 56;
}

/// What a probe lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Level {
    /// The containers that hold records.
    Containers,
    /// The container's objects that hold records.
    Objects,
    /// An object's forks that hold records.
    Forks(u64),
    /// The runs of an object's fork.
    Runs(u64, u64),
}

/// The parameters of `Probe`, which lists in ascending order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[doc(hidden)]
pub struct Probe {
    /// What to list.
    pub level: Level,
    /// The lowest ID, or record, to list.
    pub from: u64,
    /// The most entries to return.
    pub limit: u32,
}

/// An item of the reply to `Probe`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[doc(hidden)]
pub enum ProbeItem {
    /// A container, object or fork.
    Entity {
        /// Its number.
        id: u64,
        /// The bytes of the medium that it takes.
        used: u64,
    },
    /// A run of records.
    Run(Run),
    /// The last item: where to go on from, if anything may be left. A page can be empty.
    End(Option<u64>),
}
