//! Writing, erasing and moving records.

use crate::change::Change;
use crate::error::{Error, Result};
use crate::geometry::MAX_BLOCK;
use crate::key::{Key, Name, Position};
use crate::piece::{self, CHECKSUM, Checksum, Location, MAX_HEADER, Piece, Value};
use crate::space::Stream;
use crate::tree::max_value;
use crate::{Address, ForkId, Loan, Medium, Placement, Region, Run, Store};

/// The most blocks in a piece. More would make small overwrites rewrite more checksums.
const MAX_PIECE_BLOCKS: usize = 128;
/// The most blocks in a reservation, which each checkpoint marks in the space map anew.
const MAX_GRANULE: u64 = 1 << 22;

#[doc(hidden)]
impl<M: Medium + ?Sized> Store<'_, M> {
    /// Gives the records of `run` its version and the bytes `data`, which must fill them exactly.
    pub fn write(&mut self, run: Run, data: &[u8], placement: Placement) -> Result<()> {
        self.write_rest(run, data, placement, None)
    }

    /// As [`Self::write`], where the first blocks of `data` have been written to a loan already,
    /// and have these checksums.
    pub fn write_rest(
        &mut self,
        run: Run,
        data: &[u8],
        placement: Placement,
        written: Option<(&Loan, &[Checksum])>,
    ) -> Result<()> {
        let last = run.last.checked_sub(run.first).ok_or(Error::OutOfRange)?;
        if run.version == 0 || (u128::from(last) + 1) * u128::from(run.length) != data.len() as u128
        {
            return Err(Error::OutOfRange);
        }
        self.begin()?;
        let (start, end) = Key::bounds(Region::records(run.fork, run.first, run.last));
        self.unshare(&start, &end)?;
        let piece = Piece {
            version: run.version,
            record_length: run.length,
            last,
            location: Location::Inline,
        };
        if data.is_empty() {
            return self.write_piece(&start, &piece, &[]);
        }

        // A tail of up to half a block goes in the tree, so that no block is less than half full.
        let size = self.tree.block_size();
        let tail = Some(data.len() % size).filter(|tail| *tail <= size / 2).unwrap_or(0);
        let (in_blocks, inline) = data.split_at(data.len() - tail);
        // A piece clears what it covers, but only the whole range has edges that are safe to cut.
        if data.len() > self.max_body() && data.len() != size {
            self.change(Change::Erase((&start).into(), (&end).into()))?;
        }
        let (mut key, mut rest) = (start, in_blocks);
        if let Some((loan, checksums)) = written {
            rest = in_blocks.get(checksums.len() * size..).ok_or(Error::OutOfRange)?;
            key = self.write_lent(&start, piece, loan, checksums)?;
        }
        self.write_blocks(&key, piece, rest, placement)?;
        let inline_start = start.position.advanced(in_blocks.len() as u128, piece.unit());
        self.write_inline(&start.at(inline_start), piece, inline)
    }

    /// Returns all records of `region` to their untouched state. It takes the time of a few
    /// searches however much they hold; their space is freed afterwards.
    pub fn erase(&mut self, region: Region) -> Result<()> {
        let (start, end) = Key::bounds(region);
        if start >= end || !self.tree.before(&end)?.reaches_past(&start) {
            return Ok(());
        }
        self.begin()?;
        self.unshare(&start, &end)?;
        self.change(Change::Erase((&start).into(), (&end).into()))
    }

    /// Moves the records from `at` on up by `count`, leaving untouched ones in their place.
    pub fn open_gap(&mut self, at: Address, count: u64) -> Result<()> {
        let Some(last) = self.last_record(Region::records(at.fork, at.record, u64::MAX))? else {
            return Ok(());
        };
        last.record.checked_add(count).ok_or(Error::OutOfRange)?;
        self.begin()?;
        let key = Key::from(at);
        self.unshare(&key, &key)?;
        self.change(Change::Erase((&key).into(), (&key).into()))?;
        self.change(Change::Shift((&key).into(), count))
    }

    /// Erases `count` records from `at` on, and moves the later ones down into their place.
    pub fn close_gap(&mut self, at: Address, count: u64) -> Result<()> {
        let behind = at.record.checked_add(count).ok_or(Error::OutOfRange)?;
        if count == 0 {
            return Ok(());
        }
        self.erase(Region::records(at.fork, at.record, behind - 1))?;
        self.change(Change::Shift((&Key::from(at)).into(), count.wrapping_neg()))
    }

    /// Gives back the space that is reserved for a fork's growth.
    pub fn release_reservation(&mut self, fork: ForkId) -> Result<()> {
        let owner = owner(&fork.into());
        match self.tree.space.has_reservation(owner) {
            true => self.unjournalled(|store| store.tree.space.close(owner)),
            false => Ok(()),
        }
    }

    pub(crate) fn max_body(&self) -> usize {
        max_value(self.tree.block_size()) - MAX_HEADER
    }

    fn max_piece_blocks(&self) -> usize {
        MAX_PIECE_BLOCKS.min(self.max_body() / CHECKSUM)
    }

    pub(crate) fn write_piece(&mut self, key: &Key, piece: &Piece, body: &[u8]) -> Result<()> {
        let mut value = Value::new();
        piece.encode(body, &mut value)?;
        self.change(Change::Write(key.into(), &value))
    }

    /// Writes `data` into the tree, as pieces with the version and record length of `like`.
    fn write_inline(&mut self, start: &Key, like: Piece, data: &[u8]) -> Result<()> {
        let mut key = *start;
        for body in data.chunks(self.max_body()) {
            let piece = Piece { last: body.len() as u64 - 1, location: Location::Inline, ..like };
            self.write_piece(&key, &piece, body)?;
            key.position = piece.end(key.position)?;
        }
        Ok(())
    }

    /// Makes pieces like `like` of a loan's blocks, and returns where they end.
    fn write_lent(
        &mut self,
        start: &Key,
        like: Piece,
        loan: &Loan,
        mut checksums: &[Checksum],
    ) -> Result<Key> {
        let mut key = *start;
        while !checksums.is_empty() {
            let blocks = self.draw(loan, checksums.len().min(self.max_piece_blocks()) as u64)?;
            let own;
            (own, checksums) = checksums.split_at((blocks.end - blocks.start) as usize);
            let location = Location::Blocks { block: blocks.start, lead: 0 };
            let piece =
                Piece { last: (own.len() * self.tree.block_size() - 1) as u64, location, ..like };
            self.write_piece(&key, &piece, own.as_flattened())?;
            key.position = piece.end(key.position)?;
        }
        Ok(key)
    }

    /// Writes `data` into new blocks, as pieces with the version and record length of `like`.
    fn write_blocks(
        &mut self,
        start: &Key,
        like: Piece,
        mut data: &[u8],
        placement: Placement,
    ) -> Result<()> {
        let geometry = *self.tree.space.geometry();
        let size = geometry.block_size;
        let limit = self.max_piece_blocks() as u64;
        let (mut key, mut written) = (*start, 0);
        while !data.is_empty() {
            let stream = self.stream(&key, placement, written)?;
            let needed = geometry.blocks_for(data.len() as u64);
            let blocks = self.tree.space.allocate(stream, needed, limit)?;
            let count = blocks.end - blocks.start;
            let (bytes, rest) = data.split_at(data.len().min(count as usize * size));
            self.unsealed_blocks += count;

            // These blocks are in no checkpoint and no entry, so a cut here leaves no trace.
            let (whole, tail) = bytes.split_at(bytes.len() / size * size);
            let padded = &mut self.block.scratch()[..tail.len().next_multiple_of(size)];
            padded[..tail.len()].copy_from_slice(tail);
            padded[tail.len()..].fill(0);
            let mut checksums = heapless::Vec::<_, MAX_PIECE_BLOCKS>::new();
            for part in [whole, padded].into_iter().filter(|part| !part.is_empty()) {
                let offset = geometry.offset(blocks.start + checksums.len() as u64);
                checksums.extend(part.chunks(size).map(piece::checksum));
                self.tree.pages().write(offset, part)?;
            }

            let location = Location::Blocks { block: blocks.start, lead: 0 };
            let piece = Piece { last: bytes.len() as u64 - 1, location, ..like };
            self.write_piece(&key, &piece, checksums.as_flattened())?;
            key.position = piece.end(key.position)?;
            (data, written) = (rest, written + bytes.len() as u64);
        }
        Ok(())
    }

    /// Where the blocks at `key` come from, `written` bytes into a write.
    pub(crate) fn stream(
        &mut self,
        key: &Key,
        placement: Placement,
        written: u64,
    ) -> Result<Stream> {
        let geometry = *self.tree.space.geometry();
        let (granule, goal) = match placement {
            Placement::Anywhere => return Ok(Stream::Shared),
            Placement::Gathering { remaining } => (remaining, None),
            Placement::Growing { size, informed_size } => {
                let previous = self.tree.before(key)?;
                let blocks = previous.piece.blocks(geometry.block_size);
                (
                    self.preallocation.granule(size.saturating_add(written), informed_size),
                    (previous.key.name == key.name && !blocks.is_empty()).then_some(blocks.end),
                )
            }
        };
        let granule = geometry.blocks_for(granule).min(geometry.data_blocks).min(MAX_GRANULE);
        Ok(Stream::Object { owner: owner(&key.name), granule, goal })
    }

    /// Sees to it that erasing `start..end` leaves no block with bytes on both sides, which two
    /// pieces would have to share. The smaller side, at most half a block, moves into the tree.
    fn unshare(&mut self, start: &Key, end: &Key) -> Result<()> {
        let entry = self.tree.before(end)?;
        let Location::Blocks { lead, .. } = entry.piece.location else { return Ok(()) };
        if entry.key >= *start || !entry.reaches_past(end) {
            return Ok(());
        }
        let (origin, unit) = (entry.key.position, entry.piece.unit());
        let (size, lead) = (self.tree.block_size(), usize::from(lead));
        // Offsets from the start of the piece's first block.
        let offset = |position: Position| lead + origin.distance(position, unit) as usize;
        let key_at = |offset: usize| entry.key.at(origin.advanced((offset - lead) as u128, unit));
        let (low, high) = (offset(start.position), offset(end.position));
        let block_start = high / size * size;
        if low <= block_start {
            return Ok(());
        }
        let (left, right) =
            (block_start.max(lead)..low, high..offset(entry.end).min(block_start + size));
        let moved = if left.len() <= right.len() { left } else { right };
        let mut buffer = [0; MAX_BLOCK / 2];
        let bytes = &mut buffer[..moved.len()];
        self.read_piece(&entry, moved.start - lead, bytes, None)?;
        let (from, to) = (key_at(moved.start.min(low)), key_at(moved.end.max(high)));
        self.change(Change::Erase((&from).into(), (&to).into()))?;
        self.write_inline(&key_at(moved.start), entry.piece, bytes)
    }
}

fn owner(name: &Name) -> u64 {
    u64::from(crc32fast::hash(name.bytes())) + 1
}
