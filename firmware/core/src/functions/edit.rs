//! Changing encoded data: the chunks at the edges are decoded, and encoded again with what is new.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use osd_protocol::attribute::page;
use osd_protocol::segments::Segments;
use osd_protocol::{Cause, ObjectId};
use osd_store::{Address, ForkId, Placement, Region};

use super::Runner;
use super::chunks::{Chunk, Tally, Transcoder, chunk_from, length, paint, read_chunk, write_chunk};
use crate::catalog::{Catalog, Link, Object};
use crate::limits::CHUNK;
use crate::refusal::{Result, ensure};

/// Segments this close share their chunks, as each chunk has a cost of its own.
const BRIDGED_GAP: u64 = 512;

/// A change of an object's data. No range overflows.
pub enum Change<'a> {
    Write(Segments<'a>, &'a [u8]),
    Insert(u64, &'a [u8]),
    Cut(Range<u64>),
    Clear(Range<u64>),
}

#[derive(Clone)]
enum Shift {
    Open(Range<u64>),
    Close(Range<u64>),
}

/// What to do to the store for a change.
pub struct Encoded {
    /// The object, and which of its command's edits this is.
    place: (ObjectId, u64),
    codecs: Vec<Link>,
    /// The chunks that end in these go, before the shift.
    erased: Vec<Range<u64>>,
    shift: Option<Shift>,
    chunks: Vec<Chunk>,
}

/// A change, taken apart.
struct Parts<'a> {
    /// The old bytes that go, in order.
    replaced: Vec<Range<u64>>,
    /// Where the data goes, in its own order.
    written: Vec<Range<u64>>,
    data: &'a [u8],
    shift: Option<Shift>,
}

/// Sorts ranges, and joins those that are at most `gap` apart.
fn joined(mut ranges: Vec<Range<u64>>, gap: u64) -> Vec<Range<u64>> {
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, open| {
        let joins = next.start <= open.end.saturating_add(gap);
        open.end = if joins { open.end.max(next.end) } else { open.end };
        joins
    });
    ranges
}

impl<'a> Change<'a> {
    fn parts(self) -> Parts<'a> {
        let one = |range| Vec::from([range]);
        let (replaced, written, data, shift) = match self {
            Self::Write(segments, data) => {
                let written: Vec<_> = segments.map(|(at, length)| at..at + length).collect();
                (joined(written.clone(), 0), written, data, None)
            }
            Self::Insert(at, data) => {
                let new = at..at + data.len() as u64;
                (one(at..at), one(new.clone()), data, Some(Shift::Open(new)))
            }
            Self::Cut(range) => {
                (one(range.clone()), Vec::new(), &[][..], Some(Shift::Close(range)))
            }
            Self::Clear(range) => (one(range), Vec::new(), &[][..], None),
        };
        Parts { replaced, written, data, shift }
    }

    fn writes(&self) -> bool {
        matches!(self, Self::Write(_, [_, ..]) | Self::Insert(_, [_, ..]))
    }
}

impl Parts<'_> {
    /// What stays of an old chunk: the old range, and where that starts afterwards.
    fn survivors(&self, old: &Range<u64>) -> impl Iterator<Item = (Range<u64>, u64)> + use<> {
        // A write paints over the old bytes, so they need not be cut up.
        let overwrites = !self.data.is_empty() && self.shift.is_none();
        let gone = if overwrites { old.end..old.end } else { self.replaced[0].clone() };
        let (before, behind) =
            (old.start..old.end.min(gone.start), old.start.max(gone.end)..old.end);
        let moved = match &self.shift {
            Some(Shift::Open(gap)) => behind.start.saturating_add(length(gap)),
            Some(Shift::Close(gap)) => behind.start - length(gap),
            None => behind.start,
        };
        [(before.clone(), before.start), (behind, moved)].into_iter().filter(|it| !it.0.is_empty())
    }
}

/// Plain bytes are copied from a source into the new chunks.
struct Stroke {
    /// An old chunk, or past their end the command's data.
    source: usize,
    bytes: Range<usize>,
    to: u64,
}

