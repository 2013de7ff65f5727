//! Reading through codecs and filters.

use alloc::boxed::Box;
use alloc::collections::btree_map::Entry;
use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use osd_protocol::attribute::page;
use osd_protocol::segments::Segments;
use osd_protocol::{Cause, ObjectId, Writer};
use osd_runtime::{Filters, MAX_SLICE};

use super::chunks::{Chunk, Tally, Transcoder, chunk_from, paint, read_chunk};
use super::library::Runnable;
use super::{Failure, Runner, remember};
use crate::catalog::{Catalog, Link, Object};
use crate::refusal::{Result, ensure};
use crate::shared::Watch;

/// What a byte of input counts as, so that a read pauses even if its filters use next to no fuel.
const FUEL_PER_BYTE: u64 = 4;

enum Input {
    Plain(Vec<u8>),
    Encoded(Chunk),
}

/// Filters in the middle of an object.
pub struct Cursor {
    pub id: ObjectId,
    watch: Watch,
    /// When a command last read from it.
    pub used: u64,
    chain: Runnable,
    filters: Option<Filters>,
    codecs: Transcoder,
    /// What is still to be read from the store.
    unread: Range<u64>,
    input: VecDeque<Input>,
    fed: u64,
    /// The output that no command has passed yet, and its offset.
    output: Vec<u8>,
    position: u64,
}

/// A READ through filters.
pub struct Reading {
    cursor: Option<Cursor>,
    /// What is still wanted, in the order of the reply.
    wanted: VecDeque<Range<u64>>,
    reply: Vec<u8>,
    fuel: u64,
}

impl Cursor {
    pub fn is_usable(&self) -> bool {
        !self.watch.is_disturbed()
    }

    fn fuel_used(&self) -> u64 {
        let filters = self.filters.as_ref().map_or(0, Filters::fuel_used);
        filters + self.codecs.fuel_used() + self.fed * FUEL_PER_BYTE
    }

    fn is_finished(&self) -> bool {
        self.filters.as_ref().is_some_and(Filters::is_finished)
    }

    /// Runs the chain a little further, and returns false if it cannot go on.
    fn step(&mut self) -> core::result::Result<bool, Failure> {
        let failed = |fault| Failure::running(fault, &self.chain.ids);
        let Some(filters) = &mut self.filters else {
            let filters = self.filters.insert(Filters::new(&self.chain.stages).map_err(failed)?);
            filters.feed(&[], self.unread.is_empty() && self.input.is_empty());
            return Ok(true);
        };
        if filters.has_work() {
            return filters.step(&mut self.output).map(|_| true).map_err(failed);
        }
        let bytes = match self.input.pop_front() {
            Some(Input::Plain(bytes)) => bytes,
            Some(Input::Encoded(mut chunk)) => {
                self.codecs.decode(&mut chunk).map(|()| chunk.bytes)?
            }
            None => return Ok(false),
        };
        filters.feed(&bytes, self.unread.is_empty() && self.input.is_empty());
        self.fed += bytes.len() as u64;
        Ok(true)
    }
}

impl Reading {
    /// Moves output into the reply. Returns the cursor if it is before more that is wanted.
    fn collect(&mut self) -> Option<&mut Cursor> {
        let cursor = self.cursor.as_mut()?;
        let (start, mut passed) = (cursor.position, cursor.position);
        let end = start + cursor.output.len() as u64;
        while let Some(next) = self.wanted.front_mut().filter(|next| next.start >= start) {
            passed = next.end.min(end);
            let at = |offset: u64| (offset.min(end) - start) as usize;
            self.reply.extend_from_slice(&cursor.output[at(next.start)..at(passed)]);
            if passed < next.end {
                next.start = next.start.max(passed);
                break;
            }
            self.wanted.pop_front();
        }
        cursor.output.drain(..(passed - start) as usize);
        cursor.position = passed;
        self.wanted.front().is_some_and(|next| next.start >= passed).then_some(cursor)
    }

