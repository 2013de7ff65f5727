//! The options that say which bytes of an object are read or written.

use std::iter;
use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Args, ValueEnum};
use osd_initiator::protocol::text::parse_size;
use osd_initiator::{Form, Limits};

use crate::session::Session;
use crate::{lines, usage};

const OVERFLOW: &str = "the range overflows 64 bits";

#[derive(Args)]
pub struct Layout {
    /// Use these ranges, in this order
    #[arg(long, value_name = "OFFSET:LENGTH,...", value_delimiter = ',', value_parser = range,
        group = "shape")]
    ranges: Vec<Range<u64>>,
    /// Use the ranges in this file, with an offset and a length on each line
    #[arg(long, value_name = "FILE", group = "shape")]
    ranges_file: Option<PathBuf>,
    /// Use a segment every so many bytes
    #[arg(long, value_name = "SIZE", value_parser = parse_size, requires = "segment",
        group = "shape")]
    stride: Option<u64>,
    /// The length of each segment
    #[arg(long, value_name = "SIZE", value_parser = nonzero_size, requires = "stride")]
    segment: Option<u64>,
    /// Send the ranges in this form [default: the most compact]
    #[arg(long, requires = "shape")]
    form: Option<FormName>,
}

#[derive(Clone, Copy, ValueEnum)]
enum FormName {
    Auto,
    Contiguous,
    Strided,
    List,
    Continuation,
}

/// Ranges whose offsets count from the start of the object.
pub enum Shape {
    Listed(Vec<Range<u64>>),
    Strided { start: u64, stride: u64, segment: u64 },
}

impl Layout {
    pub fn form(&self) -> Form {
        match self.form {
            None | Some(FormName::Auto) => Form::Auto,
            Some(FormName::Contiguous) => Form::Contiguous,
            Some(FormName::Strided) => Form::Strided,
            Some(FormName::List) => Form::List,
            Some(FormName::Continuation) => Form::Continuation,
        }
    }

    /// The ranges, moved up by `offset`; `None` if the transfer is a plain one.
    pub fn shape(&self, offset: u64, session: &Session) -> Result<Option<Shape>> {
        if let (Some(stride), Some(segment)) = (self.stride, self.segment) {
            return Ok(Some(Shape::Strided { start: offset, stride, segment }));
        }
        let ranges = match &self.ranges_file {
            Some(path) => lines::parse(path, session, |_, line| range(line))?,
            None if self.ranges.is_empty() => return Ok(None),
            None => self.ranges.clone(),
        };
        let moved = ranges.into_iter().map(|range: Range<u64>| {
            let end = range.end.checked_add(offset).context(OVERFLOW)?;
            Ok(range.start + offset..end)
        });
        Ok(Some(Shape::Listed(moved.collect::<Result<_>>()?)))
    }
}

impl Shape {
    /// The bytes in a list. A stride goes on for as long as there is data.
    pub fn total(&self) -> Result<Option<u64>> {
        let Self::Listed(ranges) = self else { return Ok(None) };
        let sum =
            ranges.iter().try_fold(0, |sum, range| (range.end - range.start).checked_add(sum));
        sum.map(Some).context("the lengths add up to more than 64 bits hold")
    }

    /// Refuses `length` bytes of data that do not fill a list exactly, or overflow a stride.
    pub fn check_data(&self, length: u64) -> Result<()> {
        match *self {
            Self::Strided { start, stride, segment } => {
                let fits = |index: u64, bytes: u64| {
                    index.checked_mul(stride)?.checked_add(start)?.checked_add(bytes)
                };
                let (whole, rest) = (length / segment, length % segment);
                ensure!(whole == 0 || fits(whole - 1, segment).is_some(), OVERFLOW);
                ensure!(rest == 0 || fits(whole, rest).is_some(), OVERFLOW);
            }
            Self::Listed(_) => match self.total()?.unwrap_or(0) {
                total if length > total => {
                    bail!("the data is longer than the {total} bytes of the ranges")
                }
                total if length < total => {
                    bail!("the ranges hold {total} bytes, but the data has {length}")
                }
                _ => {}
            },
        }
        Ok(())
    }

    /// Refuses a stride that never reaches the end of the object.
    pub fn check_finite(&self) -> Result<()> {
        match self {
            Self::Strided { stride: 0, .. } => Err(usage("a stride of 0 needs --length")),
            _ => Ok(()),
        }
    }

    /// The first `length` bytes, in groups that one command can hold, each with its size. So
    /// memory stays bounded however many segments there are. No bytes are one empty group.
    pub fn groups(
        self,
        mut length: u64,
        limits: Limits,
    ) -> impl Iterator<Item = (Vec<Range<u64>>, usize)> {
        let mut ranges: Box<dyn Iterator<Item = Range<u64>>> = match self {
            Self::Listed(ranges) => Box::new(ranges.into_iter()),
            Self::Strided { start, stride, segment } => Box::new(
                iter::successors(Some(start), move |start| start.checked_add(stride))
                    .map(move |start| start..start.saturating_add(segment))
                    .take_while(|range| !range.is_empty()),
            ),
        };
        let mut next = ranges.next();
        let mut first = true;
        iter::from_fn(move || {
            let (mut group, mut bytes) = (Vec::new(), 0);
            while let Some(range) = &mut next
                && group.len() < limits.max_segments
            {
                let wanted = (range.end - range.start).min(length);
                let taken = wanted.min((limits.max_data - bytes) as u64);
                // Cutting a range that the next group can hold would break a stride.
                if taken == 0 || taken < wanted && !group.is_empty() {
                    break;
                }
                group.push(range.start..range.start + taken);
                range.start += taken;
                (bytes, length) = (bytes + taken as usize, length - taken);
                if range.is_empty() {
                    next = ranges.next();
                }
            }
            (std::mem::take(&mut first) || bytes > 0).then_some((group, bytes))
        })
    }
}

pub fn nonzero_size(text: &str) -> Result<u64> {
    let size = parse_size(text)?;
    ensure!(size > 0, "the size cannot be zero");
    Ok(size)
}

/// An offset and a length, separated as people and spreadsheets do it.
fn range(text: &str) -> Result<Range<u64>> {
    let separates = |c: char| c.is_whitespace() || ":,;".contains(c);
    let uncommented = text.split('#').next().unwrap_or(text);
    let mut fields = uncommented.split(separates).filter(|field| !field.is_empty());
    let (Some(offset), Some(length), None) = (fields.next(), fields.next(), fields.next()) else {
        bail!("expected an offset and a length, such as 4K:512, but found \"{text}\"");
    };
    let size = |field: &str| {
        parse_size(field.trim_matches('"')).map_err(|error| anyhow!("\"{field}\": {error}"))
    };
    let (offset, length) = (size(offset)?, size(length)?);
    ensure!(length > 0, "a range cannot have length zero");
    Ok(offset..offset.checked_add(length).context(OVERFLOW)?)
}
