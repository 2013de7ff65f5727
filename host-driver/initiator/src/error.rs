//! Why a call failed.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use osd_protocol::{Cause, Sense, SenseData};

#[cfg(feature = "image")]
use crate::ImageError;

/// The result of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. Each message is complete, so none has a `source`.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The device refused or failed the command; see [`Error::cause`]. A request that takes
    /// several commands is checked beforehand, and gets the sense that one command would get.
    #[error("{0}")]
    Refused(Sense),
    /// As `Refused`, with what a function or its check said.
    #[error("{sense}: {remark}")]
    #[non_exhaustive]
    Function {
        /// Why the command failed.
        sense: Sense,
        /// One line, which the device may have cut short.
        remark: String,
    },
    /// The reply to a signed command is not signed by the device. The command may have run.
    #[error("the reply's signature is wrong: it was altered, or is not from the device")]
    Forged,
    /// What cannot be split does not fit one command. Nothing has changed.
    #[error("{what} of {size} bytes does not fit one command (the limit is {limit})")]
    #[non_exhaustive]
    TooLarge {
        /// The part that is too large.
        what: &'static str,
        /// Its size.
        size: usize,
        /// The most that fits.
        limit: usize,
    },
    /// The command took effect, but the attributes that it got did not fit the reply.
    #[error("the attributes need {needed} bytes, and the reply had room for {room}")]
    #[non_exhaustive]
    AttributesCut {
        /// The size of the whole list.
        needed: usize,
        /// The room that it had.
        room: usize,
    },
    /// No command can express the arguments. Nothing was sent.
    #[error("{0}")]
    Invalid(&'static str),
    /// The caller's reader or visitor failed.
    #[error("{0}")]
    Stream(io::Error),
    /// The device has gone. A command in flight may or may not have run. Open it again.
    #[error("the device is gone: it closed the connection or was removed")]
    Disconnected,
    /// The device is silent. The command may still run. Open the device again.
    #[error("the device did not answer within {0:?}")]
    TimedOut(Duration),
    /// The device's answer breaks the protocol.
    #[error("malformed reply from the device: {0}")]
    BadReply(&'static str),
    /// A SCSI status other than GOOD, with no sense data to explain it.
    #[error("the device answered with SCSI status {0:#04x}")]
    Status(u8),
    /// The transport failed in a way of its own.
    #[error("{0}")]
    Transport(Box<dyn std::error::Error + Send + Sync>),
    /// The path leads to no device.
    #[error("cannot open {}: {reason}", path.display())]
    #[non_exhaustive]
    Open {
        /// The path.
        path: PathBuf,
        /// What is wrong with it.
        reason: io::Error,
    },
    /// An image could not be opened, formatted or closed.
    #[cfg(feature = "image")]
    #[error("{0}")]
    Image(ImageError),
    /// The device does not have the page of limits that every such OSD has.
    #[error("the device is not an OSD of this kind")]
    NotAnOsd,
    /// [`discover`](crate::discover) found nothing.
    #[error("there is no OSD on the SCSI bus")]
    NoDevice,
    /// [`discover`](crate::discover) found these. Name one.
    #[error("there are several OSDs on the SCSI bus: {0:?}")]
    SeveralDevices(Vec<PathBuf>),
}

impl Error {
    /// The device's sense data, if it refused the command.
    pub fn sense(&self) -> Option<&Sense> {
        match self {
            Self::Refused(sense) | Self::Function { sense, .. } => Some(sense),
            _ => None,
        }
    }

    /// The exact reason, if the device refused the command.
    pub fn cause(&self) -> Option<Cause> {
        self.sense().map(|sense| sense.cause)
    }
}

impl From<Sense> for Error {
    fn from(sense: Sense) -> Self {
        Self::Refused(sense)
    }
}

/// Controls, and what breaks a line or turns its direction.
fn steers_a_terminal(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

impl From<SenseData> for Error {
    fn from(data: SenseData) -> Self {
        match data.remark() {
            Some(remark) => {
                Self::Function { sense: *data, remark: remark.replace(steers_a_terminal, "?") }
            }
            None => Self::Refused(*data),
        }
    }
}

impl From<Cause> for Error {
    fn from(cause: Cause) -> Self {
        Self::Refused(cause.into())
    }
}

/// The [`Error`] stays inside, for [`io::Error::downcast`].
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        use io::ErrorKind as Kind;
        let kind = match &error {
            Error::Refused(sense) => match sense.cause {
                Cause::NoSuchPartition | Cause::NoSuchObject => Kind::NotFound,
                Cause::DeviceFull | Cause::HostFull => Kind::StorageFull,
                Cause::QuotaExceeded => Kind::QuotaExceeded,
                Cause::ReadOnly => Kind::ReadOnlyFilesystem,
                Cause::DamagedData | Cause::DamagedMetadata => Kind::InvalidData,
                Cause::RangeOverflow => Kind::InvalidInput,
                Cause::CredentialRequired
                | Cause::BadCredential
                | Cause::MethodTooWeak
                | Cause::CapabilityExpired
                | Cause::CapabilityRevoked
                | Cause::PermissionDenied
                | Cause::OutOfScope
                | Cause::OutOfAllowedRange => Kind::PermissionDenied,
                _ => Kind::Other,
            },
            Error::Invalid(_) | Error::TooLarge { .. } => Kind::InvalidInput,
            Error::Disconnected => Kind::NotConnected,
            Error::TimedOut(_) => Kind::TimedOut,
            _ => Kind::Other,
        };
        Self::new(kind, error)
    }
}

/// Refuses `size` bytes of `what` if they pass `limit`.
pub(crate) fn must_fit(what: &'static str, size: usize, limit: usize) -> Result<()> {
    if size > limit { Err(Error::TooLarge { what, size, limit }) } else { Ok(()) }
}