/// Cuts stretches into chunks of even size, so that no insert leaves a sliver.
fn blank_chunks(stretches: Vec<Range<u64>>, tally: &mut Tally) -> Result<Vec<Chunk>> {
    let mut chunks = Vec::new();
    for mut rest in stretches {
        while !rest.is_empty() {
            let size = length(&rest).div_ceil(length(&rest).div_ceil(CHUNK));
            tally.add(size)?;
            chunks.push(Chunk {
                range: rest.start..rest.start + size,
                bytes: vec![0; size as usize],
            });
            rest.start += size;
        }
    }
    Ok(chunks)
}

/// The codecs that a change of the object at `id` goes through. An object that does not exist
/// or has no data takes those that are bound now.
fn codecs_for(
    catalog: &mut Catalog<'_, '_>,
    id: ObjectId,
    object: Option<&Object>,
    writes: bool,
) -> Result<Vec<Link>> {
    if let Some(object) = object.filter(|object| object.header.encoded) {
        return catalog.links(object, page::CODECS);
    }
    let codecs = if writes { catalog.chain(id, object)?.codecs } else { Vec::new() };
    if let (Some(object), false) = (object, codecs.is_empty())
        && catalog.store.first_run(Region::fork(object.data()))?.is_some()
    {
        return Ok(Vec::new());
    }
    Ok(codecs)
}

impl Runner<'_> {
    /// What a change comes to, unless the object's data is plain.
    pub fn encode_change(
        &mut self,
        catalog: &mut Catalog<'_, '_>,
        id: ObjectId,
        object: Option<&Object>,
        change: Change<'_>,
    ) -> Result<Option<Arc<Encoded>>> {
        let codecs = codecs_for(catalog, id, object, change.writes())?;
        if codecs.is_empty() {
            return Ok(None);
        }
        let old = object.filter(|object| object.header.encoded).map(Object::data);
        self.encode(catalog, id, old, codecs, change).map(Some)
    }

    /// What a change of the chunks in `fork` comes to.
    pub fn encode(
        &mut self,
        catalog: &mut Catalog<'_, '_>,
        id: ObjectId,
        fork: Option<ForkId>,
        codecs: Vec<Link>,
        change: Change<'_>,
    ) -> Result<Arc<Encoded>> {
        self.edits += 1;
        let place = (id, self.edits);
        if let Some(edit) = self.prepared.edit.as_ref().filter(|edit| edit.place == place) {
            return Ok(edit.clone());
        }
        let parts = change.parts();
        let mut old =
            fork.map_or(Ok(Vec::new()), |fork| self.edge_chunks(catalog, fork, &parts))?;
        let bridged = if parts.data.is_empty() { 0 } else { BRIDGED_GAP };
        let mut erased = joined(parts.replaced.clone(), bridged);
        erased.extend(old.iter().map(|chunk| chunk.range.clone()));
        let (erased, shift) = (joined(erased, 0), parts.shift.clone());
        let mut edit = Encoded { place, codecs, erased, shift, chunks: Vec::new() };
        if old.is_empty() && parts.data.is_empty() {
            return Ok(Arc::new(edit));
        }
        // A second edit would have to be worked out on top of the first.
        ensure(self.prepared.edit.is_none(), Cause::HasFunctions)?;
        let chain = self.runnable(catalog, &edit.codecs, false)?;

        let mut strokes = Vec::new();
        for (source, chunk) in old.iter().enumerate() {
            let within = |offset| (offset - chunk.range.start) as usize;
            let stroke = |(kept, to): (Range<u64>, _)| Stroke {
                source,
                bytes: within(kept.start)..within(kept.end),
                to,
            };
            strokes.extend(parts.survivors(&chunk.range).map(stroke));
        }
        let mut stretches = joined(parts.written.clone(), bridged);
        stretches
            .extend(strokes.iter().map(|it| it.to..it.to.saturating_add(it.bytes.len() as u64)));
        edit.chunks = blank_chunks(joined(stretches, 0), &mut Tally::new(self.limits))?;
        let mut taken = 0;
        for range in &parts.written {
            let bytes = taken..taken + length(range) as usize;
            taken = bytes.end;
            strokes.push(Stroke { source: old.len(), bytes, to: range.start });
        }

        let mut transcoder = Transcoder::new(chain, self.functions.allowance.fuel);
        let (data, mut unique) = (parts.data.to_vec(), catalog.random_bytes::<24>());
        let (mut edit, mut decoded, mut encoded) = (Some(edit), 0, 0);
        self.prepared.watch = Some(self.watch(catalog, id));
        Err(self.suspend(move |prepared| {
            let Some(Encoded { chunks, .. }) = &mut edit else { return Ok(false) };
            if let Some(chunk) = old.get_mut(decoded) {
                decoded += 1;
                return transcoder.decode(chunk).map(|()| true);
            }
            for Stroke { source, bytes, to } in strokes.drain(..) {
                let bytes = &old.get(source).map_or(&data, |chunk| &chunk.bytes)[bytes];
                let first = chunks.partition_point(|chunk| chunk.range.end <= to);
                let end = to.saturating_add(bytes.len() as u64);
                for chunk in chunks[first..].iter_mut().take_while(|it| it.range.start < end) {
                    paint(&mut chunk.bytes, chunk.range.start, bytes, to);
                }
            }
            if let Some(chunk) = chunks.get_mut(encoded) {
                // 160 random bits tell this command from all others, and the rest its chunks apart.
                unique[..4].copy_from_slice(&(encoded as u32).to_le_bytes());
                encoded += 1;
                return transcoder.encode(chunk, unique).map(|()| true);
            }
            prepared.edit = edit.take().map(Arc::new);
            Ok(false)
        }))
    }

    /// The chunks that a change cuts through, that lie in a gap that it bridges, or that are small
    /// and adjoin what it writes.
    fn edge_chunks(
        &self,
        catalog: &mut Catalog<'_, '_>,
        fork: ForkId,
        parts: &Parts<'_>,
    ) -> Result<Vec<Chunk>> {
        let (mut chunks, mut tally) = (BTreeMap::new(), Tally::new(self.limits));
        let writes = !parts.data.is_empty();
        for (index, replaced) in parts.replaced.iter().enumerate() {
            let next = parts.replaced.get(index + 1).map(|next| next.start);
            let bridge = next.filter(|next| next - replaced.end <= BRIDGED_GAP);
            let before = replaced.start.saturating_sub(1)..replaced.start;
            let behind = replaced.end..bridge.unwrap_or(replaced.end.saturating_add(1));
            for (mut rest, bridges) in [(before, false), (behind, bridge.is_some())] {
                while !rest.is_empty()
                    && let Some(stored) = chunk_from(catalog, fork, rest.start)?
                    && stored.range.start < rest.end
                {
                    let range = stored.range.clone();
                    rest.start = range.end;
                    let cuts = |at| range.start < at && at < range.end;
                    let wanted = bridges
                        || cuts(replaced.start)
                        || cuts(replaced.end)
                        || writes && length(&range) < CHUNK / 2;
                    if wanted && !chunks.contains_key(&range.end) {
                        tally.add(stored.size())?;
                        chunks.insert(range.end, read_chunk(catalog, fork, stored)?);
                    }
                }
            }
        }
        Ok(chunks.into_values().collect())
    }
}

