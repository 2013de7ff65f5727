//! `put`, `get`, `write` and `append`.

use std::ffi::OsString;
use std::io::Write as _;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use clap::Args;
use osd_initiator::protocol::ObjectKind;
use osd_initiator::protocol::attribute::user;
use osd_initiator::protocol::text::parse_size;
use osd_initiator::{Attributes, Cause, Io, ObjectId, Osd, Riders, Sense};
use serde_json::json;

use crate::address::{self, labelled};
use crate::attribute;
use crate::files::{Destination, MAX_HELD, Source};
use crate::output::Report;
use crate::progress::Progress;
use crate::ranges::{Layout, Shape};
use crate::session::Session;

/// Large enough to hide the cost of a command, small enough to stay in the processor's cache.
const READ_SIZE: usize = 1 << 20;
const READS_IN_FLIGHT: usize = 4;
const BLOCK: usize = 4096;

/// Store a file as an object, replacing its data whole or not at all
#[derive(Args)]
pub struct Put {
    /// The object; it and its partition are created as needed
    #[arg(value_name = "P/O", value_parser = address::object)]
    id: ObjectId,
    /// The data, or - for standard input
    file: PathBuf,
    /// The size to expect from a pipe, for preallocation
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// Set an attribute in the same step
    #[arg(long, num_args = 2, value_names = ["NAME", "VALUE"])]
    attr: Vec<OsString>,
}

impl Put {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        let values = attribute::parse_pairs(&self.attr, ObjectKind::User, session)?;
        let riders = values.into_iter().fold(Riders::new(), |all, (id, value)| all.set(id, value));
        let source = Source::open(&self.file, session)?;
        let size = source.size.or(self.size);
        let (bytes, _) = session.change()?.with(riders, |osd| osd.put(self.id, source, size))?;
        Ok(Report::quiet(labelled(self.id, json!({ "bytes": bytes }))))
    }
}

/// Read an object, or ranges of it, up to its end
#[derive(Args)]
pub struct Get {
    /// The object
    #[arg(value_name = "P/O", value_parser = address::object)]
    id: ObjectId,
    /// Where the data goes; a failure leaves the file as it was [default: standard output]
    file: Option<PathBuf>,
    /// Start at this byte; ranges count from here
    #[arg(long, value_name = "N", default_value = "0", value_parser = parse_size)]
    offset: u64,
    /// Read at most so many bytes
    #[arg(long, value_name = "N", value_parser = parse_size)]
    length: Option<u64>,
    #[command(flatten)]
    layout: Layout,
}

