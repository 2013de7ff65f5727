//! Why an image cannot be opened, made or closed.

use std::io;
use std::path::{Path, PathBuf};

use osd_protocol::Sense;
use osd_store::MountError;

use crate::MediaKind;

/// A failure, with the path that it concerns.
#[derive(Debug, thiserror::Error)]
#[error("{}: {reason}", path.display())]
pub struct Error {
    path: PathBuf,
    reason: Reason,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Reason {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("not a regular file or block device")]
    WrongFileType,
    #[error("the image is in use by another program")]
    InUse,
    #[error("it holds something other than an OSD image")]
    Foreign,
    #[error("a new image needs a size")]
    NoSize,
    #[error("the block device has only {0} bytes")]
    DeviceTooSmall(u64),
    #[error("cannot allocate {0} bytes of store memory")]
    Memory(usize),
    #[error("{0}; `osdctl check --salvage` keeps everything from before the damage")]
    Journal(MountError),
    #[error(transparent)]
    Mount(MountError),
    #[error("{0}")]
    Media(&'static str),
    #[error("the image holds {found}, not {wanted}")]
    OtherKind { found: MediaKind, wanted: MediaKind },
    #[error("the image's {name} is {found} bytes")]
    OtherShape { name: &'static str, found: u32 },
    #[error("{0}; `osdctl check --salvage` keeps what can still be read")]
    Log(osd_flash::MountError),
    #[error(transparent)]
    Flash(osd_flash::MountError),
    #[error("faults are for flash, and the image holds a block medium")]
    NoChip,
    #[error("the {what} are numbered from 0 to {last}")]
    BeyondChip { what: &'static str, last: u64 },
    #[error(transparent)]
    Device(#[from] Sense),
}

impl From<MountError> for Reason {
    fn from(error: MountError) -> Self {
        match error {
            MountError::DamagedJournal => Self::Journal(error),
            _ => Self::Mount(error),
        }
    }
}

impl From<osd_flash::MountError> for Reason {
    fn from(error: osd_flash::MountError) -> Self {
        match error {
            osd_flash::MountError::DamagedLog => Self::Log(error),
            _ => Self::Flash(error),
        }
    }
}

impl Reason {
    pub(crate) fn at(self, path: &Path) -> Error {
        Error { path: path.to_owned(), reason: self }
    }
}

impl Error {
    /// Whether formatting was refused only because it was not forced.
    pub fn is_foreign(&self) -> bool {
        matches!(self.reason, Reason::Foreign)
    }
}