    fn step(&mut self) -> core::result::Result<bool, Failure> {
        let fuel = self.fuel;
        let Some(cursor) = self.collect().filter(|_| fuel > 0) else { return Ok(false) };
        let before = cursor.fuel_used();
        let more = cursor.step()?;
        // Even a step that is free counts, so that no list of segments goes on for ever.
        self.fuel = fuel.saturating_sub(cursor.fuel_used() - before + MAX_SLICE as u64);
        Ok(more)
    }
}

impl Runner<'_> {
    /// Reads encoded data. Returns why it is short, if it is.
    pub fn read_encoded(
        &mut self,
        catalog: &mut Catalog<'_, '_>,
        object: &Object,
        segments: Segments<'_>,
        reply: &mut Writer<'_>,
    ) -> Result<Option<Cause>> {
        let Some((decoded, enough)) = &self.prepared.decoded else {
            let codecs = catalog.links(object, page::CODECS)?;
            let chain = self.runnable(catalog, &codecs, true)?;
            let mut transcoder = Transcoder::new(chain, self.functions.allowance.fuel);
            let ((mut chunks, enough), mut done) =
                (self.chunks_under(catalog, object, segments)?, 0);
            self.prepared.watch = Some(self.watch(catalog, object.id));
            return Err(self.suspend(move |prepared| {
                let Some(chunk) = chunks.get_mut(done) else {
                    prepared.decoded = Some((core::mem::take(&mut chunks), enough));
                    return Ok(false);
                };
                done += 1;
                transcoder.decode(chunk).map(|()| true)
            }));
        };
        for (at, wanted) in segments {
            let present = wanted.min(object.header.length.saturating_sub(at));
            let ready = present.min(enough - reply.position() as u64);
            let out = reply.advance(ready as usize);
            out.fill(0);
            let first = decoded.partition_point(|chunk| chunk.range.end <= at);
            for chunk in decoded[first..].iter().take_while(|it| it.range.start < at + ready) {
                paint(out, at, &chunk.bytes, chunk.range.start);
            }
            if ready < wanted {
                return Ok(Some(if ready < present {
                    Cause::ReadUnfinished
                } else {
                    Cause::ReadPastEnd
                }));
            }
        }
        Ok(None)
    }

    /// As many of the chunks under `segments` as one command may take, and how many bytes of the
    /// reply that is enough for.
    fn chunks_under(
        &mut self,
        catalog: &mut Catalog<'_, '_>,
        object: &Object,
        segments: Segments<'_>,
    ) -> Result<(Vec<Chunk>, u64)> {
        let (mut chunks, mut tally, mut enough) = (BTreeMap::new(), Tally::new(self.limits), 0);
        'segments: for (at, wanted) in segments {
            let mut rest = at..at + wanted;
            while !rest.is_empty()
                && let Some(stored) = chunk_from(catalog, object.data(), rest.start)?
                && stored.range.start < rest.end
            {
                let end = stored.range.end;
                if let Entry::Vacant(entry) = chunks.entry(end) {
                    if tally.add(stored.size()).is_err() {
                        enough += rest.start - at;
                        break 'segments;
                    }
                    entry.insert(read_chunk(catalog, object.data(), stored)?);
                }
                rest.start = end;
            }
            enough += wanted;
        }
        Ok((chunks.into_values().collect(), enough))
    }

    /// Reads the output of filters. Returns why it is short, if it is.
    pub fn read_filtered(
        &mut self,
        catalog: &mut Catalog<'_, '_>,
        object: &Object,
        filters: &[Link],
        segments: Segments<'_>,
        reply: &mut Writer<'_>,
    ) -> Result<Option<Cause>> {
        let chain = self.runnable(catalog, filters, false)?;
        let codecs = catalog.links(object, page::CODECS)?;
        let codecs = self.runnable(catalog, &codecs, true)?;
        let start = segments.clone().next().map(|(offset, _)| offset);
        let mut reading = self.prepared.reading.take().unwrap_or_else(|| {
            let wanted = segments.map(|(at, length)| at..at + length).collect();
            let fuel = self.functions.allowance.fuel / 4;
            Box::new(Reading { cursor: None, wanted, reply: Vec::new(), fuel })
        });

        let short = loop {
            let (spent, cursor) = (reading.fuel == 0, reading.collect());
            match cursor {
                Some(cursor) if cursor.is_finished() => {
                    let end = cursor.position;
                    break Some(if start > Some(end) {
                        Cause::StartBeyondEnd
                    } else {
                        Cause::ReadPastEnd
                    });
                }
                Some(cursor) if !spent => {
                    // Even if this halts, what the filters have done so far is kept.
                    let read = self.read_ahead(catalog, object, cursor);
                    self.prepared.watch = Some(cursor.watch.clone());
                    self.prepared.reading = Some(reading);
                    read?;
                    return Err(self.suspend(|prepared| {
                        prepared.reading.as_mut().map_or(Ok(false), |reading| reading.step())
                    }));
                }
                _ => {}
            }
            match reading.wanted.front() {
                None => break None,
                Some(_) if spent => break Some(Cause::ReadUnfinished),
                Some(next) => {
                    let next = self.cursor_before(catalog, object, next.start, &chain, &codecs);
                    let passed = reading.cursor.replace(next);
                    self.keep_cursor(catalog, passed);
                }
            }
        };
        self.keep_cursor(catalog, reading.cursor.take());
        ensure(short != Some(Cause::StartBeyondEnd), Cause::StartBeyondEnd)?;
        reply.put(&reading.reply);
        Ok(short)
    }

    /// The cursor that is nearest before `offset`, or a new one.
    fn cursor_before(
        &mut self,
        catalog: &mut Catalog<'_, '_>,
        object: &Object,
        offset: u64,
        chain: &Runnable,
        codecs: &Runnable,
    ) -> Cursor {
        let cursors = &mut self.functions.cursors;
        cursors.retain(Cursor::is_usable);
        let before = cursors
            .iter()
            .enumerate()
            .filter(|(_, it)| it.id == object.id && it.position <= offset);
        if let Some((index, _)) = before.max_by_key(|(_, cursor)| cursor.position) {
            return cursors.remove(index);
        }
        Cursor {
            id: object.id,
            watch: self.watch(catalog, object.id),
            used: 0,
            chain: chain.clone(),
            filters: None,
            // The command's fuel is counted for the cursor as a whole.
            codecs: Transcoder::new(codecs.clone(), u64::MAX),
            unread: 0..object.header.length,
            input: VecDeque::new(),
            fed: 0,
            output: Vec::new(),
            position: 0,
        }
    }

    fn keep_cursor(&mut self, catalog: &mut Catalog<'_, '_>, cursor: Option<Cursor>) {
        if let Some(cursor) = cursor {
            let (used, limit) = (catalog.now(), self.functions.allowance.cursors);
            remember(&mut self.functions.cursors, Cursor { used, ..cursor }, limit);
        }
    }

    fn read_ahead(
        &mut self,
        catalog: &mut Catalog<'_, '_>,
        object: &Object,
        cursor: &mut Cursor,
    ) -> Result<()> {
        let (fork, unread) = (object.data(), &mut cursor.unread);
        let mut room = if cursor.input.is_empty() {
            self.functions.allowance.read_ahead.max(1) as u64
        } else {
            0
        };
        while room > 0 && !unread.is_empty() {
            let next = match object.header.encoded {
                true => chunk_from(catalog, fork, unread.start)?,
                false => None,
            };
            match next {
                Some(stored) if stored.range.start <= unread.start => {
                    let (end, size) = (stored.range.end, stored.size().max(256));
                    cursor.input.push_back(Input::Encoded(read_chunk(catalog, fork, stored)?));
                    (unread.start, room) = (end, room.saturating_sub(size));
                }
                _ => {
                    let end = next.map_or(unread.end, |stored| stored.range.start);
                    let mut bytes = vec![0; room.min(end - unread.start) as usize];
                    if !object.header.encoded {
                        catalog.store.read(object.data_at(unread.start), 1, &mut bytes)?;
                    }
                    (unread.start, room) =
                        (unread.start + bytes.len() as u64, room - bytes.len() as u64);
                    cursor.input.push_back(Input::Plain(bytes));
                }
            }
        }
        Ok(())
    }
}
