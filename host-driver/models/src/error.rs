//! Why a call failed.

use crate::Fault;

/// The result of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. Only after [`Error::Device`] can it have taken effect all the same.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The entry, table, column or checkpoint is not there.
    #[error("no such {0}")]
    NotFound(&'static str),
    /// What was to be created is there.
    #[error("the {0} exists already")]
    Exists(&'static str),
    /// It was changed or removed after it was read. Read it again.
    #[error("it has changed since it was read")]
    Stale,
    /// A checkpoint lacks this rank's data.
    #[error("rank {0} has not finished writing")]
    Incomplete(u32),
    /// The arguments make no sense, or pass a limit.
    #[error("{0}")]
    Invalid(&'static str),
    /// These are not the devices of one set, in their order.
    #[error("{}", Fault::describe(.0, |position| format!("device {}", position + 1)))]
    WrongDevices(Vec<Fault>),
    /// The table or the set of checkpoints has a format version that this release does not know.
    #[error("the devices have format version {0} of this model, which needs a newer release")]
    NewerVersion(u32),
    /// A transaction lost to other clients every time.
    #[error("other clients kept changing the same records")]
    Contended,
    /// A record does not hold what the model writes there.
    #[error("record {record:#x} of object {object:#x}, fork {fork:#x}, is malformed")]
    #[non_exhaustive]
    Malformed {
        /// The object.
        object: u64,
        /// The fork.
        fork: u64,
        /// The record.
        record: u64,
    },
    /// A device refused a command, or could not be reached.
    #[error(transparent)]
    Device(#[from] osd_initiator::Error),
}

pub(crate) fn ensure(condition: bool, otherwise: &'static str) -> Result<()> {
    if condition { Ok(()) } else { Err(Error::Invalid(otherwise)) }
}
