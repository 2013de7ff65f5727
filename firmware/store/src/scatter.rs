//! Many short stretches of bytes as one change, which goes into the tree a leaf at a time.
//!
//! They are packed back to back, each as the gap before it, its length and its bytes.

use crate::change::Change;
use crate::error::{Error, Result, sound};
use crate::key::{Key, Position};
use crate::piece::{Location, MAX_HEADER, Piece};
use crate::tree::Tree;
use crate::{Address, ForkId, Medium, Placement, Run, Store};

/// A gap in 4 bytes and a length in 2.
const HEADER: usize = 6;

#[doc(hidden)]
impl<M: Medium + ?Sized> Store<'_, M> {
    /// Writes one-byte records: each segment's bytes from its offset on, in this order. Short
    /// segments that ascend through untouched records cost far less than a write each.
    pub fn write_segments<'d>(
        &mut self,
        fork: ForkId,
        version: u64,
        segments: impl Iterator<Item = (u64, &'d [u8])>,
        placement: Placement,
    ) -> Result<()> {
        let mut segments = segments.filter(|(_, data)| !data.is_empty()).peekable();
        let longest = self.max_body();
        while let Some((first, data)) = segments.next() {
            let last = first.checked_add(data.len() as u64 - 1).ok_or(Error::OutOfRange)?;
            self.write(Run { fork, first, last, length: 1, version }, data, placement)?;
            if !segments.peek().is_some_and(|(next, data)| *next > last && data.len() <= longest) {
                continue;
            }

            let start = Key::from(Address { fork, record: last + 1 });
            let next = self.tree.first_overlap(&start, &start.at(Position::END))?;
            let limit = next.map_or(u64::MAX, |entry| entry.key.position.record());
            let (packed, mut filled, mut end) = (self.block.scratch(), 0, last + 1);
            while let Some(&(offset, data)) = segments.peek()
                && data.len() <= longest
                && let Some(Ok(gap)) = offset.checked_sub(end).map(u32::try_from)
                && limit.saturating_sub(offset) >= data.len() as u64
                && let Some(room) = packed[filled..].get_mut(..HEADER + data.len())
            {
                room[..4].copy_from_slice(&gap.to_le_bytes());
                room[4..HEADER].copy_from_slice(&(data.len() as u16).to_le_bytes());
                room[HEADER..].copy_from_slice(data);
                (filled, end) = (filled + room.len(), offset + data.len() as u64);
                segments.next();
            }
            if filled > 0 {
                let change = Change::Scatter((&start).into(), version, &packed[..filled]);
                self.tree.apply(change)?;
                self.tree.pages().effort += filled as u64 / 64;
                self.journal.push(&mut self.tree.pages().medium, &change)?;
            }
        }
        Ok(())
    }
}

/// Unpacks stretches into the values of leaf entries.
pub struct Stretches<'a> {
    packed: &'a [u8],
    /// Where the last one ended.
    end: u64,
    version: u64,
    /// The encoded piece for stretches of this length, since most are alike.
    header: (usize, heapless::Vec<u8, MAX_HEADER>),
}

pub struct Stretch<'s> {
    pub start: Position,
    pub end: Position,
    /// The piece and its body.
    pub value: [&'s [u8]; 2],
}

impl Stretches<'_> {
    /// The next one, which stays the next until [`Self::pass`].
    #[inline]
    pub fn peek(&mut self) -> Result<Option<Stretch<'_>>> {
        let Some((&[a, b, c, d, e, f], rest)) = self.packed.split_first_chunk() else {
            return sound(self.packed.is_empty()).map(|()| None);
        };
        let length = usize::from(u16::from_le_bytes([e, f]));
        let body = rest.get(..length).filter(|_| length > 0).ok_or(Error::DamagedMetadata)?;
        let gap = u64::from(u32::from_le_bytes([a, b, c, d]));
        let end = self.end.checked_add(gap + length as u64).ok_or(Error::DamagedMetadata)?;
        if self.header.0 != length {
            let (version, last) = (self.version, length as u64 - 1);
            let piece = Piece { version, record_length: 1, last, location: Location::Inline };
            self.header.0 = length;
            piece.encode(&[], &mut self.header.1)?;
        }
        let [start, end] = [self.end + gap, end].map(Position::start_of);
        Ok(Some(Stretch { start, end, value: [&self.header.1, body] }))
    }

    /// Goes past the one just seen, which ends at `end`.
    pub fn pass(&mut self, end: Position) {
        (self.packed, self.end) = (&self.packed[HEADER + self.header.0..], end.record());
    }
}

impl<M: Medium + ?Sized> Tree<'_, M> {
    pub fn scatter(&mut self, from: &Key, version: u64, packed: &[u8]) -> Result<()> {
        sound(version > 0)?;
        let (end, header) = (from.position.record(), Default::default());
        let mut stretches = Stretches { packed, end, version, header };
        while let Some(Stretch { start, end, value: parts }) = stretches.peek()? {
            let mut value = crate::piece::Value::new();
            sound(parts.iter().all(|part| value.extend_from_slice(part).is_ok()))?;
            self.replace(&from.at(start), &from.at(end), Some(&value))?;
            stretches.pass(end);
            self.fill_leaf(&from.at(start), &mut stretches)?;
        }
        Ok(())
    }
}
