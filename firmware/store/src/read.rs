//! Finding runs and reading their bytes.

use crate::error::{Error, Result, or_damage, sound};
use crate::key::{Key, Position};
use crate::pages::Pages;
use crate::piece::{self, CHECKSUM, Checksum, Location, Value};
use crate::tree::Entry;
use crate::{Address, ForkId, Medium, Region, Store, Usage};

/// The most pieces that one call of [`Store::read_some`] goes through.
const PIECES_AT_ONCE: usize = 256;

/// Takes whole blocks that the caller is to read and verify itself: their place in the buffer,
/// their offset on the medium, and their checksums.
pub type Deferral<'a> = &'a mut dyn FnMut(usize, u64, &[Checksum]);

/// Neighbouring records of one length and version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    /// Their fork.
    pub fork: ForkId,
    /// The first record.
    pub first: u64,
    /// The last record.
    pub last: u64,
    /// The bytes in each record.
    pub length: u32,
    /// The version of each record, which is not 0.
    pub version: u64,
}

impl Run {
    /// The address of the last record.
    pub fn end(&self) -> Address {
        Address { fork: self.fork, record: self.last }
    }
}

/// One block of memory, which remembers the data block that was last read in part.
pub struct BlockBuffer<'m> {
    bytes: &'m mut [u8],
    holds: Option<(u64, Checksum)>,
}

impl<'m> BlockBuffer<'m> {
    pub fn new(bytes: &'m mut [u8]) -> Self {
        Self { bytes, holds: None }
    }

    pub fn scratch(&mut self) -> &mut [u8] {
        self.holds = None;
        self.bytes
    }
}

