//! The data of an object with codecs.
//!
//! Each chunk is one record. Its number is the offset of the chunk's last plain byte and its version
//! is the plain length, so one search finds the chunk of any offset, insert and cut shift the later
//! chunks as they would bytes, and what no chunk covers is a hole.

use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use osd_protocol::Cause;
use osd_runtime::{Codecs, MAX_ENCODED, MAX_SLICE};
use osd_store::{Address, ForkId, Placement, Region, Run};

use super::Failure;
use super::library::Runnable;
use crate::catalog::Catalog;
use crate::limits::{CHUNK, MAX_CHUNKS, TransferLimits, at_most};
use crate::refusal::{Result, ensure};

pub struct Chunk {
    /// The plain bytes that it stands for. It is never empty.
    pub range: Range<u64>,
    /// Encoded or plain, as the case may be.
    pub bytes: Vec<u8>,
}

/// A chunk that has been found, but not read.
pub struct Stored {
    pub range: Range<u64>,
    length: u32,
}

pub fn length(range: &Range<u64>) -> u64 {
    range.end - range.start
}

/// Copies what `source`, which lies at offset `from`, has in common with `target` at `to`.
pub fn paint(target: &mut [u8], to: u64, source: &[u8], from: u64) {
    let skip = |own: u64, other: u64| usize::try_from(other.saturating_sub(own)).ok();
    if let Some(target) = skip(to, from).and_then(|skip| target.get_mut(skip..))
        && let Some(source) = skip(from, to).and_then(|skip| source.get(skip..))
    {
        let common = target.len().min(source.len());
        target[..common].copy_from_slice(&source[..common]);
    }
}

/// Bounds the memory and the work that one command spends on chunks.
pub struct Tally {
    chunks: usize,
    bytes: u64,
    limit: u64,
}

impl Tally {
    pub fn new(limits: TransferLimits) -> Self {
        Self { chunks: 0, bytes: 0, limit: 2 * (limits.max_data + MAX_SLICE) as u64 + 2 * CHUNK }
    }

    pub fn add(&mut self, bytes: u64) -> Result<()> {
        (self.chunks, self.bytes) = (self.chunks + 1, self.bytes.saturating_add(bytes));
        at_most(self.chunks, MAX_CHUNKS, Cause::TooManyChunks)?;
        at_most(self.bytes, self.limit, Cause::TooManyChunks)
    }
}

impl Stored {
    /// The most memory that it takes, encoded or plain.
    pub fn size(&self) -> u64 {
        length(&self.range).max(self.length.into())
    }
}

/// The chunk that holds the byte at `offset`, or else the next one.
pub fn chunk_from(
    catalog: &mut Catalog<'_, '_>,
    fork: ForkId,
    offset: u64,
) -> Result<Option<Stored>> {
    let Some(run) = catalog.store.first_run(Region::records(fork, offset, u64::MAX - 1))? else {
        return Ok(None);
    };
    let end = run.first + 1;
    let sound = (1..=end.min(MAX_SLICE as u64)).contains(&run.version);
    ensure(sound && run.length as usize <= MAX_ENCODED, Cause::DamagedMetadata)?;
    Ok(Some(Stored { range: end - run.version..end, length: run.length }))
}

pub(super) fn read_chunk(
    catalog: &mut Catalog<'_, '_>,
    fork: ForkId,
    stored: Stored,
) -> Result<Chunk> {
    let mut bytes = vec![0; stored.length as usize];
    catalog.store.read(
        Address { fork, record: stored.range.end - 1 },
        stored.length,
        &mut bytes,
    )?;
    Ok(Chunk { range: stored.range, bytes })
}

pub(super) fn write_chunk(
    catalog: &mut Catalog<'_, '_>,
    fork: ForkId,
    chunk: &Chunk,
    placement: Placement,
) -> Result<()> {
    let (last, version) = (chunk.range.end - 1, length(&chunk.range));
    let run = Run { fork, first: last, last, length: chunk.bytes.len() as u32, version };
    Ok(catalog.store.write(run, &chunk.bytes, placement)?)
}

/// A chain of codecs, which starts when it is first used.
pub struct Transcoder {
    chain: Runnable,
    running: Option<Codecs>,
    fuel: u64,
}

impl Transcoder {
    pub fn new(chain: Runnable, fuel: u64) -> Self {
        Self { chain, running: None, fuel }
    }

    pub fn fuel_used(&self) -> u64 {
        self.running.as_ref().map_or(0, Codecs::fuel_used)
    }

    pub fn decode(&mut self, chunk: &mut Chunk) -> core::result::Result<(), Failure> {
        self.run(chunk, |codecs, stored, plain| codecs.decode(stored, plain))?;
        match chunk.bytes.len() as u64 == length(&chunk.range) {
            true => Ok(()),
            false => Err(Failure::new(Cause::FunctionFailed, "a chunk decodes to a wrong length")),
        }
    }

    pub fn encode(
        &mut self,
        chunk: &mut Chunk,
        unique: [u8; 24],
    ) -> core::result::Result<(), Failure> {
        self.run(chunk, |codecs, plain, stored| codecs.encode(plain, unique, stored))
    }

    fn run(
        &mut self,
        chunk: &mut Chunk,
        call: impl FnOnce(
            &mut Codecs,
            &[u8],
            &mut Vec<u8>,
        ) -> core::result::Result<(), osd_runtime::Fault>,
    ) -> core::result::Result<(), Failure> {
        let failed = |fault| Failure::running(fault, &self.chain.ids);
        let codecs = match &mut self.running {
            Some(codecs) => codecs,
            none => none.insert(Codecs::new(&self.chain.stages).map_err(failed)?),
        };
        if codecs.fuel_used() > self.fuel {
            return Err(Failure::new(Cause::FunctionFailed, "the command ran out of fuel"));
        }
        let mut output = Vec::new();
        call(codecs, &chunk.bytes, &mut output).map_err(failed)?;
        chunk.bytes = output;
        Ok(())
    }
}
