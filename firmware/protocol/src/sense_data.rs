//! Sense data as it is on the wire, in descriptor format.

use core::fmt;
use core::ops::Deref;

use crate::attribute::AttributeId;
use crate::security::Signer;
use crate::{Cause, ObjectId, Progress, Sense};

/// What virtio-scsi's sense buffer holds.
const CAPACITY: usize = 96;
const HEADER: usize = 8;
const DESCRIPTOR_FORMAT: u8 = 0x72;
const COMMAND_SPECIFIC: u8 = 0x01;
const FIELD_POINTER: u8 = 0x02;
const OSD_OBJECT: u8 = 0x06;
const OSD_INTEGRITY: u8 = 0x07;
const OSD_ATTRIBUTE: u8 = 0x08;
const VENDOR_CAUSE: u8 = 0x80;
const VENDOR_REMARK: u8 = 0x81;
const FIELD_VALID_IN_CDB: u8 = 0xc0;
const ALL_FUNCTIONS: u32 = 0xb010_3030;
const VALIDATION: u32 = 0x8000_0000;

/// A [`Sense`], which it dereferences to, and its bytes. They may add a remark and a signature.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct SenseData {
    sense: Sense,
    length: u8,
    bytes: [u8; CAPACITY],
}

impl SenseData {
    /// Encodes `sense`. Descriptors come in order of worth, and those that find no room are left
    /// out; the `remark` is cut short.
    #[doc(hidden)]
    pub fn new(sense: Sense, remark: &str, signer: Option<&Signer>) -> Self {
        let mut data = Self { sense, length: HEADER as u8, bytes: [0; CAPACITY] };
        data.bytes[0] = DESCRIPTOR_FORMAT;
        data.bytes[1..4].copy_from_slice(&sense.code);
        let detail = sense.detail.to_be_bytes();
        data.put(VENDOR_CAUSE, &[&(sense.cause as u16).to_be_bytes(), &detail]);
        let integrity = usize::from(data.length) + 2;
        if signer.is_some() {
            data.put(OSD_INTEGRITY, &[&[0; 32]]);
        }
        if sense.cause.is_recovered() || sense.cause == Cause::NonceOutOfRange {
            data.put(COMMAND_SPECIFIC, &[&[0; 2], &detail]);
        }
        if !remark.is_empty() {
            let room = data.room().saturating_sub(2);
            data.put(VENDOR_REMARK, &[&remark.as_bytes()[..remark.floor_char_boundary(room)]]);
        }
        if let Some(attribute) = sense.attribute {
            data.put(OSD_ATTRIBUTE, &[&[0; 6], &attribute.to_bytes()]);
        }
        if let Some(id) = sense.object {
            let (not_started, completed) = match sense.progress {
                Progress::None => (ALL_FUNCTIONS & !VALIDATION, 0),
                Progress::Complete => (0, ALL_FUNCTIONS),
            };
            let (partition, object) = (id.partition.to_be_bytes(), id.object.to_be_bytes());
            let functions = [not_started.to_be_bytes(), completed.to_be_bytes()];
            data.put(OSD_OBJECT, &[&[0; 6], functions.as_flattened(), &partition, &object]);
        }
        if let Some(field) = sense.field {
            data.put(FIELD_POINTER, &[&[0, 0, FIELD_VALID_IN_CDB], &field.to_be_bytes(), &[0]]);
        }
        if let Some(signer) = signer {
            let value = signer.failure(data.bytes());
            data.bytes[integrity..][..32].copy_from_slice(&value);
        }
        data
    }