impl Get {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        let shape = self.layout.shape(self.offset, session)?;
        if let (Some(shape), None) = (&shape, self.length) {
            shape.check_finite()?;
        }
        let mut file = Destination::open(self.file.as_deref(), session)?;
        let osd = session.osd()?;
        let bytes = match shape {
            Some(shape) => self.gather(osd, shape, &mut file)?,
            None => self.stream(osd, &mut file)?,
        };
        let fields = json!({ "offset": self.offset, "bytes": bytes });
        file.commit(Report::quiet(labelled(self.id, fields)))
    }

    fn stream(&self, osd: &mut Osd, file: &mut Destination) -> Result<u64> {
        let state = |osd: &mut Osd| {
            let names = [user::LOGICAL_LENGTH, user::DATA_MODIFIED, user::FILTER_COUNT];
            osd.get_attributes(self.id, &names).or_else(|error| match error.cause() {
                Some(Cause::WrongPage) => {
                    Err(Sense::new(Cause::WrongObjectType).about(self.id).into())
                }
                // A credential may allow reading and nothing else.
                Some(Cause::PermissionDenied) => Ok(Attributes::default()),
                _ => Err(error),
            })
        };
        let before = state(osd)?;
        let allowed =
            osd.credential().map_or(u64::MAX, |it| it.capability.range().end().saturating_add(1));
        // Without --length, the end of a credential's range is as good as that of the object.
        let rest = allowed.checked_sub(self.offset).filter(|rest| *rest > 0);
        let most = self.length.or(rest).unwrap_or(u64::MAX).min(u64::MAX - self.offset);
        // Nobody knows the length of a filter's output before its end.
        let length = before
            .number(user::LOGICAL_LENGTH)
            .filter(|_| before.number(user::FILTER_COUNT) == Some(0));
        let expected = length.map(|length| length.saturating_sub(self.offset).min(most));
        let max_data = osd.limits().max_data;
        // One command is atomic, so use one where it will do, with a byte to spare to see the end.
        let size = match expected.filter(|expected| *expected < max_data as u64) {
            Some(expected) => (expected as usize + 1).max(BLOCK).min(max_data),
            None => whole_blocks(READ_SIZE.min(max_data)),
        };
        let mut progress = Progress::new(expected);
        let mut done = 0;
        if let Some(expected) = expected.filter(|expected| *expected >= max_data as u64) {
            done = self.read_ahead(osd, expected, file, &mut progress)?;
        }
        let mut buffer = vec![0; size];
        loop {
            let wanted = (most - done).min(size as u64) as usize;
            let length = osd.read(self.id, self.offset + done, &mut buffer[..wanted])?;
            file.write_all(&buffer[..length])?;
            progress.add(length as u64);
            done += length as u64;
            if length < wanted || done == most {
                break;
            }
        }
        if done >= size as u64 && self.length.is_none() && state(osd)? != before {
            bail!("{} changed while it was being read; --length reads it regardless", self.id);
        }
        Ok(done)
    }

    /// Reads up to `total` bytes with several commands in flight, and stops at the first short one.
    /// Filters would have to start again for each read that passed another.
    fn read_ahead(
        &self,
        osd: &mut Osd,
        total: u64,
        file: &mut Destination,
        progress: &mut Progress,
    ) -> Result<u64> {
        let mut queue = osd.queue(READS_IN_FLIGHT, READ_SIZE)?;
        let (mut asked, mut done) = (0, 0);
        loop {
            while asked < total && queue.in_flight() < queue.depth() {
                let length = (total - asked).min(queue.size() as u64);
                queue.submit(length, Io::read(self.id, self.offset + asked, length as usize))?;
                asked += length;
            }
            let Some(read) = queue.complete_oldest()? else { return Ok(done) };
            let data = read.result?.data;
            file.write_all(data)?;
            progress.add(data.len() as u64);
            done += data.len() as u64;
            if data.len() as u64 != read.tag {
                return Ok(done);
            }
        }
    }

    fn gather(&self, osd: &mut Osd, shape: Shape, file: &mut Destination) -> Result<u64> {
        let total = shape.total()?.into_iter().chain(self.length).min();
        let mut progress = Progress::new(total);
        let (mut buffer, mut done) = (Vec::new(), 0);
        for (ranges, size) in shape.groups(total.unwrap_or(u64::MAX), osd.limits()) {
            buffer.resize(size, 0);
            let length = osd.read_ranges(self.id, &ranges, &mut buffer, self.layout.form())?;
            file.write_all(&buffer[..length])?;
            progress.add(length as u64);
            done += length as u64;
            if length < size {
                break;
            }
        }
        Ok(done)
    }
}

/// Write a file into an object, at an offset or over ranges
#[derive(Args)]
pub struct Write {
    /// The object
    #[arg(value_name = "P/O", value_parser = address::object)]
    id: ObjectId,
    /// The data, or - for standard input
    file: PathBuf,
    /// Start at this byte; ranges count from here
    #[arg(long, value_name = "N", default_value = "0", value_parser = parse_size)]
    offset: u64,
    /// Create the object with this data and print its ID; with P/0 the device chooses it
    #[arg(long)]
    create: bool,
    #[command(flatten)]
    layout: Layout,
}

