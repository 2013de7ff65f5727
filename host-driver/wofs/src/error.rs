//! Why a call failed.

use std::io;

use osd_initiator::Cause;

/// The result of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. Only after [`Error::Device`] can it have taken effect all the same.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The directory has no such name.
    #[error("no such file or directory")]
    NotFound,
    /// The directory has that name.
    #[error("the name exists already")]
    Exists,
    /// The directory has entries.
    #[error("the directory is not empty")]
    NotEmpty,
    /// The call needs a directory.
    #[error("not a directory")]
    NotADirectory,
    /// The call cannot take a directory.
    #[error("it is a directory")]
    IsADirectory,
    /// The inode has been removed.
    #[error("the file has been removed")]
    Stale,
    /// A name has more than 255 bytes, or a link's target more than 4095.
    #[error("the name is too long")]
    NameTooLong,
    /// The arguments make no sense.
    #[error("{0}")]
    Invalid(&'static str),
    /// A file or a change would pass its limit.
    #[error("{0}")]
    TooLarge(&'static str),
    /// No device has room.
    #[error("no space is left on the devices")]
    Full,
    /// Other clients were in the way for longer than the caller would wait.
    #[error("another client holds that part of the file")]
    Busy,
    /// The lease ran out, or the first device was cut off, before the change was made. Try again.
    #[error("the lock was lost before the change was made")]
    LeaseLost,
    /// If the first device lost power, it lost changes that this sync was to save.
    #[error("the first device was cut off before earlier changes were synced")]
    Unsynced,
    /// These are not the devices of one file system, in their order.
    #[error("{0}")]
    WrongDevices(String),
    /// The file system has a format version that this release does not know.
    #[error("the file system has format version {0}, which needs a newer release")]
    NewerVersion(u32),
    /// What is stored contradicts itself.
    #[error("the file system is damaged: {0}")]
    Damaged(String),
    /// The caller's reader failed.
    #[error("cannot read the data: {0}")]
    Reader(io::Error),
    /// A device refused a command, or could not be reached.
    #[error("{name}: {error}")]
    #[non_exhaustive]
    Device {
        /// The name that the device was given.
        name: String,
        /// What went wrong.
        error: osd_initiator::Error,
    },
}

impl Error {
    /// The number that a system call would fail with.
    pub fn errno(&self) -> i32 {
        match self {
            Self::NotFound => libc::ENOENT,
            Self::Exists => libc::EEXIST,
            Self::NotEmpty => libc::ENOTEMPTY,
            Self::NotADirectory => libc::ENOTDIR,
            Self::IsADirectory => libc::EISDIR,
            Self::Stale => libc::ESTALE,
            Self::NameTooLong => libc::ENAMETOOLONG,
            Self::Invalid(_) => libc::EINVAL,
            Self::TooLarge(_) => libc::EFBIG,
            Self::Full => libc::ENOSPC,
            Self::Busy => libc::EBUSY,
            Self::Device { error, .. } if error.cause() == Some(Cause::ReadOnly) => libc::EROFS,
            _ => libc::EIO,
        }
    }
}

/// The device's name is added by whoever lent the connection.
impl From<osd_initiator::Error> for Error {
    fn from(error: osd_initiator::Error) -> Self {
        match error.cause() {
            Some(Cause::DeviceFull | Cause::QuotaExceeded) => Self::Full,
            _ => Self::Device { name: String::new(), error },
        }
    }
}

#[doc(hidden)]
impl From<osd_models::Error> for Error {
    fn from(error: osd_models::Error) -> Self {
        use osd_models::Error as Model;
        match error {
            Model::NotFound(_) => Self::NotFound,
            Model::Exists(_) => Self::Exists,
            Model::Invalid(reason) => Self::Invalid(reason),
            Model::Contended => Self::Busy,
            Model::NewerVersion(version) => Self::NewerVersion(version),
            Model::Device(error) => error.into(),
            other => Self::Damaged(other.to_string()),
        }
    }
}

pub(crate) fn ensure(condition: bool, otherwise: Error) -> Result<()> {
    if condition { Ok(()) } else { Err(otherwise) }
}
