//! Optimistic transactions on the records of one container.
//!
//! Reads note the version that they saw. Changes wait in memory, and go out as one batch on the
//! condition that all those versions still stand.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;
use std::{io, thread};

use osd_initiator::protocol::record::{Condition, Scope, Versioning};
use osd_initiator::{Answer, Batch, Cause, Osd};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::record::{decode_run, encode};
use crate::{Error, Fork, Key, Result, Version};

const ATTEMPTS: u32 = 10_000;
const LONGEST_PAUSE_MICROS: u64 = 8192;

/// Runs `body` as if no other client ran meanwhile, and applies all of its changes or none.
///
/// If another client changes what it read, `body` runs again. Such a doomed run can see records
/// that never existed together; its result, even an error, is dropped. A transaction is one
/// batch, so it touches at most [`Limits::max_batch`](osd_initiator::Limits) records.
pub fn transact<T, E: From<Error>>(
    osd: &mut Osd,
    container: u64,
    body: impl FnMut(&mut Transaction<'_>) -> Result<T, E>,
) -> Result<T, E> {
    run(osd, container, None, body).map(|(result, _)| result)
}

/// As [`transact`], and lists `fork` as it is at the very moment of the commit.
pub fn transact_and_list<T, R: DeserializeOwned, E: From<Error>>(
    osd: &mut Osd,
    container: u64,
    fork: Fork,
    body: impl FnMut(&mut Transaction<'_>) -> Result<T, E>,
) -> Result<(T, Vec<(u64, R)>), E> {
    let (result, answer) = run(osd, container, Some(fork), body)?;
    let (mut listed, mut rest) = (Vec::new(), &answer.data[..]);
    for run in answer.runs {
        let bytes;
        (bytes, rest) = rest.split_at(run.bytes() as usize);
        decode_run(fork, run, bytes, &mut listed)?;
    }
    Ok((result, listed))
}

fn run<T, E: From<Error>>(
    osd: &mut Osd,
    container: u64,
    listed: Option<Fork>,
    mut body: impl FnMut(&mut Transaction<'_>) -> Result<T, E>,
) -> Result<(T, Answer), E> {
    for attempt in 0..ATTEMPTS {
        let mut transaction = Transaction { osd, container, state: State::default() };
        let result = body(&mut transaction);
        if result.is_err() {
            if transaction.state.device_failed {
                return result.map(|result| (result, Answer::default()));
            }
            transaction.state.changes.clear();
            transaction.state.cleared.clear();
        }
        match transaction.commit(listed) {
            Err(error) if error.cause() == Some(Cause::VersionConflict) => {}
            Err(error) => return Err(Error::from(error).into()),
            Ok(answer) => return result.map(|result| (result, answer)),
        }
        let longest = LONGEST_PAUSE_MICROS.min(32 << attempt.min(16));
        thread::sleep(Duration::from_micros(Version::fresh().0 % longest));
    }
    Err(Error::Contended.into())
}

/// What the body of [`transact`] works with. Records hold values in `postcard`'s encoding.
pub struct Transaction<'a> {
    osd: &'a mut Osd,
    container: u64,
    state: State,
}

#[derive(Default)]
struct State {
    /// The version and the bytes of each record that was read.
    seen: BTreeMap<Key, (u64, Vec<u8>)>,
    seen_empty: BTreeSet<Fork>,
    /// What one command read is consistent by itself.
    commands: usize,
    device_failed: bool,
    cleared: BTreeSet<Fork>,
    changes: BTreeMap<Key, Option<Vec<u8>>>,
}

impl Transaction<'_> {
    /// Reads records in one command, so that [`Self::get`] need not send one for each.
    pub fn fetch(&mut self, keys: impl IntoIterator<Item = Key>) -> Result<()> {
        let State { seen, changes, cleared, .. } = &self.state;
        let known = |key: &Key| {
            seen.contains_key(key) || changes.contains_key(key) || cleared.contains(&key.fork)
        };
        let keys: Vec<_> = keys.into_iter().filter(|key| !known(key)).collect();
        if keys.is_empty() {
            return Ok(());
        }
        let mut batch = Batch::new();
        for key in &keys {
            batch.read(key.records(), Condition::None);
        }
        let answers = self.read(|osd, container| osd.batch(container, &batch))?;
        let found = answers.into_iter().map(|answer| (answer.outcome.version, answer.data));
        self.state.seen.extend(keys.into_iter().zip(found));
        Ok(())
    }

    /// Reads a record, as this transaction has left it.
    pub fn get<T: DeserializeOwned>(&mut self, key: Key) -> Result<Option<T>> {
        self.fetch([key])?;
        let bytes = match self.state.changes.get(&key) {
            Some(changed) => changed.as_ref(),
            None if self.state.cleared.contains(&key.fork) => None,
            None => self.state.seen.get(&key).filter(|seen| seen.0 != 0).map(|seen| &seen.1),
        };
        bytes.map(|bytes| key.decode(bytes)).transpose()
    }

    /// Writes a record. Unless it was read, it does not matter what it held.
    pub fn put(&mut self, key: Key, value: &impl Serialize) {
        self.state.changes.insert(key, Some(encode(value)));
    }

    /// Resets a record.
    pub fn delete(&mut self, key: Key) {
        self.state.changes.insert(key, None);
    }

    /// Resets all records of a fork.
    pub fn clear(&mut self, fork: Fork) {
        self.state.changes.retain(|key, _| key.fork != fork);
        self.state.cleared.insert(fork);
    }

    /// Whether a fork held no records before this transaction. If so, it commits only if that is
    /// still true.
    pub fn was_empty(&mut self, fork: Fork) -> Result<bool> {
        let mut batch = Batch::new();
        batch.read(fork.all(), Condition::Equal(0));
        let empty = self.read(|osd, container| match osd.batch(container, &batch) {
            Err(error) if error.cause() == Some(Cause::VersionConflict) => Ok(false),
            result => result.map(|_| true),
        })?;
        self.state.seen_empty.extend(empty.then_some(fork));
        Ok(empty)
    }

    /// Lists a fork's records from `first` on, up to `limit` of them or a few more.
    ///
    /// The list stands outside the transaction: it lacks its changes, and does not bind its commit.
    /// A record that exists throughout is listed once.
    pub fn list<T: DeserializeOwned>(
        &mut self,
        fork: Fork,
        first: u64,
        limit: usize,
    ) -> Result<Vec<(u64, T)>> {
        let (mut listed, mut decoded) = (Vec::new(), Ok(()));
        self.read(|osd, container| {
            let records = fork.records(first, u64::MAX);
            let visited = osd.visit_records(container, records, Condition::None, |run, bytes| {
                decoded = decode_run(fork, run, bytes, &mut listed);
                let more = decoded.is_ok() && listed.len() < limit;
                if more { Ok(()) } else { Err(io::ErrorKind::Interrupted.into()) }
            });
            match visited {
                Ok(_) | Err(osd_initiator::Error::Stream(_)) => Ok(()),
                Err(error) => Err(error),
            }
        })?;
        decoded.map(|()| listed)
    }

    fn read<T>(
        &mut self,
        command: impl FnOnce(&mut Osd, u64) -> osd_initiator::Result<T>,
    ) -> Result<T> {
        self.state.commands += 1;
        Ok(command(self.osd, self.container).inspect_err(|_| self.state.device_failed = true)?)
    }

    fn commit(self, listed: Option<Fork>) -> osd_initiator::Result<Answer> {
        let State { mut seen, seen_empty, commands, cleared, changes, .. } = self.state;
        if commands <= 1 && changes.is_empty() && cleared.is_empty() && listed.is_none() {
            return Ok(Answer::default());
        }
        // A change carries its own condition, unless its fork is cleared first.
        let changes = changes.into_iter().map(|(key, bytes)| {
            let seen = if cleared.contains(&key.fork) { None } else { seen.remove(&key) };
            Change { key, expected: seen.map(|(version, _)| version), bytes }
        });
        let changes: Vec<_> = changes.collect();

        let mut batch = Batch::new();
        for (key, (version, _)) in seen {
            batch.read(key.records(), Condition::Equal(version));
        }
        for fork in seen_empty {
            batch.read(fork.all(), Condition::Equal(0));
        }
        for Fork { object, fork } in cleared {
            batch.reset(Scope::Fork(object, fork), Condition::None);
        }
        let next = Version::fresh().0;
        for run in changes.chunk_by(Change::continues_with) {
            let Change { key, expected, bytes } = &run[0];
            let records = key.fork.records(key.record, run[run.len() - 1].key.record);
            if bytes.is_none() {
                let condition = expected.map_or(Condition::None, Condition::Equal);
                batch.reset(Scope::Records(records), condition);
                continue;
            }
            let data: Vec<_> = run.iter().filter_map(|change| change.bytes.as_deref()).collect();
            let versioning = expected.map(|expected| Versioning::Equal { expected, next });
            batch.write(records, versioning.unwrap_or(Versioning::None(next)), &data.concat());
        }
        if let Some(fork) = listed {
            batch.read(fork.all(), Condition::None);
        }
        Ok(self.osd.batch(self.container, &batch)?.pop().unwrap_or_default())
    }
}

struct Change {
    key: Key,
    expected: Option<u64>,
    bytes: Option<Vec<u8>>,
}

impl Change {
    /// Whether one operation can make both changes.
    fn continues_with(&self, next: &Self) -> bool {
        let shape =
            |change: &Self| (change.key.fork, change.expected, change.bytes.as_ref().map(Vec::len));
        shape(self) == shape(next) && self.key.record + 1 == next.key.record
    }
}