#[doc(hidden)]
impl<M: Medium + ?Sized> Store<'_, M> {
    /// The first written records in `region`. More of the same run may follow them.
    pub fn first_run(&mut self, region: Region) -> Result<Option<Run>> {
        let (start, end) = Key::bounds(region);
        let Some(entry) = self.tree.first_overlap(&start, &end)? else { return Ok(None) };
        let same_fork = entry.key.name == start.name;
        Ok(Some(Run {
            fork: if same_fork { region.first.fork } else { entry.key.name.fork()? },
            first: entry.key.max(start).position.record(),
            last: entry.key.at(entry.end).min(end).position.record_before(),
            length: entry.piece.record_length,
            version: entry.piece.version,
        }))
    }

    /// The last written record in `region`.
    pub fn last_record(&mut self, region: Region) -> Result<Option<Address>> {
        let (start, end) = Key::bounds(region);
        let entry = self.tree.before(&end)?;
        if start >= end || !entry.reaches_past(&start) {
            return Ok(None);
        }
        let record = entry.key.at(entry.end).min(end).position.record_before();
        Ok(Some(Address { fork: entry.key.name.fork()?, record }))
    }

    /// What the runs that start in `region` take up. It costs the same for any region.
    pub fn usage(&mut self, region: Region) -> Result<Usage> {
        let (start, end) = Key::bounds(region);
        self.tree.usage(&start, &end)
    }

    /// Fills `out` with the bytes of the records from `first` on, which must be `length` bytes long
    /// or untouched. Untouched ones read as zeros. After an error, `out` holds nothing of worth.
    pub fn read(&mut self, first: Address, length: u32, out: &mut [u8]) -> Result<()> {
        let mut filled = 0;
        while filled < out.len() {
            filled = self.read_some(first, length, out, filled, None)?;
        }
        Ok(())
    }

    /// A short step of [`Self::read`], from byte `filled` of `out` on. Returns how far it got.
    pub fn read_some(
        &mut self,
        first: Address,
        length: u32,
        out: &mut [u8],
        mut filled: usize,
        mut defer: Option<Deferral<'_>>,
    ) -> Result<usize> {
        let (start, unit) = (Key::from(first), length.max(1));
        let end = start.at(start.position.advanced(out.len() as u128, unit));
        for _ in 0..PIECES_AT_ONCE {
            let at = start.at(start.position.advanced(filled as u128, unit));
            let Some(entry) = self.tree.first_overlap(&at, &end)? else {
                out[filled..].fill(0);
                return Ok(out.len());
            };
            if entry.piece.record_length != length {
                return Err(Error::RecordLength);
            }
            let hole = at.position.distance(entry.key.position, unit) as usize;
            let skipped = entry.key.position.distance(at.position, unit);
            let (zeros, rest) = out[filled..].split_at_mut(hole);
            let count = (entry.piece.span() - skipped).min(rest.len() as u128) as usize;
            sound(count > 0 && length > 0)?;
            zeros.fill(0);
            let defer = defer.as_mut().map(|defer| (filled + hole, &mut **defer as Deferral<'_>));
            self.read_piece(&entry, skipped as usize, &mut rest[..count], defer)?;
            filled += hole + count;
            if filled == out.len() {
                break;
            }
        }
        Ok(filled)
    }

    /// Reads one record if it is written and `out` has room for it, and returns its bytes.
    pub fn read_record<'a>(&mut self, at: Address, out: &'a mut [u8]) -> Result<Option<&'a [u8]>> {
        let start = Key::from(at);
        let entry = self.tree.before(&start.successor())?;
        if !entry.reaches_past(&start) {
            return Ok(None);
        }
        let length = entry.piece.record_length;
        let out = out.get_mut(..length as usize).ok_or(Error::RecordLength)?;
        if entry.key == start && entry.end == Position::end_of(at.record) {
            self.read_piece(&entry, 0, out, None)?;
        } else {
            self.read(at, length, out)?;
        }
        Ok(Some(out))
    }

    /// Fills `out` from byte `offset` of a piece. `defer` comes with the place of `out`.
    pub(crate) fn read_piece(
        &mut self,
        entry: &Entry,
        offset: usize,
        mut out: &mut [u8],
        mut defer: Option<(usize, Deferral<'_>)>,
    ) -> Result<()> {
        let size = self.tree.block_size();
        let body = self.tree.body(entry)?;
        let Location::Blocks { block, lead } = entry.piece.location else {
            out.copy_from_slice(&body[offset..][..out.len()]);
            return Ok(());
        };
        let start = usize::from(lead) + offset;
        let (skipped, mut within) = (start / size, start % size);
        let mut checksums = Value::new();
        let needed = &body[skipped * CHECKSUM..(start + out.len()).div_ceil(size) * CHECKSUM];
        sound(checksums.extend_from_slice(needed).is_ok())?;
        let (mut block, mut checksums) = (block + skipped as u64, checksums.as_chunks().0);

        let size_of_out = out.len();
        while !out.is_empty() {
            let whole = if within == 0 { out.len() / size } else { 0 };
            let count = if whole > 0 { whole * size } else { out.len().min(size - within) };
            let done = size_of_out - out.len();
            let part = &mut out[..count];
            if let (1.., Some((place, defer))) = (whole, &mut defer) {
                let geometry = self.tree.space.geometry();
                geometry.check_blocks(block, whole as u64)?;
                defer(*place + done, geometry.offset(block), &checksums[..whole]);
            } else if whole > 0 {
                // `out` may be a client's own memory, which must keep no wrong bytes.
                read_blocks(self.tree.pages(), block, checksums, part)
                    .inspect_err(|_| part.fill(0))?;
            } else {
                if self.block.holds != Some((block, checksums[0])) {
                    read_blocks(self.tree.pages(), block, checksums, self.block.scratch())?;
                    self.block.holds = Some((block, checksums[0]));
                }
                part.copy_from_slice(&self.block.bytes[within..][..count]);
            }
            let passed = whole.max(1);
            (block, checksums, within, out) =
                (block + passed as u64, &checksums[passed..], 0, &mut out[count..]);
        }
        Ok(())
    }
}

/// Fills `out` with whole blocks, and verifies them.
fn read_blocks<M: Medium + ?Sized>(
    pages: &mut Pages<'_, M>,
    first: u64,
    checksums: &[Checksum],
    out: &mut [u8],
) -> Result<()> {
    let size = pages.geometry.block_size;
    pages.geometry.check_blocks(first, (out.len() / size) as u64)?;
    or_damage(pages.read(pages.geometry.offset(first), out), Error::DamagedData)?;
    let intact = out.chunks(size).zip(checksums).all(|(block, sum)| piece::checksum(block) == *sum);
    if intact { Ok(()) } else { Err(Error::DamagedData) }
}

/// Verifies the blocks from `first` on, reading as many at a time as `buffer` holds.
pub fn verify_blocks<M: Medium + ?Sized>(
    pages: &mut Pages<'_, M>,
    first: u64,
    checksums: &[Checksum],
    buffer: &mut [u8],
) -> Result<()> {
    let size = pages.geometry.block_size;
    let step = buffer.len() / size;
    (first..).step_by(step).zip(checksums.chunks(step)).try_for_each(|(first, sums)| {
        read_blocks(pages, first, sums, &mut buffer[..sums.len() * size])
    })
}
