//! The one path that every typed command takes: lay out its buffers, send it, split its reply.
//!
//! Data-out is parameters, data, set list, get list. Data-in is data, then retrieved attributes.

use std::cell::OnceCell;
use std::time::{Duration, Instant};

use osd_protocol::attribute_list::{self as list, ListType};
use osd_protocol::cdb::{self, Action, AttributeParameters, Cdb, Span};
use osd_protocol::{Writer, attribute};

use crate::attributes::room_for_values;
use crate::error::must_fit;
use crate::link::Link;
use crate::signing::Signing;
use crate::{
    AttributeId, Attributes, Cause, Error, ObjectId, Osd, Response, Result, Riders, Timestamps,
};

/// Attribute lists start at multiples of this.
const LIST_ALIGNMENT: usize = 8;

/// Kept from command to command, so that none allocates.
#[derive(Default)]
pub(crate) struct Buffers {
    lists: Vec<u8>,
    data_in: Vec<u8>,
}

pub(crate) struct Command<'a> {
    pub(crate) cdb: Cdb,
    /// What precedes the data in data-out.
    pub(crate) prefix: &'a [u8],
    pub(crate) data: &'a [u8],
    /// The room for the command's own data-in.
    pub(crate) allocation: usize,
    /// Where that goes, if not to the handle's buffer.
    pub(crate) target: Option<&'a mut [u8]>,
    pub(crate) get: &'a [AttributeId],
    /// The room for the values of `get`.
    pub(crate) get_room: usize,
    pub(crate) set: &'a [(AttributeId, &'a [u8])],
    pub(crate) changes: bool,
    /// Whether the caller's attributes and FUA go with it. They skip a call's early steps.
    pub(crate) carries_riders: bool,
}

impl<'a> Command<'a> {
    #[inline]
    pub(crate) fn new(action: Action, id: ObjectId) -> Self {
        use Action::*;
        let only_looks = matches!(
            action,
            Read | ReadMap | List | ListCollection | Query | Probe | Check | Extents
        ) || matches!(action, GetAttributes | GetMemberAttributes)
            || matches!(action, Flush | FlushCollection | FlushPartition | FlushOsd);
        Self {
            cdb: Cdb::new(action, id),
            prefix: &[],
            data: &[],
            allocation: 0,
            target: None,
            get: &[],
            get_room: 0,
            set: &[],
            changes: !only_looks,
            carries_riders: true,
        }
    }

    pub(crate) fn start(mut self, start: u64) -> Self {
        self.cdb.set_start(start);
        self
    }

    #[inline]
    pub(crate) fn length(mut self, length: u64) -> Self {
        self.cdb.set_length(length);
        self
    }

    pub(crate) fn flags(mut self, flags: u8) -> Self {
        self.cdb.flags |= flags;
        self
    }

    /// Opens data-out with a continuation, or with a vendor command's parameters.
    #[inline]
    pub(crate) fn parameters(mut self, prefix: &'a [u8]) -> Self {
        // What would wrap fits no transport, and is never sent.
        self.cdb.set_extension(prefix.len() as u32);
        Self { prefix, ..self }
    }

    pub(crate) fn sending(self, data: &'a [u8]) -> Self {
        Self { data, ..self.length(data.len() as u64) }
    }

    #[inline]
    pub(crate) fn allocating(self, allocation: usize) -> Self {
        Self { allocation, ..self.length(allocation as u64) }
    }

    pub(crate) fn receiving(self, target: &'a mut [u8]) -> Self {
        let command = self.allocating(target.len());
        Self { target: Some(target), ..command }
    }

    pub(crate) fn getting(self, get: &'a [AttributeId]) -> Self {
        Self { get, get_room: room_for_values(get), ..self }
    }

    pub(crate) fn setting(self, set: &'a [(AttributeId, &'a [u8])]) -> Self {
        Self { set, ..self }
    }

    #[inline]
    pub(crate) fn last(self, last: bool) -> Self {
        Self { carries_riders: last, ..self }
    }
}

pub(crate) struct Reply<'a> {
    /// The bytes of the command's own data-in. Before retrieved attributes, padding counts too.
    pub(crate) length: usize,
    /// Those bytes, unless the command had a target.
    pub(crate) data: &'a [u8],
    pub(crate) retrieved: &'a [u8],
    /// A read through filters paused before its end, and before theirs.
    pub(crate) unfinished: bool,
}

impl Reply<'_> {
    /// A number that the command asked for, and that the device must have.
    pub(crate) fn number(&self, id: AttributeId) -> Result<u64> {
        Attributes::from_list(self.retrieved, &[id])?.required(id)
    }
}