    /// Reads sense data of either format. Another device's sense has the cause [`Cause::Other`].
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let length = bytes.len().min(CAPACITY);
        let mut data =
            Self { sense: Sense::new(Cause::Other), length: length as u8, bytes: [0; CAPACITY] };
        data.bytes[..length].copy_from_slice(&bytes[..length]);
        let header = bytes.first_chunk::<HEADER>()?;
        let mut sense = data.sense;
        sense.code = match header[0] & 0x7e {
            0x70 => [header[2] & 0xf, *bytes.get(12)?, *bytes.get(13)?],
            DESCRIPTOR_FORMAT => [header[1] & 0xf, header[2], header[3]],
            _ => return None,
        };
        for (kind, _, body) in data.descriptors() {
            read_descriptor(&mut sense, kind, body);
        }
        if sense.cause.is_recovered() {
            sense.progress = Progress::Complete;
        }
        Some(Self { sense, ..data })
    }

    /// The bytes on the wire.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.length.into()]
    }

    /// What a function, or the check of one, said about the failure. It may hold any characters.
    pub fn remark(&self) -> Option<&str> {
        let (.., body) = self.descriptors().find(|(kind, ..)| *kind == VENDOR_REMARK)?;
        str::from_utf8(body).ok()
    }

    /// The check value, and the data with zeros in its place.
    pub(crate) fn split_integrity(&self) -> Option<([u8; 32], Self)> {
        let (_, at, body) = self.descriptors().find(|(kind, ..)| *kind == OSD_INTEGRITY)?;
        let (value, mut rest) = (body.try_into().ok()?, *self);
        rest.bytes[at..][..32].fill(0);
        Some((value, rest))
    }

    fn room(&self) -> usize {
        CAPACITY - usize::from(self.length)
    }

    fn put(&mut self, kind: u8, parts: &[&[u8]]) {
        let length: usize = parts.iter().map(|part| part.len()).sum();
        if 2 + length > self.room() {
            return;
        }
        for byte in [kind, length as u8].iter().chain(parts.iter().copied().flatten()) {
            self.bytes[usize::from(self.length)] = *byte;
            self.length += 1;
        }
        self.bytes[7] = self.length - HEADER as u8;
    }

    /// Each descriptor's type, the place of its body, and its body.
    fn descriptors(&self) -> impl Iterator<Item = (u8, usize, &[u8])> {
        let described = self.bytes[0] & 0x7e == DESCRIPTOR_FORMAT;
        let end = if described { HEADER + usize::from(self.bytes[7]) } else { 0 };
        let (bytes, mut at) = (&self.bytes()[..end.min(self.length.into())], HEADER);
        core::iter::from_fn(move || {
            let [kind, length, rest @ ..] = bytes.get(at..)? else { return None };
            let (start, body) = (at + 2, rest.get(..usize::from(*length))?);
            at = start + body.len();
            Some((*kind, start, body))
        })
    }
}

fn read_descriptor(sense: &mut Sense, kind: u8, body: &[u8]) -> Option<()> {
    fn field<const N: usize>(body: &[u8], at: usize) -> Option<[u8; N]> {
        body.get(at..)?.first_chunk().copied()
    }
    let number = |at| field(body, at).map(u64::from_be_bytes);
    match kind {
        OSD_OBJECT => {
            sense.object = Some(ObjectId::new(number(14)?, number(22)?));
            if field(body, 10)? == ALL_FUNCTIONS.to_be_bytes() {
                sense.progress = Progress::Complete;
            }
        }
        FIELD_POINTER if body.get(2)? & FIELD_VALID_IN_CDB == FIELD_VALID_IN_CDB => {
            sense.field = field(body, 3).map(u16::from_be_bytes);
        }
        OSD_ATTRIBUTE => sense.attribute = field(body, 6).map(AttributeId::from_bytes),
        VENDOR_CAUSE => {
            sense.cause = Cause::from_number(u16::from_be_bytes(field(body, 0)?));
            sense.detail = number(2)?;
        }
        _ => {}
    }
    Some(())
}

impl Deref for SenseData {
    type Target = Sense;

    fn deref(&self) -> &Sense {
        &self.sense
    }
}

impl From<Sense> for SenseData {
    fn from(sense: Sense) -> Self {
        Self::new(sense, "", None)
    }
}

impl From<Cause> for SenseData {
    fn from(cause: Cause) -> Self {
        Sense::new(cause).into()
    }
}

impl fmt::Debug for SenseData {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SenseData").field(&self.sense).field(&self.remark()).finish()
    }
}
