//! The tree's keys: a fork's name, and a position in the fork.

use core::cmp::Ordering;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, sound};
use crate::{Address, ForkId, Region};

/// The longest name: two single bytes, and three numbers with a length byte each.
pub const MAX_NAME: usize = 29;

/// A [`ForkId`] as bytes that sort as it does. Numbers drop their leading zero bytes.
///
/// Zeros follow them, with room to store any number as a whole word, and last comes their length.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name([u8; 32]);

impl Name {
    #[inline]
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        sound(bytes.len() <= MAX_NAME)?;
        let mut name = [0; 32];
        name[..bytes.len()].copy_from_slice(bytes);
        name[31] = bytes.len() as u8;
        Ok(Self(name))
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.0[..self.0[31].into()]
    }

    pub fn fork(&self) -> Result<ForkId> {
        decode(self.bytes()).ok_or(Error::DamagedMetadata)
    }
}

impl From<ForkId> for Name {
    #[inline]
    fn from(id: ForkId) -> Self {
        let put_number = |bytes: &mut [u8; 32], at: usize, number: u64| {
            let dropped = number.leading_zeros() / 8;
            bytes[at] = 8 - dropped as u8;
            bytes[at + 1..][..8].copy_from_slice(&number.unbounded_shl(8 * dropped).to_be_bytes());
            at + 9 - dropped as usize
        };
        let mut bytes = [0; 32];
        bytes[0] = id.realm;
        let at = put_number(&mut bytes, 1, id.container);
        let at = put_number(&mut bytes, at, id.object);
        bytes[at] = id.space;
        bytes[31] = put_number(&mut bytes, at + 1, id.fork) as u8;
        Self(bytes)
    }
}

/// Only the shortest form is valid, so that names and forks sort alike.
fn decode(bytes: &[u8]) -> Option<ForkId> {
    fn number(bytes: &[u8]) -> Option<(u64, &[u8])> {
        let (&length, rest) = bytes.split_first()?;
        let (digits, rest) = rest.split_at_checked(length.into())?;
        let number = digits.iter().fold(0, |number, digit| number << 8 | u64::from(*digit));
        (length <= 8 && digits.first() != Some(&0)).then_some((number, rest))
    }
    let (&realm, rest) = bytes.split_first()?;
    let (container, rest) = number(rest)?;
    let (object, rest) = number(rest)?;
    let (&space, rest) = rest.split_first()?;
    let (fork, rest) = number(rest)?;
    rest.is_empty().then_some(ForkId { realm, container, object, space, fork })
}

/// Whether `name` lies in the space [`ForkId::COUNTED`].
#[inline]
pub fn is_counted(name: &[u8]) -> bool {
    let past_number = |at: usize| name.get(at).map(|length| at + 1 + usize::from(*length));
    past_number(1).and_then(past_number).and_then(|at| name.get(at)) == Some(&ForkId::COUNTED)
}

/// A record and a byte within it, as one number: long records lie in several pieces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "(u128, u32)", into = "(u128, u32)")]
pub struct Position(u128);

impl Position {
    /// Behind the last record.
    pub const END: Self = Self(1 << 96);

    /// `record` may be 2^64, which is [`Self::END`].
    #[inline]
    pub fn new(record: u128, byte: u32) -> Self {
        Self(record.min(1 << 65) << 32 | u128::from(byte))
    }

    #[inline]
    pub fn start_of(record: u64) -> Self {
        Self::new(record.into(), 0)
    }

    #[inline]
    pub fn end_of(record: u64) -> Self {
        Self::new(u128::from(record) + 1, 0)
    }

    /// The record, which for [`Self::END`] is 2^64.
    #[inline]
    pub fn wide_record(self) -> u128 {
        self.0 >> 32
    }

    #[inline]
    pub fn record(self) -> u64 {
        self.wide_record() as u64
    }

    #[inline]
    pub fn byte(self) -> u32 {
        self.0 as u32
    }

    /// The record of the last byte before this position, which is not the first.
    #[inline]
    pub fn record_before(self) -> u64 {
        Self(self.0.saturating_sub(1)).record()
    }

    /// The position `bytes` further on, among records of `unit` bytes.
    #[inline]
    pub fn advanced(self, bytes: u128, unit: u32) -> Self {
        let total = u128::from(self.byte()) + bytes;
        match u64::try_from(total) {
            Ok(total) if unit > 1 => {
                let (records, byte) = (total / u64::from(unit), total % u64::from(unit));
                Self::new(self.wide_record() + u128::from(records), byte as u32)
            }
            _ => Self::new(self.wide_record() + total, 0),
        }
    }

    /// The bytes from here to `later`, among records of `unit` bytes; 0 if it is not later.
    #[inline]
    pub fn distance(self, later: Self, unit: u32) -> u128 {
        let bytes =
            |at: Self| at.wide_record() * u128::from(unit) + u128::from(at.byte().min(unit));
        bytes(later).saturating_sub(bytes(self))
    }
}

impl From<(u128, u32)> for Position {
    #[inline]
    fn from((record, byte): (u128, u32)) -> Self {
        Self::new(record, byte)
    }
}

impl From<Position> for (u128, u32) {
    #[inline]
    fn from(position: Position) -> Self {
        (position.wide_record(), position.byte())
    }
}

/// The default key, with its empty name, sorts before every fork.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Key {
    pub name: Name,
    pub position: Position,
}

impl Ord for Key {
    /// Most keys that meet have one name, and that is quick to tell.
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        match self.name == other.name {
            true => self.position.cmp(&other.position),
            false => self.name.cmp(&other.name),
        }
    }
}

impl PartialOrd for Key {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Key {
    #[inline]
    pub fn at(self, position: Position) -> Self {
        Self { position, ..self }
    }

    /// The least key that is greater.
    #[inline]
    pub fn successor(self) -> Self {
        self.at(Position(self.position.0 + 1))
    }

    /// A region as the keys `start..end`.
    #[inline]
    pub fn bounds(region: Region) -> (Self, Self) {
        let start = Self::from(region.first);
        let same_fork = region.first.fork == region.last.fork;
        let name = if same_fork { start.name } else { region.last.fork.into() };
        (start, Self { name, position: Position::end_of(region.last.record) })
    }
}

impl From<Address> for Key {
    #[inline]
    fn from(address: Address) -> Self {
        Self { name: address.fork.into(), position: Position::start_of(address.record) }
    }
}
