//! The error of every command: sense data, which the store's errors turn into.

use osd_protocol::{Cause, ObjectId, Sense};
use osd_store::{Error, MediumError};

#[derive(Clone, Copy, Debug)]
pub struct Refusal(pub Sense);

pub type Result<T> = core::result::Result<T, Refusal>;

impl Refusal {
    /// Names the object, unless one is named already.
    #[inline]
    pub fn about(self, id: ObjectId) -> Self {
        Self(self.0.about(id))
    }
}

impl From<Sense> for Refusal {
    fn from(sense: Sense) -> Self {
        Self(sense)
    }
}

impl From<Cause> for Refusal {
    fn from(cause: Cause) -> Self {
        Self(cause.into())
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::from(match error {
            Error::Full => Cause::DeviceFull,
            Error::DamagedData => Cause::DamagedData,
            Error::DamagedMetadata => Cause::DamagedMetadata,
            Error::RecordLength => Cause::NotByteRecords,
            Error::OutOfRange => Cause::RangeOverflow,
            Error::Stopped(_) => Cause::Busy,
            Error::NeedsRemount => Cause::NeedsRestart,
            Error::Medium(MediumError::NoSpace) => Cause::HostFull,
            Error::Medium(MediumError::ReadOnly) => Cause::ReadOnly,
            _ => Cause::MediumFailed,
        })
    }
}

#[inline]
pub fn ensure(condition: bool, otherwise: impl Into<Refusal>) -> Result<()> {
    if condition { Ok(()) } else { Err(otherwise.into()) }
}

/// A CDB byte holds a value that T10 does not allow.
#[inline]
pub fn invalid_field(byte: u16) -> Sense {
    Sense::new(Cause::InvalidField).at(byte)
}

/// A CDB byte holds a value that T10 allows and this device does not.
#[inline]
pub fn unsupported_option(byte: u16) -> Sense {
    Sense::new(Cause::UnsupportedOption).at(byte)
}
