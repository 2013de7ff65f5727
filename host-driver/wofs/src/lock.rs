//! Locks on the objects of a file.
//!
//! A client writes its claim and reads all others in one batch. Those that it sees came first, and
//! it waits for the ones that overlap; so locks are granted in order, and taking one never fails
//! because of another.
//!
//! Claims are in offsets, which an insert or cut moves. It logs a shift, from which everyone
//! works out alike where each claim now lies. Shifts keep the order of offsets, so claims that
//! were apart stay apart.

use std::ops::Range;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use osd_models::{Key, Transaction, transact_and_list};

use crate::error::ensure;
use crate::format::{Claim, MAPS, Map, SESSIONS, Shift, claims};
use crate::session::Session;
use crate::{Error, Ino, Result, Wofs, tree};

/// A lock that has been passed by this many shifts is lost, so that the log stays short.
const MAX_SHIFTS: usize = 4096;
const SHORTEST_PAUSE: Duration = Duration::from_micros(100);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);
const EVERYTHING: Range<u64> = 0..u64::MAX;

/// Keeps other writers off a range of a file. Readers do not wait for it.
///
/// A lock stays with its bytes when others insert or cut before them. Its calls take the offsets
/// that those bytes had when it was granted. It ends with its one change, or when it is dropped.
#[must_use = "dropping it releases the lock"]
pub struct Lock<'a> {
    pub(crate) wofs: &'a Wofs,
    pub(crate) session: Arc<Session>,
    pub(crate) file: Ino,
    pub(crate) key: Key,
    pub(crate) range: Range<u64>,
    pub(crate) size: u64,
    pub(crate) released: bool,
    epoch: u64,
}

impl Wofs {
    /// Locks the objects that hold `range`, and their neighbours if those are small. An empty range
    /// stands for the byte after it, and one that passes the end of the file locks the end.
    pub fn lock(&self, file: Ino, range: Range<u64>) -> Result<Lock<'_>> {
        self.lock_within(file, range, self.options.patience)
    }

    /// As [`Self::lock`], but fails with [`Error::Busy`] after waiting for `patience`.
    pub fn lock_within(
        &self,
        file: Ino,
        range: Range<u64>,
        patience: Duration,
    ) -> Result<Lock<'_>> {
        ensure(range.start <= range.end, Error::Invalid("the range ends before it starts"))?;
        let (started, mut renewed) = (Instant::now(), false);
        let in_time = || ensure(started.elapsed() < patience, Error::Busy);
        loop {
            let (mut lock, ahead) = match self.claim(file, &range) {
                // The lease ran out while this client was idle, which costs only a new session.
                Err(Error::LeaseLost) if !std::mem::replace(&mut renewed, true) => continue,
                claimed => claimed?,
            };
            self.count_conflicts(ahead.len());
            for &(key, session) in &ahead {
                self.wait_for(key, session, in_time)?;
            }
            if ahead.is_empty() || lock.catch_up()? && lock.covers(&range) {
                return Ok(lock);
            }
            in_time()?;
        }
    }

    /// Joins the queue, and returns the claims ahead with their sessions.
    fn claim(&self, file: Ino, wanted: &Range<u64>) -> Result<(Lock<'_>, Vec<(Key, u64)>)> {
        let session = self.session()?;
        let id = session.new_id()?;
        let key = claims(file).key(id);
        let body = self.counted(|transaction| {
            transaction.fetch([SESSIONS.key(session.number), MAPS.key(file.0)])?;
            self.fence(transaction, &session)?;
            let map = tree::load(transaction, file)?;
            let range = widen(transaction, &map, needed(wanted, map.size()))?;
            let claim = Claim { session: session.number, epoch: map.epoch, range: range.clone() };
            transaction.put(key, &claim);
            Ok((map, range))
        });
        let partition = self.options.partition;
        let claimed =
            self.first().with(|osd| transact_and_list(osd, partition, claims(file), body));
        let ((map, range), others) = claimed.inspect_err(|error| {
            // The claim may have been written, and no `Lock` would release it.
            if matches!(error, Error::Damaged(_)) {
                drop(self.withdraw(key));
            }
        })?;
        let ahead = others.into_iter().filter_map(|(other, claim): (u64, Claim)| {
            let theirs = map.follow(&claim.range, claim.epoch).filter(|_| other != id)?;
            let overlaps = theirs.start.max(range.start) < theirs.end.min(range.end);
            overlaps.then_some((claims(file).key(other), claim.session))
        });
        let ahead = ahead.collect();
        let (size, epoch) = (map.size(), map.epoch);
        Ok((Lock { wofs: self, session, file, key, range, size, released: false, epoch }, ahead))
    }

    fn wait_for(&self, key: Key, session: u64, in_time: impl Fn() -> Result<()>) -> Result<()> {
        let mut pause = SHORTEST_PAUSE;
        while self.transact(|transaction| Ok(transaction.get::<Claim>(key)?.is_some()))? {
            if matches!(pause, SHORTEST_PAUSE | LONGEST_PAUSE) && self.expire(session)? {
                return self.withdraw(key);
            }
            in_time()?;
            thread::sleep(pause);
            pause = LONGEST_PAUSE.min(pause * 3 / 2);
        }
        Ok(())
    }

    fn withdraw(&self, claim: Key) -> Result<()> {
        self.transact(|transaction| {
            transaction.delete(claim);
            Ok(())
        })
    }
}

