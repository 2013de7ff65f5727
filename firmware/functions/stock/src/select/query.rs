//! What to select, and the verdict on one record.

use osd_function::{Parameters, Result, String, reject};

use super::syntax::{BLANKS, Fields, candidates, content, find, number, says};

#[derive(Clone, Copy, PartialEq)]
enum Header {
    Keep,
    Skip,
    None,
}

enum Condition {
    Between(f64, f64),
    Equals(String),
}

pub struct Query {
    /// Counted from 1. A name is looked up in the header.
    field: usize,
    name: Option<String>,
    condition: Condition,
    /// Unless it is given, the first record decides.
    pub separator: Option<u8>,
    header: Option<Header>,
    skips_invalid: bool,
    pub started: bool,
}

impl Query {
    pub fn new(parameters: &mut Parameters) -> Result<Self> {
        let mut bound = |name| match parameters.text(name).map(|text| number(text.as_bytes())) {
            Some(None) => reject!("{name} is no number"),
            bound => Ok(bound.flatten()),
        };
        let condition = match (bound("min")?, bound("max")?, parameters.text("equals")) {
            (None, None, None) => reject!("give min=, max= or equals="),
            (None, None, Some(text)) => Condition::Equals(text.into()),
            (_, _, Some(_)) => reject!("equals goes without min and max"),
            (Some(min), Some(max), _) if min > max => reject!("min is above max"),
            (min, max, _) => Condition::Between(min.unwrap_or(f64::MIN), max.unwrap_or(f64::MAX)),
        };
        let separator = match parameters.text("separator").map(str::as_bytes) {
            None => None,
            Some(b"tab" | b"\\t" | b"\t") => Some(b'\t'),
            Some(b"space" | b" ") => Some(BLANKS),
            Some(&[mark]) if mark.is_ascii_punctuation() && mark != b'"' => Some(mark),
            Some(_) => reject!("separator is tab, space or one mark"),
        };
        let headers = [("keep", Header::Keep), ("skip", Header::Skip), ("none", Header::None)];
        let header = parameters.choice("header", &headers)?;
        let field = parameters.text("field").unwrap_or("1");
        let (field, name) = match field.parse::<u16>() {
            Ok(field @ 1..) => (field.into(), None),
            _ if field.is_empty() || number(field.as_bytes()).is_some() => {
                reject!("field is a name, or from 1 to 65535")
            }
            _ if header == Some(Header::None) => reject!("a field's name needs a header"),
            _ => (0, Some(field.into())),
        };
        let skips_invalid =
            parameters.choice("invalid", &[("fail", false), ("skip", true)])? == Some(true);
        Ok(Self { field, name, condition, separator, header, skips_invalid, started: false })
    }

    /// The quick verdict on a record after the first that has no quotes, if it is an ordinary one.
    /// `text` starts with the record and may go on, which lets us read whole words.
    #[inline(always)]
    pub fn wants_plain(&self, text: &[u8], length: usize, separator: u8) -> Option<bool> {
        let mut start = 0;
        for _ in 1..self.field {
            start += find(text.get(start..)?, [separator]) + 1;
            if start > length {
                return None;
            }
        }
        let end = length.min(start + find(text.get(start..)?, [separator, b'\n']));
        self.test(text.get(start..end).filter(|field| !field.is_empty())?)
    }

    /// The verdict on any record.
    pub fn wants(&mut self, record: &[u8]) -> Result<bool> {
        if !self.started && record.contains(&0)
            || record.starts_with(b"\xff\xfe")
            || record.starts_with(b"\xfe\xff")
        {
            reject!("binary or UTF-16; use UTF-8");
        }
        // A blank line, or a spreadsheet's empty row.
        let is_filler = |c: &u8| b" \t,;".contains(c) || Some(*c) == self.separator;
        if record.iter().all(is_filler) {
            return Ok(false);
        }
        if !core::mem::replace(&mut self.started, true) {
            match self.read_first(record)? {
                Header::None => {}
                header => return Ok(header == Header::Keep),
            }
        }
        match self.fields(record).nth(self.field - 1).map(|field| self.test(field)) {
            Some(Some(verdict)) => Ok(verdict),
            _ if self.skips_invalid => Ok(false),
            Some(None) => reject!("field {} is no number", self.field),
            None => reject!("there is no field {}", self.field),
        }
    }

    fn fields<'a>(&self, record: &'a [u8]) -> Fields<'a> {
        Fields { rest: Some(record), separator: self.separator.unwrap_or(b',') }
    }

    #[inline(always)]
    fn test(&self, field: &[u8]) -> Option<bool> {
        match &self.condition {
            Condition::Between(min, max) => {
                number(content(field)).map(|value| (*min <= value) & (value <= *max))
            }
            Condition::Equals(text) if field.trim_ascii().is_empty() => Some(text.is_empty()),
            Condition::Equals(text) => Some(says(field, text.as_bytes())),
        }
    }

    /// Settles what the parameters left open.
    fn read_first(&mut self, record: &[u8]) -> Result<Header> {
        if self.separator.is_none() {
            self.separator = match candidates(record)[..] {
                [] => Some(b','),
                [only] => Some(only),
                _ => reject!("ambiguous; give separator="),
            };
        }
        if let Some(name) = &self.name {
            let named = |(_, field): &(usize, &[u8])| says(field, name.as_bytes());
            let mut matches = self.fields(record).enumerate().filter(named);
            self.field = match (matches.next(), matches.next()) {
                (Some((index, _)), None) => index + 1,
                (None, _) => reject!("no field has that name"),
                _ => reject!("two fields have that name"),
            };
        }
        let is_header = self.name.is_some()
            || matches!(self.condition, Condition::Between(..))
                && self.fields(record).all(|field| !starts_as_number(content(field)));
        Ok(self.header.unwrap_or(if is_header { Header::Keep } else { Header::None }))
    }
}

/// Even a mistyped number marks a line as data.
fn starts_as_number(field: &[u8]) -> bool {
    field.iter().find(|byte| !b" +-.$".contains(byte)).is_some_and(u8::is_ascii_digit)
}
