//! Lists of attributes to get, and of values to set or retrieved.

use crate::attribute::AttributeId;
use crate::{Cause, ObjectKind, Sense, Writer};

/// The size of the header that opens every list.
pub const HEADER_LENGTH: usize = 8;
/// The size of what precedes a value, and of what precedes an object's values.
pub const ENTRY_HEADER_LENGTH: usize = 16;

/// What a list holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum ListType {
    /// Attributes to get.
    Names = 0x1,
    /// Values to set, or retrieved.
    Values = 0x9,
    /// Values retrieved from several objects.
    Objects = 0xe,
}

impl ListType {
    /// The header of a list with `length` more bytes. Initiators send that length as zero.
    pub fn header(self, length: u32) -> [u8; HEADER_LENGTH] {
        (u64::from(self as u8) << 56 | u64::from(length)).to_be_bytes()
    }

    /// Splits a list of this type into the length that its header states and its entries.
    pub fn open(self, list: &[u8]) -> Result<(u32, &[u8]), Sense> {
        match *list {
            [kind, _, _, _, a, b, c, d, ref entries @ ..] if kind & 0xf == self as u8 => {
                Ok((u32::from_be_bytes([a, b, c, d]), entries))
            }
            _ => Err(Cause::MalformedAttributeList.into()),
        }
    }
}

/// Appends an entry of a list of names.
pub fn put_name(out: &mut Writer<'_>, id: AttributeId) {
    out.put(&id.to_bytes());
}

/// The size of the entry for a value of `length` bytes.
pub fn value_entry_size(length: usize) -> usize {
    ENTRY_HEADER_LENGTH + length.next_multiple_of(8)
}

/// Appends an entry for a value of `length` bytes, which `fill` is to append.
pub fn put_value_with<T>(
    out: &mut Writer<'_>,
    id: AttributeId,
    length: u16,
    fill: impl FnOnce(&mut Writer<'_>) -> T,
) -> T {
    out.put(&id.to_bytes());
    out.put(&u64::from(length).to_be_bytes());
    let result = fill(out);
    out.zeros(usize::from(length.wrapping_neg() % 8));
    result
}

/// Appends an entry for a value of at most [`MAX_VALUE`](crate::attribute::MAX_VALUE) bytes.
pub fn put_value(out: &mut Writer<'_>, id: AttributeId, value: &[u8]) {
    put_value_with(out, id, value.len() as u16, |out| out.put(value));
}

/// What precedes the `length` bytes of an object's values in a list of objects.
pub fn object_header(id: u64, kind: ObjectKind, length: u16) -> [u8; ENTRY_HEADER_LENGTH] {
    (u128::from(id) << 64 | u128::from(kind as u8) << 56 | u128::from(length)).to_be_bytes()
}

/// The entries of a list of names.
pub fn names(entries: &[u8]) -> Result<impl Iterator<Item = AttributeId> + Clone, Sense> {
    match entries.as_chunks() {
        (names, []) => Ok(names.iter().copied().map(AttributeId::from_bytes)),
        _ => Err(Cause::MalformedAttributeList.into()),
    }
}

/// The entries of a list of values. An undefined attribute has an empty value.
#[inline]
pub fn values(entries: &[u8]) -> impl Iterator<Item = Result<(AttributeId, &[u8]), Sense>> + Clone {
    split(entries).map(|entry| entry.map(|(name, value)| (AttributeId::from_bytes(name), value)))
}

/// The entries of a list of objects: each one's ID, and entries for [`values`].
pub fn objects(entries: &[u8]) -> impl Iterator<Item = Result<(u64, &[u8]), Sense>> + Clone {
    split(entries).map(|entry| entry.map(|(id, values)| (u64::from_be_bytes(id), values)))
}

/// Both kinds of entry are eight bytes of name, a length at byte 14, and a padded body.
#[inline]
fn split(mut rest: &[u8]) -> impl Iterator<Item = Result<([u8; 8], &[u8]), Sense>> + Clone {
    core::iter::from_fn(move || {
        let entry = core::mem::take(&mut rest);
        if entry.is_empty() {
            return None;
        }
        let parsed = entry.split_first_chunk::<ENTRY_HEADER_LENGTH>().and_then(|(header, tail)| {
            let length = usize::from(u16::from_be_bytes([header[14], header[15]]));
            rest = tail.get(length.next_multiple_of(8)..).unwrap_or_default();
            Some((*header.first_chunk()?, tail.get(..length)?))
        });
        Some(parsed.ok_or(Cause::MalformedAttributeList.into()))
    })
}
