//! The changes that the journal records, and what they do to the tree.
//!
//! Running a command and replaying it share this code, and it touches no data block.

use core::ops::Range;

use serde::{Deserialize, Serialize};

use crate::Medium;
use crate::error::{Result, sound};
use crate::key::{Key, Name, Position};
use crate::piece::{Piece, Value};
use crate::tree::{Entry, Tree};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct KeyBytes<'a>(#[serde(serialize_with = "as_bytes")] &'a [u8], Position);

impl<'a> From<&'a Key> for KeyBytes<'a> {
    fn from(key: &'a Key) -> Self {
        Self(key.name.bytes(), key.position)
    }
}

impl KeyBytes<'_> {
    #[inline]
    pub fn key(self) -> Result<Key> {
        sound(!self.0.is_empty() && self.1 <= Position::END)?;
        Ok(Key { name: Name::from_bytes(self.0)?, position: self.1 })
    }
}

/// Serde would otherwise go byte by byte.
fn as_bytes<S: serde::Serializer>(bytes: &&[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytes)
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Change<'a> {
    /// A piece takes the place of what it covers. Its blocks are newly allocated.
    Write(#[serde(borrow)] KeyBytes<'a>, #[serde(serialize_with = "as_bytes")] &'a [u8]),
    /// Everything in a range goes. An empty range splits the piece that it falls in.
    Erase(KeyBytes<'a>, KeyBytes<'a>),
    /// A fork's pieces from here on move by a number of records, which wraps.
    Shift(KeyBytes<'a>, u64),
    /// [Short stretches](crate::scatter) of one-byte records from here on get this version.
    Scatter(KeyBytes<'a>, u64, #[serde(serialize_with = "as_bytes")] &'a [u8]),
}

impl<M: Medium + ?Sized> Tree<'_, M> {
    pub fn apply(&mut self, change: Change<'_>) -> Result<()> {
        match change {
            Change::Write(key, value) => {
                let (key, (piece, _)) = (key.key()?, Piece::decode(value, self.block_size())?);
                self.replace(&key, &key.at(piece.end(key.position)?), Some(value))
            }
            Change::Erase(start, end) => self.replace(&start.key()?, &end.key()?, None),
            Change::Shift(from, distance) => self.shift(&from.key()?, distance),
            Change::Scatter(from, version, packed) => self.scatter(&from.key()?, version, packed),
        }
    }

    /// Clears `start..end`, and puts `value` at its start.
    pub(crate) fn replace(&mut self, start: &Key, end: &Key, value: Option<&[u8]>) -> Result<()> {
        sound(start <= end)?;
        let last = self.before(end)?;
        if last.key < *start {
            if last.reaches_past(start) {
                self.trim(&last, start, end)?;
            }
        } else if last.key == *start && value.is_some() {
            self.trim(&last, start, end)?;
        } else {
            if last.reaches_past(end) {
                self.trim(&last, start, end)?;
                // The blocks of what stays behind `end` must not go with this entry.
                self.put_piece(&last.key, &Piece::PLACEHOLDER, &[])?;
            }
            if last.key > *start {
                let first = self.before(&start.successor())?;
                if first.key < *start && first.reaches_past(start) {
                    self.trim(&first, start, end)?;
                }
            }
            self.remove(start, end)?;
        }
        value.map_or(Ok(()), |value| self.put(start, value))
    }

    /// Keeps what a piece has outside `start..end`, and releases its other blocks. If nothing is
    /// left before `start`, its entry stays as it was, for the caller to replace.
    fn trim(&mut self, entry: &Entry, start: &Key, end: &Key) -> Result<()> {
        let (piece, block_size) = (entry.piece, self.block_size());
        let offset = |key: &Key| entry.key.position.distance(key.position, piece.unit());
        let head = if entry.key < *start { 0..offset(start) } else { 0..0 };
        let tail = if entry.reaches_past(end) { offset(end)..piece.span() } else { 0..0 };
        let mut dropped = piece.blocks(block_size);
        if !head.is_empty() || !tail.is_empty() {
            let mut body = Value::new();
            sound(body.extend_from_slice(self.body(entry)?).is_ok())?;
            let mut keep = |key: &Key, part: Range<u128>| {
                let (kept, body) = piece.slice(&body, part, block_size);
                self.put_piece(key, &kept, body).map(|()| kept.blocks(block_size))
            };
            if !head.is_empty() {
                dropped.start = keep(&entry.key, head)?.end;
            }
            if !tail.is_empty() {
                dropped.end = keep(end, tail)?.start;
            }
        }
        // Otherwise head and tail share a block, which writers rule out beforehand.
        sound(dropped.start <= dropped.end)?;
        self.space.release(dropped)
    }

    fn put_piece(&mut self, key: &Key, piece: &Piece, body: &[u8]) -> Result<()> {
        let mut value = Value::new();
        piece.encode(body, &mut value)?;
        self.put(key, &value)
    }
}
