//! Why a command failed, and where.

use core::fmt;

use crate::attribute::AttributeId;
use crate::security::{Method, Permissions};
use crate::{Cause, ObjectId};

/// The SCSI status of a command that has no sense data.
pub const GOOD: u8 = 0;
/// The SCSI status of a command that has some.
pub const CHECK_CONDITION: u8 = 2;

/// What a failed command had done. Commands are atomic, so it is all or nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Progress {
    /// Nothing has changed.
    None,
    /// The command and its attribute changes took effect.
    Complete,
}

/// The reason for a CHECK CONDITION status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sense {
    /// The exact cause.
    pub cause: Cause,
    /// T10's sense key, additional sense code and qualifier.
    pub code: [u8; 3],
    /// The byte of the CDB that is at fault.
    pub field: Option<u16>,
    /// The object concerned.
    pub object: Option<ObjectId>,
    /// The attribute concerned.
    pub attribute: Option<AttributeId>,
    /// The limit that was passed, the bytes moved by a short read, the index of a conflicting
    /// operation in its batch, the permissions or the method that were lacking, the clock that a
    /// nonce missed, or the object ID of the function that failed.
    pub detail: u64,
    /// Whether the command took effect.
    pub progress: Progress,
}

impl Sense {
    /// Sense with the standard code and field pointer of `cause`.
    #[inline]
    pub fn new(cause: Cause) -> Self {
        Self {
            cause,
            code: cause.code(),
            field: cause.field(),
            object: None,
            attribute: None,
            detail: 0,
            progress: Progress::None,
        }
    }

    /// Points at a byte of the CDB.
    #[inline]
    pub fn at(self, field: u16) -> Self {
        Self { field: Some(field), ..self }
    }

    /// Sets [`Self::detail`].
    #[inline]
    pub fn with_detail(self, detail: u64) -> Self {
        Self { detail, ..self }
    }

    /// Names the object, unless one is named already.
    #[inline]
    pub fn about(self, object: ObjectId) -> Self {
        Self { object: self.object.or(Some(object)), ..self }
    }

    /// Names the attribute.
    pub fn about_attribute(self, attribute: AttributeId) -> Self {
        Self { attribute: Some(attribute), ..self }
    }
}

impl From<Cause> for Sense {
    #[inline]
    fn from(cause: Cause) -> Self {
        Self::new(cause)
    }
}

impl fmt::Display for Sense {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(object) = self.object.filter(|object| *object != ObjectId::ROOT) {
            write!(f, "{object}: ")?;
        }
        if let Some(attribute) = self.attribute {
            write!(f, "attribute {attribute}: ")?;
        }
        write!(f, "{}", self.cause)?;
        let [key, code, qualifier] = self.code;
        match (self.cause, self.field) {
            (Cause::Other, _) => write!(f, " (sense {key:X}h {code:02X}/{qualifier:02X})"),
            (Cause::InvalidField | Cause::UnsupportedOption, Some(field)) => {
                write!(f, " (CDB byte {field})")
            }
            (Cause::PermissionDenied, _) => {
                let missing = Permissions::from_bits_truncate(self.detail as u16);
                f.write_str(" ")?;
                bitflags::parser::to_writer(&missing, f)
            }
            (Cause::FunctionFailed, _) if self.detail != 0 => write!(f, " ({:#x})", self.detail),
            (Cause::InvalidAttributeValue, _) if self.detail != 0 => {
                write!(f, " (the limit is {} bytes)", self.detail)
            }
            (Cause::NotSettable, _) if self.detail != 0 => {
                write!(f, " (the limit is {} vendors)", self.detail)
            }
            (Cause::MethodTooWeak, _) => match Method::from_code(self.detail as u8) {
                Some(method) => write!(f, " (it takes {method:?})"),
                None => Ok(()),
            },
            (cause, _) if cause.states_limit() => write!(f, " (the limit is {})", self.detail),
            _ => Ok(()),
        }
    }
}

impl core::error::Error for Sense {}
