//! Non-contiguous I/O: data distribution types (DDTs), and OSD-2's scatter/gather list.
//!
//! A DDT's header opens data-out, on reads too, and write data follows it. The CDB's length counts
//! that header on writes only. Every offset is relative to the CDB's starting address.

use crate::{Cause, Sense};

/// The size of a segment in a list, and of the strided header.
pub const ENTRY_LENGTH: usize = 16;
/// The size of the count that opens the header of [`Distribution::List`].
pub const COUNT_LENGTH: usize = 8;

/// How the data of a command is spread over the object: bits 1-0 of CDB byte 10.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Distribution {
    /// One range, and no header.
    Contiguous = 0,
    /// The header is a big-endian count, and that many [entries](entry) of offset and length.
    List = 1,
    /// The header is one [`entry`] of stride and segment length. The last segment may be short.
    Strided = 2,
}

impl Distribution {
    /// Reads CDB byte 10.
    #[inline]
    pub fn from_options(options: u8) -> Result<Self, Sense> {
        [Self::Contiguous, Self::List, Self::Strided]
            .get(usize::from(options & crate::cdb::DISTRIBUTION))
            .copied()
            .ok_or(Sense::new(Cause::InvalidField).at(10))
    }

    /// The size of the header that opens `data_out`.
    #[inline]
    pub fn header_length(self, data_out: &[u8]) -> Result<usize, Sense> {
        let length = match self {
            Self::Contiguous => Some(0),
            Self::Strided => Some(ENTRY_LENGTH),
            Self::List => data_out.first_chunk().and_then(|count| {
                let count = usize::try_from(u64::from_be_bytes(*count)).ok()?;
                count.checked_mul(ENTRY_LENGTH)?.checked_add(COUNT_LENGTH)
            }),
        };
        length.filter(|length| *length <= data_out.len()).ok_or(Cause::SegmentCount.into())
    }
}

/// An offset or stride, and a length, as they are on the wire.
pub fn entry(offset: u64, length: u64) -> [u8; ENTRY_LENGTH] {
    (u128::from(offset) << 64 | u128::from(length)).to_be_bytes()
}

fn read_entry(entry: &[u8; ENTRY_LENGTH]) -> (u64, u64) {
    let both = u128::from_be_bytes(*entry);
    ((both >> 64) as u64, both as u64)
}

/// The checked segments of a command, as `(offset, length)` in the order of their data. None is
/// empty, none overflows, and their lengths add up to the length of the data.
#[derive(Clone, Debug)]
pub struct Segments<'a> {
    shape: Shape<'a>,
    start: u64,
    remaining: u64,
}

#[derive(Clone, Debug)]
enum Shape<'a> {
    Listed(core::slice::Iter<'a, [u8; ENTRY_LENGTH]>),
    Strided { stride: u64, length: u64 },
}

impl<'a> Segments<'a> {
    /// The segments that `header` gives for `length` bytes of data at `start`, at most `limit`.
    pub fn new(
        distribution: Distribution,
        header: &'a [u8],
        start: u64,
        length: u64,
        limit: u32,
    ) -> Result<Self, Sense> {
        let (stride, each) = match distribution {
            Distribution::List => {
                let entries = header.get(COUNT_LENGTH..).ok_or(Cause::SegmentCount)?;
                return Self::listed(entries, start, length, limit);
            }
            Distribution::Contiguous => (0, u64::MAX),
            Distribution::Strided => read_entry(header.first_chunk().ok_or(Cause::SegmentCount)?),
        };
        if each == 0 {
            return Err(Cause::EmptySegment.into());
        }
        check_count(length.div_ceil(each), limit)?;
        Self { shape: Shape::Strided { stride, length: each }, start, remaining: length }.checked()
    }

    /// The segments of a bare list of entries, such as a scatter/gather descriptor holds.
    pub fn listed(entries: &'a [u8], start: u64, length: u64, limit: u32) -> Result<Self, Sense> {
        let (entries, []) = entries.as_chunks() else { return Err(Cause::SegmentCount.into()) };
        check_count(entries.len() as u64, limit)?;
        Self { shape: Shape::Listed(entries.iter()), start, remaining: length }.checked()
    }

    fn checked(self) -> Result<Self, Sense> {
        let mut rest = self.clone();
        while rest.step()?.is_some() {}
        if rest.remaining == 0 { Ok(self) } else { Err(Cause::SegmentDataMismatch.into()) }
    }

    #[inline]
    fn step(&mut self) -> Result<Option<(u64, u64)>, Cause> {
        let (offset, length) = match &mut self.shape {
            Shape::Listed(entries) => {
                let Some((offset, length)) = entries.next().map(read_entry) else {
                    return Ok(None);
                };
                (self.start.checked_add(offset).ok_or(Cause::RangeOverflow)?, length)
            }
            Shape::Strided { .. } if self.remaining == 0 => return Ok(None),
            Shape::Strided { stride, length } => {
                // A start that saturates fails below, if a segment is left to use it.
                let next = self.start.saturating_add(*stride);
                (core::mem::replace(&mut self.start, next), self.remaining.min(*length))
            }
        };
        if length == 0 {
            return Err(Cause::EmptySegment);
        }
        offset.checked_add(length).ok_or(Cause::RangeOverflow)?;
        self.remaining = self.remaining.checked_sub(length).ok_or(Cause::SegmentDataMismatch)?;
        Ok(Some((offset, length)))
    }
}

impl Iterator for Segments<'_> {
    type Item = (u64, u64);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.step().ok().flatten()
    }
}

fn check_count(count: u64, limit: u32) -> Result<(), Sense> {
    if count > limit.into() {
        return Err(Sense::new(Cause::TooManySegments).with_detail(limit.into()));
    }
    Ok(())
}
