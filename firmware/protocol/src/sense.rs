//! Sense data in descriptor format.

use core::fmt;

use crate::attribute::AttributeId;
use crate::{Cause, ObjectId};

const DESCRIPTOR_FORMAT: u8 = 0x72;
const COMMAND_SPECIFIC: u8 = 0x01;
const FIELD_POINTER: u8 = 0x02;
const OSD_OBJECT: u8 = 0x06;
const OSD_ATTRIBUTE: u8 = 0x08;
const VENDOR_CAUSE: u8 = 0x80;
const FIELD_VALID_IN_CDB: u8 = 0xc0;
const ALL_FUNCTIONS: u32 = 0xb010_3030;
const VALIDATION: u32 = 0x8000_0000;

/// What a failed command had done. Commands are atomic, so it is all or nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
    /// The limit that was passed, the bytes moved by a short read, or for a version conflict the
    /// index of the operation in its batch.
    pub detail: u64,
    /// Whether the command took effect.
    pub progress: Progress,
}

impl Sense {
    /// Sense with the standard code and field pointer of `cause`.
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
    pub fn at(self, field: u16) -> Self {
        Self { field: Some(field), ..self }
    }

    /// Sets [`Self::detail`].
    pub fn with_detail(self, detail: u64) -> Self {
        Self { detail, ..self }
    }

    /// Names the object, unless one is named already.
    pub fn about(self, object: ObjectId) -> Self {
        Self { object: self.object.or(Some(object)), ..self }
    }

    /// Names the attribute.
    pub fn about_attribute(self, attribute: AttributeId) -> Self {
        Self { attribute: Some(attribute), ..self }
    }

    /// The bytes on the wire, which always fit virtio-scsi's sense buffer.
    pub fn encode(&self) -> heapless::Vec<u8, 96> {
        let [key, code, qualifier] = self.code;
        let mut bytes = heapless::Vec::new();
        bytes.extend([DESCRIPTOR_FORMAT, key, code, qualifier, 0, 0, 0, 0]);
        let mut descriptor = |kind: u8, parts: &[&[u8]]| {
            let length: usize = parts.iter().map(|part| part.len()).sum();
            bytes.extend([kind, length as u8]);
            bytes.extend(parts.iter().copied().flatten().copied());
        };
        let detail = self.detail.to_be_bytes();
        if let Some(id) = self.object {
            let (not_started, completed) = match self.progress {
                Progress::None => (ALL_FUNCTIONS & !VALIDATION, 0),
                Progress::Complete => (0, ALL_FUNCTIONS),
            };
            let (partition, object) = (id.partition.to_be_bytes(), id.object.to_be_bytes());
            let functions = [not_started.to_be_bytes(), completed.to_be_bytes()];
            descriptor(OSD_OBJECT, &[&[0; 6], functions.as_flattened(), &partition, &object]);
        }
        if self.cause == Cause::ReadPastEnd {
            descriptor(COMMAND_SPECIFIC, &[&[0; 2], &detail]);
        }
        if let Some(field) = self.field {
            descriptor(FIELD_POINTER, &[&[0, 0, FIELD_VALID_IN_CDB], &field.to_be_bytes(), &[0]]);
        }
        if let Some(attribute) = self.attribute {
            descriptor(OSD_ATTRIBUTE, &[&[0; 6], &attribute.to_bytes()]);
        }
        descriptor(VENDOR_CAUSE, &[&(self.cause as u16).to_be_bytes(), &detail]);
        bytes[7] = bytes.len() as u8 - 8;
        bytes
    }

    /// Reads sense data of either format. Another device's sense has the cause [`Cause::Other`].
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut sense = Self::new(Cause::Other);
        let (header, rest) = bytes.split_first_chunk::<8>()?;
        match header[0] & 0x7e {
            0x70 => {
                sense.code = [header[2] & 0xf, *bytes.get(12)?, *bytes.get(13)?];
                return Some(sense);
            }
            DESCRIPTOR_FORMAT => sense.code = [header[1] & 0xf, header[2], header[3]],
            _ => return None,
        }
        let mut rest = &rest[..rest.len().min(header[7].into())];
        while let [kind, length, tail @ ..] = rest
            && let Some((body, tail)) = tail.split_at_checked((*length).into())
        {
            sense.read_descriptor(*kind, body);
            rest = tail;
        }
        Some(sense)
    }

    fn read_descriptor(&mut self, kind: u8, body: &[u8]) -> Option<()> {
        fn field<const N: usize>(body: &[u8], at: usize) -> Option<[u8; N]> {
            body.get(at..)?.first_chunk().copied()
        }
        let number = |at| field(body, at).map(u64::from_be_bytes);
        match kind {
            OSD_OBJECT => {
                self.object = Some(ObjectId::new(number(14)?, number(22)?));
                if field(body, 10)? == ALL_FUNCTIONS.to_be_bytes() {
                    self.progress = Progress::Complete;
                }
            }
            FIELD_POINTER if body.get(2)? & FIELD_VALID_IN_CDB == FIELD_VALID_IN_CDB => {
                self.field = field(body, 3).map(u16::from_be_bytes);
            }
            OSD_ATTRIBUTE => self.attribute = field(body, 6).map(AttributeId::from_bytes),
            VENDOR_CAUSE => {
                self.cause = Cause::from_number(u16::from_be_bytes(field(body, 0)?));
                self.detail = number(2)?;
            }
            _ => {}
        }
        Some(())
    }
}

impl From<Cause> for Sense {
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
            (cause, _) if cause.states_limit() => write!(f, " (the limit is {})", self.detail),
            _ => Ok(()),
        }
    }
}

impl core::error::Error for Sense {}