pub fn store_chunks(
    catalog: &mut Catalog<'_, '_>,
    fork: ForkId,
    edit: &Encoded,
    placement: Placement,
) -> Result<()> {
    let store = &mut catalog.store;
    for range in edit.erased.iter().filter(|range| !range.is_empty()) {
        store.erase(Region::records(fork, range.start, range.end - 1))?;
    }
    match &edit.shift {
        Some(Shift::Open(gap)) => {
            store.open_gap(Address { fork, record: gap.start }, length(gap))?
        }
        Some(Shift::Close(gap)) => {
            store.close_gap(Address { fork, record: gap.start }, length(gap))?
        }
        None => {}
    }
    edit.chunks.iter().try_for_each(|chunk| write_chunk(catalog, fork, chunk, placement))
}

/// An object keeps its codecs for as long as it has chunks.
pub fn apply_edit(
    catalog: &mut Catalog<'_, '_>,
    object: &mut Object,
    edit: &Encoded,
    placement: Placement,
) -> Result<()> {
    if !object.header.encoded {
        catalog.set_codecs(object, &edit.codecs)?;
    }
    store_chunks(catalog, object.data(), edit, placement)?;
    if edit.chunks.is_empty() && chunk_from(catalog, object.data(), 0)?.is_none() {
        catalog.store.release_reservation(object.data())?;
        catalog.set_codecs(object, &[])?;
    }
    Ok(())
}
