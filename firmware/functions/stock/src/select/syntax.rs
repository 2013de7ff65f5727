//! Where records and fields end in delimited text, and what is a number.
//!
//! A CSV crate would copy every field of every record. Selection looks at one field, and hands the
//! record on as it was written.

use osd_function::Vec;

/// As a separator it stands for any run of spaces and tabs, as in awk.
pub const BLANKS: u8 = b' ';

/// The index of the first of `wanted`, or the length. Without vector instructions, it pays to look
/// at eight bytes at a time.
#[inline(always)]
pub fn find<const N: usize>(text: &[u8], wanted: [u8; N]) -> usize {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    let in_word = |word: &[u8; 8]| {
        let word = u64::from_le_bytes(*word);
        // Only a zero byte borrows from its top bit, and what we look for is ASCII.
        let zeros = wanted.map(|byte| (word ^ (ONES * u64::from(byte))).wrapping_sub(ONES));
        zeros.into_iter().fold(0, |all, one| all | one) & !word & (ONES << 7)
    };
    let mut rest = text;
    // An engine checks its fuel in every round of a loop, so a round covers most records.
    while let Some((block, after)) = rest.split_first_chunk::<64>() {
        for (index, word) in block.as_chunks().0.iter().enumerate() {
            let found = in_word(word);
            if found != 0 {
                return text.len() - rest.len() + 8 * index + found.trailing_zeros() as usize / 8;
            }
        }
        rest = after;
    }
    text.len() - rest.iter().skip_while(|byte| !wanted.contains(byte)).count()
}

/// How far the search for a record's end has come. It goes on in the next slice.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Place {
    #[default]
    FieldStart,
    Bare,
    Quoted,
    /// After a quote that either closes the field or is the first of a pair.
    Quote,
}

impl Place {
    /// The place after a byte that does not end the record.
    pub fn after(self, byte: u8, separates: impl Fn(u8) -> bool) -> Self {
        match (self, byte) {
            (Self::Quoted, b'"') => Self::Quote,
            (Self::Quoted, _) | (Self::FieldStart | Self::Quote, b'"') => Self::Quoted,
            _ if separates(byte) => Self::FieldStart,
            (Self::FieldStart, b' ') => Self::FieldStart,
            _ => Self::Bare,
        }
    }
}

pub fn separates(separator: u8, byte: u8) -> bool {
    byte == separator || separator == BLANKS && byte == b'\t'
}

/// The fields of a record, as written.
pub struct Fields<'a> {
    pub rest: Option<&'a [u8]>,
    pub separator: u8,
}

impl<'a> Iterator for Fields<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        let mut rest = self.rest?;
        if self.separator == BLANKS {
            rest = Some(rest.trim_ascii_start()).filter(|rest| !rest.is_empty())?;
        }
        let separates = |byte| separates(self.separator, byte);
        let mut place = Place::FieldStart;
        let end = rest.iter().position(|&byte| {
            place = place.after(byte, separates);
            place == Place::FieldStart && separates(byte)
        });
        self.rest = end.map(|end| &rest[end + 1..]);
        Some(&rest[..end.unwrap_or(rest.len())])
    }
}

/// A field without the blanks and quotes around it. Quotes within stay doubled.
#[inline(always)]
pub fn content(field: &[u8]) -> &[u8] {
    match field.trim_ascii() {
        [b'"', inner @ .., b'"'] => inner,
        bare => bare,
    }
}

/// Whether a field says `text`.
pub fn says(field: &[u8], text: &[u8]) -> bool {
    match field.trim_ascii() {
        [b'"', inner @ .., b'"'] if inner.len() > text.len() => {
            let doubled =
                text.iter().flat_map(|c| core::iter::repeat_n(c, 1 + usize::from(*c == b'"')));
            inner.iter().eq(doubled)
        }
        field => content(field) == text,
    }
}

/// The nearest double to a finite decimal number.
#[inline(always)]
pub fn number(text: &[u8]) -> Option<f64> {
    short_number(text).or_else(|| any_number(text))
}

/// Up to 15 digits and their power of ten are both exact, so one division rounds correctly.
#[inline(always)]
fn short_number(text: &[u8]) -> Option<f64> {
    const POWERS: [f64; 16] =
        [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15];
    let (sign, text) = text.strip_prefix(b"-").map_or((1.0, text), |rest| (-1.0, rest));
    if text.len() >= POWERS.len() {
        return None;
    }
    let (mut value, mut decimals) = (0, None);
    for (index, byte) in text.iter().enumerate() {
        match byte {
            b'0'..=b'9' => value = value * 10 + i64::from(byte - b'0'),
            b'.' if decimals.is_none() => decimals = Some(text.len() - 1 - index),
            _ => return None,
        }
    }
    let has_digits = text.len() > usize::from(decimals.is_some());
    has_digits.then(|| sign * value as f64 / POWERS[decimals.unwrap_or(0)])
}

#[inline(never)]
fn any_number(text: &[u8]) -> Option<f64> {
    str::from_utf8(text.trim_ascii()).ok()?.parse().ok().filter(|number: &f64| number.is_finite())
}

/// The separators that a first line might be using.
pub fn candidates(record: &[u8]) -> Vec<u8> {
    let splits = |&separator: &u8| {
        let mut place = Place::FieldStart;
        record.iter().any(|&byte| {
            place = place.after(byte, is_usual_separator);
            place == Place::FieldStart && byte == separator
        })
    };
    USUAL_SEPARATORS.into_iter().filter(splits).collect()
}

const USUAL_SEPARATORS: [u8; 3] = *b",;\t";

pub fn is_usual_separator(byte: u8) -> bool {
    USUAL_SEPARATORS.contains(&byte)
}
