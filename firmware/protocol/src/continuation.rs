//! The CDB continuation segment, which opens data-out with parameters too large for the CDB.

use crate::attribute::AttributeId;
use crate::cdb::Action;
use crate::{Cause, ObjectId, Sense, Writer};

/// The size of the header that opens the segment.
pub const HEADER_LENGTH: usize = 40;
/// The size of what precedes a descriptor's body.
pub const DESCRIPTOR_HEADER_LENGTH: usize = 8;

/// The descriptor whose body is a list of [segments](crate::segments::entry).
pub const SCATTER_GATHER: u16 = 0x0001;
/// The descriptor whose body is a [`query_header`] and [criteria](Criterion).
pub const QUERY_LIST: u16 = 0x0002;
/// The descriptor whose body is a [`CopySource`].
pub const COPY_SOURCE: u16 = 0x0101;

const FORMAT: u8 = 0x01;
const END: u16 = 0;

/// Appends the header of a segment.
pub fn put_header(out: &mut Writer<'_>, action: Action) {
    out.put(&[FORMAT, 0]);
    out.put(&(action as u16).to_be_bytes());
    out.zeros(HEADER_LENGTH - 4);
}

/// Appends a descriptor, padded to a multiple of eight bytes.
pub fn put_descriptor(out: &mut Writer<'_>, kind: u16, body: &[u8]) {
    let padding = body.len().wrapping_neg() % 8;
    out.put(&kind.to_be_bytes());
    out.put(&[0, padding as u8]);
    out.put(&(body.len() as u32).to_be_bytes());
    out.put(body);
    out.zeros(padding);
}

/// The bodies of the descriptors in `segment`, which must all be of one `kind`.
pub fn descriptors(
    segment: &[u8],
    action: Action,
    kind: u16,
) -> Result<impl Iterator<Item = &[u8]> + Clone, Sense> {
    let [high, low] = (action as u16).to_be_bytes();
    let body = match segment {
        [] => segment,
        [FORMAT, _, a, b, ..] if [*a, *b] == [high, low] && segment.len().is_multiple_of(8) => {
            let body = segment.get(HEADER_LENGTH..).filter(|body| !body.is_empty());
            body.ok_or(Cause::MalformedContinuation)?
        }
        _ => return Err(Cause::MalformedContinuation.into()),
    };
    checked(body, Cause::MalformedContinuation, move |rest| {
        let (&[k0, k1, _, padding, l0, l1, l2, l3], tail) = rest.split_first_chunk()?;
        let found = u16::from_be_bytes([k0, k1]);
        if found == END {
            return Some((None, &[]));
        }
        let (body, tail) = tail.split_at_checked(u32::from_be_bytes([l0, l1, l2, l3]) as usize)?;
        let tail = tail.get(usize::from(padding & 7)..)?;
        (found == kind && tail.len().is_multiple_of(8)).then_some((Some(body), tail))
    })
}

/// Runs `parse` over all of `bytes` once, so that iterating again cannot fail.
fn checked<'a, T>(
    bytes: &'a [u8],
    cause: Cause,
    parse: impl Fn(&'a [u8]) -> Option<(Option<T>, &'a [u8])> + Clone,
) -> Result<impl Iterator<Item = T> + Clone, Sense> {
    let mut rest = bytes;
    while !rest.is_empty() {
        rest = parse(rest).ok_or(cause)?.1;
    }
    rest = bytes;
    Ok(core::iter::from_fn(move || {
        let item;
        (item, rest) = parse(rest)?;
        item
    }))
}

/// What opens the body of a query: whether all criteria must match, or any.
pub fn query_header(match_all: bool) -> [u8; 4] {
    [match_all.into(), 0, 0, 0]
}

/// Reads the body of a query: whether all criteria must match, and the criteria.
pub fn query(body: &[u8]) -> Result<(bool, impl Iterator<Item = Criterion<'_>> + Clone), Sense> {
    let [mode @ (0 | 1), _, _, _, criteria @ ..] = body else {
        return Err(Cause::MalformedParameters.into());
    };
    Ok((*mode == 1, checked(criteria, Cause::MalformedParameters, Criterion::parse)?))
}

/// Bounds on an attribute, both included and compared byte by byte. An empty one is no bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Criterion<'a> {
    /// An attribute of user objects. An object that lacks it does not match.
    pub attribute: AttributeId,
    /// The lowest value that matches.
    pub minimum: &'a [u8],
    /// The highest value that matches.
    pub maximum: &'a [u8],
}

#[doc(hidden)]
impl<'a> Criterion<'a> {
    /// Appends the criterion. Its bounds together can have 65,523 bytes.
    pub fn put(&self, out: &mut Writer<'_>) -> Result<(), Sense> {
        let length = u16::try_from(12 + self.minimum.len() + self.maximum.len());
        out.put(&u32::from(length.map_err(|_| Cause::MalformedParameters)?).to_be_bytes());
        out.put(&self.attribute.to_bytes());
        for bound in [self.minimum, self.maximum] {
            out.put(&(bound.len() as u16).to_be_bytes());
            out.put(bound);
        }
        Ok(())
    }

    fn parse(bytes: &'a [u8]) -> Option<(Option<Self>, &'a [u8])> {
        let counted = |bytes: &'a [u8]| {
            let (length, rest) = bytes.split_first_chunk()?;
            rest.split_at_checked(u16::from_be_bytes(*length).into())
        };
        let (body, rest) = counted(bytes.get(2..)?)?;
        let (attribute, body) = body.split_first_chunk()?;
        let (minimum, body) = counted(body)?;
        let (maximum, _) = counted(body)?;
        Some((
            Some(Self { attribute: AttributeId::from_bytes(*attribute), minimum, maximum }),
            rest,
        ))
    }
}

/// An object that COPY USER OBJECTS appends to its target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CopySource {
    /// The object.
    pub id: ObjectId,
    /// Whether its username and application attributes are copied too.
    pub with_attributes: bool,
}

impl CopySource {
    /// The object's data alone.
    pub const fn new(id: ObjectId) -> Self {
        Self { id, with_attributes: false }
    }

    /// The object's data, username and application attributes.
    pub const fn with_attributes(id: ObjectId) -> Self {
        Self { id, with_attributes: true }
    }
}

#[doc(hidden)]
impl CopySource {
    /// The body of the descriptor.
    pub fn encode(self) -> [u8; 20] {
        let mut body = [0; 20];
        body[..8].copy_from_slice(&self.id.partition.to_be_bytes());
        body[8..16].copy_from_slice(&self.id.object.to_be_bytes());
        body[16] = self.with_attributes.into();
        body
    }

    /// Reads the body of a descriptor. A list of ranges after it is not supported.
    pub fn decode(body: &[u8]) -> Result<Self, Sense> {
        match body.as_chunks() {
            (&[partition, object], &[flags, _, _, _])
            | (&[partition, object, [flags, _, _, _, 0, 0, 0, 0]], &[]) => Ok(Self {
                id: ObjectId::new(u64::from_be_bytes(partition), u64::from_be_bytes(object)),
                with_attributes: flags & 1 != 0,
            }),
            _ => Err(Cause::MalformedContinuation.into()),
        }
    }
}