impl Osd {
    pub(crate) fn run(&mut self, mut command: Command<'_>) -> Result<Reply<'_>> {
        let no_riders = Riders::new();
        let riders = if command.carries_riders { &self.riding.riders } else { &no_riders };
        let changes = command.changes || !riders.set.is_empty();
        command.cdb.timestamps = self.timestamp_control(changes);
        if riders.fua {
            command.cdb.options |= cdb::FUA;
        }
        let max_transfer = self.link.limits.max_transfer;
        let retrieved = lay_out(&mut command, riders, max_transfer, &mut self.buffers.lists)?;
        let timeout = self.timeout_of(&command.cdb);

        let Command { cdb, prefix, data, allocation, mut target, .. } = command;
        let out = [prefix, data, &self.buffers.lists];
        let size = allocation.max(retrieved.offset as usize + retrieved.length as usize);
        let mut send = |data_in: &mut [u8]| {
            let started = OnceCell::new();
            loop {
                let response =
                    exchange(&mut self.link, &mut self.signing, &cdb, out, data_in, timeout)?;
                let repeats = may_be_repeated(&response, changes);
                if !repeats || started.get_or_init(Instant::now).elapsed() >= timeout {
                    return Ok::<_, Error>(response);
                }
            }
        };
        let (response, received) = match target.take_if(|target| target.len() == size) {
            Some(target) => (send(target)?, &[][..]),
            None => {
                must_fit("a reply", size, max_transfer)?;
                let buffer = &mut self.buffers.data_in;
                if buffer.len() < size {
                    *buffer = vec![0; size];
                }
                let response = send(&mut buffer[..size])?;
                (response, &buffer[..response.data_in_len])
            }
        };

        let length = length_of_reply(&response, &cdb, allocation)?;
        let data = received.get(..length).unwrap_or_default();
        if let Some(target) = target {
            target[..length].copy_from_slice(data);
        }
        let retrieved = match retrieved.length {
            0 => &[],
            _ => received.get(retrieved.offset as usize..).unwrap_or_default(),
        };
        if command.carries_riders {
            let riding = &mut self.riding;
            riding.riders.set.clear();
            if !riding.riders.get.is_empty() {
                riding.got = Attributes::from_list(retrieved, &riding.riders.get)?;
            }
        }
        if changes {
            self.changed = cdb.id().partition;
        }
        let unfinished = response.sense.is_some_and(|sense| sense.cause == Cause::ReadUnfinished);
        Ok(Reply { length, data, retrieved, unfinished })
    }

    /// Runs a command that returns nothing.
    pub(crate) fn perform(&mut self, command: Command<'_>) -> Result<()> {
        self.run(command).map(drop)
    }

    pub(crate) fn timestamp_control(&self, changes: bool) -> u8 {
        match self.riding.riders.timestamps.unwrap_or(self.timestamps) {
            Timestamps::Always => 0,
            Timestamps::OnChange if changes => 0,
            _ => cdb::KEEP_TIMESTAMPS,
        }
    }

    pub(crate) fn timeout_of(&self, cdb: &Cdb) -> Duration {
        use Action::*;
        match cdb.action() {
            Ok(FormatOsd | Check | CopyUserObjects | Query | CreateTrackingCollection)
            | Ok(RemoveMemberObjects | GetMemberAttributes | SetMemberAttributes)
            | Ok(RemoveCollection | Gather) => self.long_timeout,
            _ => self.timeout,
        }
    }

    /// The bytes of data-out that are left beside the riders, for parameters and data.
    pub(crate) fn room_out(&self) -> usize {
        let Riders { get, set, .. } = &self.riding.riders;
        let values: usize = set.iter().map(|(_, value)| list::value_entry_size(value.len())).sum();
        // One name more, for the ID or address that a command may ask for by itself.
        let lists = LIST_ALIGNMENT + 2 * list::HEADER_LENGTH + 8 * (get.len() + 1) + values;
        self.link.limits.max_transfer.saturating_sub(lists)
    }

    /// The bytes of data-in that are left beside the riders, which get at most half.
    pub(crate) fn room_in(&self) -> usize {
        let max_transfer = self.link.limits.max_transfer;
        match room_for_values(&self.riding.riders.get) {
            0 => max_transfer,
            room => max_transfer - (LIST_ALIGNMENT + room).min(max_transfer / 2),
        }
    }
}

/// Whether a command was refused for a passing reason, and has certainly not run.
pub(crate) fn may_be_repeated(response: &Response, changes: bool) -> bool {
    match response.sense.map(|sense| sense.cause) {
        Some(Cause::Busy) => true,
        // A change whose nonce is too old may have run, if someone replayed it to the device.
        Some(Cause::NonceOutOfRange) => !changes,
        _ => false,
    }
}

/// The bytes of a command's own data-in, or its refusal as an error.
pub(crate) fn length_of_reply(response: &Response, cdb: &Cdb, allocation: usize) -> Result<usize> {
    let arrived = response.data_in_len.min(allocation);
    match response.sense {
        None => Ok(arrived),
        // Signed sense can be too full to name the object.
        Some(sense) if !sense.cause.is_recovered() => Err(match Error::from(sense) {
            Error::Refused(sense) => Error::Refused(sense.about(cdb.addressed())),
            Error::Function { sense, remark } => {
                Error::Function { sense: sense.about(cdb.addressed()), remark }
            }
            error => error,
        }),
        Some(sense) if sense.detail <= arrived as u64 => Ok(sense.detail as usize),
        Some(_) => Err(Error::BadReply("a short read counts more than it moved")),
    }
}

pub(crate) fn exchange(
    link: &mut Link,
    signing: &mut Option<Signing>,
    cdb: &Cdb,
    out: [&[u8]; 3],
    data_in: &mut [u8],
    timeout: Duration,
) -> Result<Response> {
    must_fit("a request", out.iter().map(|part| part.len()).sum(), link.limits.max_transfer)?;
    must_fit("a reply", data_in.len(), link.limits.max_transfer)?;
    match signing {
        Some(signing) => signing.exchange(link, cdb, out, data_in, timeout),
        None => link.exchange(cdb, [out[0], out[1], out[2], &[]], data_in, timeout),
    }
}

/// Writes the attribute lists to `lists`, points the CDB at them, and returns where the retrieved
/// attributes will be.
fn lay_out(
    command: &mut Command<'_>,
    riders: &Riders,
    max_transfer: usize,
    lists: &mut Vec<u8>,
) -> Result<Span> {
    lists.clear();
    let names = command.get.len() + riders.get.len();
    let riding_values = riders.set.iter().map(|(id, value)| (*id, value.as_slice()));
    let values = command.set.iter().copied().chain(riding_values);
    match (names, command.set, riders.set.as_slice()) {
        (0, [], []) => return Ok(Span::default()),
        (0, [(id, value)], []) if value.len() <= cdb::MAX_INLINE_VALUE && is_inlined(command) => {
            command.cdb.set_attributes(AttributeParameters::Inline(*id, value));
            return Ok(Span::default());
        }
        _ => {}
    }

    let mut size = LIST_ALIGNMENT + 2 * list::HEADER_LENGTH + 8 * names;
    for (_, value) in values.clone() {
        must_fit("an attribute value", value.len(), attribute::MAX_VALUE)?;
        size += list::value_entry_size(value.len());
    }
    must_fit("an attribute list", size, max_transfer)?;
    let base = command.prefix.len() + command.data.len();
    let (mut get, mut set) = (Span::default(), Span::default());
    append(lists, size, |out| {
        let span = |start: usize, out: &Writer<'_>| Span {
            offset: (base + start) as u64,
            length: (out.position() - start) as u32,
        };
        out.zeros(base.next_multiple_of(LIST_ALIGNMENT) - base);
        if values.clone().next().is_some() {
            let start = out.position();
            out.put(&ListType::Values.header(0));
            values.for_each(|(id, value)| list::put_value(out, id, value));
            set = span(start, out);
        }
        if names > 0 {
            let start = out.position();
            out.put(&ListType::Names.header(0));
            command.get.iter().chain(&riders.get).for_each(|id| list::put_name(out, *id));
            get = span(start, out);
        }
    });

    let offset = command.allocation.next_multiple_of(LIST_ALIGNMENT);
    let room = command.get_room + room_for_values(&riders.get);
    let retrieved = match room.min(max_transfer.saturating_sub(offset)) {
        0 => Span::default(),
        length => Span { offset: offset as u64, length: length as u32 },
    };
    command.cdb.set_attributes(AttributeParameters::Lists { get, retrieved, set });
    Ok(retrieved)
}

/// The member commands take lists only.
fn is_inlined(command: &Command<'_>) -> bool {
    command.cdb.action() == Ok(Action::SetAttributes)
}

/// Lets `fill` append up to `most` bytes to `buffer`.
pub(crate) fn append<T>(
    buffer: &mut Vec<u8>,
    most: usize,
    fill: impl FnOnce(&mut Writer<'_>) -> T,
) -> T {
    let start = buffer.len();
    buffer.resize(start + most, 0);
    let mut out = Writer::new(&mut buffer[start..]);
    let result = fill(&mut out);
    let end = start + out.filled();
    buffer.truncate(end);
    result
}
