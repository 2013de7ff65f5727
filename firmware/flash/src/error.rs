//! Why a chip cannot be formatted or mounted.

use osd_store::MediumError;

use crate::ChipError;

/// Why a chip cannot be formatted or mounted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MountError {
    /// The chip holds no log: it is blank, or holds something else.
    #[error("the flash chip is not formatted")]
    NotFormatted,
    /// The format version is not one that this release knows.
    #[error("the flash has format version {0}, which needs a newer release")]
    NewerVersion(u32),
    /// The chip was formatted as one of another shape.
    #[error("the flash was formatted with another geometry")]
    OtherGeometry,
    /// The geometry breaks the rule that is given.
    #[error("impossible flash geometry: {0}")]
    Geometry(&'static str),
    /// The lent buffer is shorter than [`Geometry::memory`](crate::Geometry::memory).
    #[error("the translation layer needs {0} bytes of memory")]
    Memory(usize),
    /// Formatting found more bad blocks than there are spares.
    #[error("the flash chip has more than {0} bad blocks")]
    BadBlocks(u32),
    /// A part of the log is beyond repair. [`Flash::salvage`](crate::Flash::salvage) goes without.
    #[error("the log of the flash translation layer is damaged")]
    DamagedLog,
    /// Reading or writing failed.
    #[error(transparent)]
    Medium(MediumError),
}

impl From<MediumError> for MountError {
    fn from(error: MediumError) -> Self {
        if error == MediumError::Damaged { Self::DamagedLog } else { Self::Medium(error) }
    }
}

impl From<ChipError> for MountError {
    fn from(error: ChipError) -> Self {
        Self::Medium(error.into())
    }
}