impl Lock<'_> {
    /// The size that the file had when the lock was granted.
    pub fn size(&self) -> u64 {
        self.size
    }

    pub(crate) fn covers(&self, range: &Range<u64>) -> bool {
        let needed = needed(range, self.size);
        self.range.start <= needed.start && needed.end <= self.range.end
    }

    /// Makes the transaction conditional on the lock. Returns the map, and where `range` is now.
    pub(crate) fn verify(
        &self,
        transaction: &mut Transaction<'_>,
        range: &Range<u64>,
    ) -> Result<(Map, Range<u64>)> {
        transaction.fetch([SESSIONS.key(self.session.number), MAPS.key(self.file.0), self.key])?;
        let map = tree::load(transaction, self.file)?;
        self.wofs.fence(transaction, &self.session)?;
        transaction.get::<Claim>(self.key)?.ok_or(Error::LeaseLost)?;
        let range = map.follow(range, self.epoch).ok_or(Error::LeaseLost)?;
        Ok((map, range))
    }

    /// Takes over the offsets of the present, and tells whether the claim still stands.
    fn catch_up(&mut self) -> Result<bool> {
        match self.wofs.transact(|transaction| self.verify(transaction, &self.range)) {
            Ok((map, range)) => {
                (self.range, self.size, self.epoch) = (range, map.size(), map.epoch)
            }
            Err(Error::LeaseLost) => return Ok(false),
            Err(error) => return Err(error),
        }
        Ok(true)
    }
}

impl Drop for Lock<'_> {
    fn drop(&mut self) {
        if !self.released && self.wofs.withdraw(self.key).is_err() {
            self.session.abandon();
        }
    }
}

/// The least that a change of `range` must hold. It is never empty, so that two changes at one
/// point exclude each other.
fn needed(range: &Range<u64>, size: u64) -> Range<u64> {
    let start = range.start.min(size);
    let end = range.end.max(start + 1);
    start..if end > size { u64::MAX } else { end }
}

/// Rounds a range out to whole objects, and takes in a small neighbour on each side.
fn widen(
    transaction: &mut Transaction<'_>,
    map: &Map,
    mut range: Range<u64>,
) -> Result<Range<u64>> {
    let mut object_at = |offset: u64| {
        map.span_at(transaction, offset).map(|span| span.filter(|span| !span.is_hole()))
    };
    let small = |span: &tree::Span| span.is_small_within(&EVERYTHING);
    range.start = object_at(range.start)?.map_or(range.start, |span| span.start);
    range.end = object_at(range.end - 1)?.map_or(range.end, |span| span.end());
    let before = object_at(range.start.wrapping_sub(1))?.filter(small);
    let after = object_at(range.end)?.filter(small);
    Ok(before.map_or(range.start, |span| span.start)..after.map_or(range.end, |span| span.end()))
}

impl Shift {
    fn apply(self, offset: u64) -> u64 {
        if offset <= self.at || offset == u64::MAX {
            return offset;
        }
        let behind = (offset - self.at).checked_sub(self.removed);
        behind.map_or(self.at, |behind| (self.at + behind).saturating_add(self.inserted))
    }
}

impl Map {
    /// Where a range of an earlier epoch is now, unless the log no longer goes back that far.
    fn follow(&self, range: &Range<u64>, epoch: u64) -> Option<Range<u64>> {
        let age = self.epoch.checked_sub(epoch)?.try_into().ok()?;
        let shifts = &self.shifts[self.shifts.len().checked_sub(age)?..];
        let moved = |offset| shifts.iter().fold(offset, |offset, shift| shift.apply(offset));
        Some(moved(range.start)..moved(range.end))
    }

    /// Logs the shift that `lock` makes, and forgets those that no other claim needs.
    pub(crate) fn log(
        &mut self,
        transaction: &mut Transaction<'_>,
        lock: &Lock<'_>,
        shift: Shift,
    ) -> Result<()> {
        self.shifts.push(shift);
        self.epoch = self.epoch.wrapping_add(1);
        // A claim that comes after this list is of the epoch that ends here.
        let mut kept = 1;
        for (id, claim) in transaction.list::<Claim>(claims(lock.file), 0, usize::MAX)? {
            let (key, age) = (claims(lock.file).key(id), self.epoch.wrapping_sub(claim.epoch));
            if age > MAX_SHIFTS as u64 {
                transaction.delete(key);
            } else if key != lock.key {
                kept = kept.max(age as usize);
            }
        }
        self.shifts.drain(..self.shifts.len().saturating_sub(kept));
        Ok(())
    }
}