impl Write {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        let input = Input::open(&self.file, &self.layout, self.offset, session)?;
        let osd = session.change()?;
        let (mut id, mut create, form) = (self.id, self.create, self.layout.form());
        let bytes = match input {
            Input::Stream(source) => {
                if self.offset.checked_add(source.size.unwrap_or(0)).is_none() {
                    bail!("the range overflows 64 bits");
                }
                each_chunk(osd, source, |osd, done, data| {
                    match std::mem::take(&mut create) {
                        true => id = osd.create_and_write(id, self.offset, data)?,
                        // The chunks before this one have shown that the sum fits.
                        false => osd.write(id, self.offset + done, data)?,
                    }
                    Ok(())
                })?
            }
            Input::Scattered(shape, data) => {
                let mut progress = Progress::new(Some(data.len() as u64));
                let mut done = 0;
                for (ranges, size) in shape.groups(data.len() as u64, osd.limits()) {
                    let part = &data[done..][..size];
                    match std::mem::take(&mut create) {
                        true => id = osd.create_and_write_ranges(id, &ranges, part, form)?,
                        false => osd.write_ranges(id, &ranges, part, form)?,
                    }
                    progress.add(size as u64);
                    done += size;
                }
                done as u64
            }
        };
        let fields = labelled(id, json!({ "offset": self.offset, "bytes": bytes }));
        Ok(Report::new(fields, if self.create { id.to_string() } else { String::new() }))
    }
}

/// Add a file to the end of an object; ranges count from there
#[derive(Args)]
pub struct Append {
    /// The object
    #[arg(value_name = "P/O", value_parser = address::object)]
    id: ObjectId,
    /// The data, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    layout: Layout,
}

impl Append {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        let input = Input::open(&self.file, &self.layout, 0, session)?;
        let osd = session.change()?;
        let (limits, mut offset) = (osd.limits(), None);
        let bytes = match input {
            Input::Stream(source) => each_chunk(osd, source, |osd, _, data| {
                let address = osd.append(self.id, data)?;
                offset.get_or_insert(address);
                Ok(())
            })?,
            Input::Scattered(shape, data) => {
                let group = shape.groups(data.len() as u64, limits).next();
                let Some((ranges, _)) = group.filter(|(_, size)| *size == data.len()) else {
                    let (bytes, segments) = (limits.max_data, limits.max_segments);
                    bail!("an append of ranges takes at most {bytes} bytes in {segments} ranges");
                };
                offset = Some(osd.append_ranges(self.id, &ranges, &data, self.layout.form())?);
                data.len() as u64
            }
        };
        Ok(Report::quiet(labelled(self.id, json!({ "offset": offset, "bytes": bytes }))))
    }
}

enum Input {
    Stream(Source),
    /// Read whole, so that data that does not match its ranges changes nothing.
    Scattered(Shape, Vec<u8>),
}

impl Input {
    /// Before the device is opened, since whatever feeds a pipe may hold the same image.
    fn open(path: &Path, layout: &Layout, offset: u64, session: &Session) -> Result<Self> {
        let mut source = Source::open(path, session)?;
        let Some(shape) = layout.shape(offset, session)? else { return Ok(Self::Stream(source)) };
        let too_much = || anyhow!("too much data for ranges (the limit is {MAX_HELD} bytes)");
        let data = match shape.total()? {
            Some(total) if total > MAX_HELD => return Err(too_much()),
            Some(total) => source.next(total + 1)?,
            None => source.whole(MAX_HELD)?.ok_or_else(too_much)?,
        };
        shape.check_data(data.len() as u64)?;
        Ok(Self::Scattered(shape, data))
    }
}

/// Passes `source` to `send` a command's worth at a time, with the bytes so far; at least once.
fn each_chunk(
    osd: &mut Osd,
    mut source: Source,
    mut send: impl FnMut(&mut Osd, u64, &[u8]) -> Result<()>,
) -> Result<u64> {
    let size = whole_blocks(osd.limits().max_data);
    let mut done = 0;
    loop {
        let data = source.next(size as u64)?;
        if done == 0 || !data.is_empty() {
            send(osd, done, &data)?;
        }
        done += data.len() as u64;
        if data.len() < size {
            return Ok(done);
        }
    }
}

/// Seams between commands are cheapest at the boundaries of blocks.
fn whole_blocks(size: usize) -> usize {
    if size < BLOCK { size } else { size - size % BLOCK }
}
