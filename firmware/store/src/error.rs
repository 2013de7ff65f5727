//! What can go wrong.

use crate::MediumError;
use crate::geometry::{MIN_MEDIUM, MIN_MEMORY};

/// Why an operation on a mounted store failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// There is no room. Removing something makes some.
    #[error("the store is full")]
    Full,
    /// A data block fails its checksum. Overwriting or removing it cures that.
    #[error("damaged data")]
    DamagedData,
    /// A node fails its checksum or makes no sense.
    #[error("damaged metadata")]
    DamagedMetadata,
    /// A read met records of another length than it asked for.
    #[error("the records have another length")]
    RecordLength,
    /// A range, length or capacity is impossible.
    #[error("out of range")]
    OutOfRange,
    /// A flush failed, so what is durable is unknown. Reads go on; changes need a new mount.
    #[error("a flush failed earlier; the store takes no changes until it is mounted again")]
    NeedsRemount,
    /// The medium failed.
    #[error(transparent)]
    Medium(#[from] MediumError),
    /// No failure: the operation can be repeated once the need is met. An open transaction must be
    /// aborted first, unless the operation only read.
    #[doc(hidden)]
    #[error("the operation has to wait")]
    Stopped(Need),
}

/// What an operation stops for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// The medium would have to wait for [some bytes](crate::Store::wanted).
    Fetch,
    /// It would change the store, but sees only a [view](crate::View).
    Writer,
    /// So much is unflushed that recovery would take long.
    Flush,
    /// Only a checkpoint makes room for the transaction, or can commit it.
    Checkpoint,
    /// Some removed data was freed to make room, and more has to be.
    Room,
    /// The transaction changes more pages than memory can undo.
    Undo,
}

impl From<Need> for Error {
    fn from(need: Need) -> Self {
        Self::Stopped(need)
    }
}

/// Why a medium cannot be formatted or mounted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MountError {
    /// Nothing on the medium looks like a store.
    #[error("not an OSD image")]
    NotAnImage,
    /// The format version is not one that this release knows.
    #[error("the image has format version {0}, which needs a newer release")]
    NewerVersion(u32),
    /// The image uses features that this release does not know.
    #[error("the image uses features ({0:#x}) that need a newer release")]
    NewerFeatures(u32),
    /// The medium is shorter than it was when it was formatted.
    #[error("the image is truncated: it has {actual} of its {expected} bytes")]
    Truncated {
        /// The size at formatting.
        expected: u64,
        /// The size now.
        actual: u64,
    },
    /// Neither copy of the superblock is usable.
    #[error("both superblocks of the image are damaged")]
    DamagedSuperblock,
    /// Commands that were flushed cannot be replayed. [`Store::salvage`](crate::Store::salvage)
    /// gives up those from the damage on.
    #[error("the image's journal is damaged, or metadata that it needs")]
    DamagedJournal,
    /// The medium is too small or large, or the block size is not 1, 2 or 4 KiB.
    #[error("the size must be between {} MiB and 1 EiB, in blocks of 1, 2 or 4 KiB", MIN_MEDIUM >> 20)]
    Geometry,
    /// The lent buffer is too small.
    #[error("the store needs at least {} KiB of memory", MIN_MEMORY >> 10)]
    Memory,
    /// Reading or writing failed.
    #[error(transparent)]
    Store(#[from] Error),
}

impl From<MediumError> for MountError {
    fn from(error: MediumError) -> Self {
        Self::Store(error.into())
    }
}

pub(crate) type Result<T, E = Error> = core::result::Result<T, E>;

/// Turns the medium's report of damage into `damage`.
pub(crate) fn or_damage<T>(read: Result<T>, damage: Error) -> Result<T> {
    read.map_err(|error| if error == Error::Medium(MediumError::Damaged) { damage } else { error })
}

/// Holds for all metadata that the store wrote itself.
#[inline]
pub(crate) fn sound(condition: bool) -> Result<()> {
    if condition { Ok(()) } else { Err(Error::DamagedMetadata) }
}
