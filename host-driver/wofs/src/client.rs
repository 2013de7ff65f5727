//! A client: its devices, its transactions and its background work.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::thread;
use std::time::Duration;

use osd_initiator::Osd;
use osd_models::{Transaction, transact};
use parking_lot::Mutex;

use crate::device::Member;
use crate::error::ensure;
use crate::objects::DATA_HEADROOM;
use crate::session::Session;
use crate::{Device, Error, Ino, Result};

const RECLAIM_PERIOD: Duration = Duration::from_secs(1);
const ALL_SYNCED: u64 = u64::MAX;

/// How a file system is made and opened. Start from the default.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The partition on each device: 0x776f6673, which spells "wofs".
    pub partition: u64,
    /// How long this client may be silent before others take its locks: 10 seconds.
    pub lease: Duration,
    /// How long to wait for a lock whose holder is alive: 2 minutes.
    pub patience: Duration,
    /// Whether threads call [`Wofs::renew`] and [`Wofs::reclaim`]. They do by default.
    pub background: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            partition: 0x776f_6673,
            lease: Duration::from_secs(10),
            patience: Duration::from_secs(120),
            background: true,
        }
    }
}

/// The space of all devices, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// All of it.
    pub total: u64,
    /// What is not taken.
    pub free: u64,
    /// What file data can still take.
    pub available: u64,
}

/// A client of a file system. Threads may share it; they take turns on each device's connection.
///
/// It caches nothing: when a call returns, all clients see what it did, and killing this client or
/// a daemon does not undo it. Only a power cut does, until [`Self::sync`].
pub struct Wofs {
    pub(crate) members: Vec<Member>,
    pub(crate) options: Options,
    pub(crate) session: Mutex<Option<Arc<Session>>>,
    /// How often each file is held open.
    pub(crate) held: Mutex<HashMap<Ino, usize>>,
    /// Counts new objects, to deal them out to the devices.
    pub(crate) turn: AtomicUsize,
    pub(crate) conflicts: AtomicU64,
    /// The first device's generation at the oldest change that is not known to be durable.
    unsynced: AtomicU64,
}

impl Wofs {
    /// Opens a file system, given its devices in the order of [`Self::make`].
    pub fn open(devices: Vec<Device>, options: Options) -> Result<Arc<Self>> {
        let long_enough = options.lease >= Duration::from_millis(100);
        ensure(long_enough, Error::Invalid("a lease lasts at least 100 ms"))?;
        let wofs = Arc::new(Self {
            members: Member::connect_all(devices, options.partition)?,
            options,
            session: Mutex::default(),
            held: Mutex::default(),
            turn: AtomicUsize::new(0),
            conflicts: AtomicU64::new(0),
            unsynced: AtomicU64::new(ALL_SYNCED),
        });
        if wofs.options.background {
            // What fails here is tried again, and the caller's own calls meet the same fault.
            repeat(&wofs, wofs.options.lease / 4, |wofs| drop(wofs.renew()));
            repeat(&wofs, RECLAIM_PERIOD, |wofs| drop(wofs.reclaim()));
        }
        Ok(wofs)
    }

    /// Makes every change so far survive power loss.
    pub fn sync(&self) -> Result<()> {
        self.first().with(|osd| {
            self.flush_first(osd)?;
            let doubtful = self.unsynced.swap(ALL_SYNCED, Ordering::Relaxed) != ALL_SYNCED;
            ensure(!doubtful, Error::Unsynced)
        })
    }

    /// Frees garbage, gives up the lease and syncs. Dropping does the same, but cannot report.
    pub fn close(&self) -> Result<()> {
        if self.session.lock().is_none() && self.unsynced.load(Ordering::Relaxed) == ALL_SYNCED {
            return Ok(());
        }
        let reclaimed = self.reclaim();
        self.end_session().and_then(|()| self.sync()).and(reclaimed)
    }

    /// The space of all devices.
    pub fn usage(&self) -> Result<Usage> {
        let mut usage = Usage::default();
        for (index, member) in self.members.iter().enumerate() {
            let capacity = member.with_retry(|osd| Ok(osd.capacity()?))?;
            let kept = if index == 0 { capacity.total / DATA_HEADROOM } else { 0 };
            usage.total = usage.total.saturating_add(capacity.total);
            usage.free = usage.free.saturating_add(capacity.free());
            usage.available = usage.available.saturating_add(capacity.free().saturating_sub(kept));
        }
        Ok(usage)
    }

    /// How often another client was in the way: each lock that this one found ahead of its own, and
    /// each transaction or read that it had to repeat.
    #[doc(hidden)]
    pub fn conflicts(&self) -> u64 {
        self.conflicts.load(Ordering::Relaxed)
    }

    pub(crate) fn count_conflicts(&self, count: usize) {
        self.conflicts.fetch_add(count as u64, Ordering::Relaxed);
    }

    pub(crate) fn first(&self) -> &Member {
        &self.members[0]
    }

    /// Takes the connection that the first device lent.
    pub(crate) fn flush_first(&self, osd: &mut Osd) -> Result<()> {
        osd.flush()?;
        if self.unsynced.load(Ordering::Relaxed) == self.first().generation() {
            self.unsynced.store(ALL_SYNCED, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Wraps the body of a transaction, to count its repetitions.
    pub(crate) fn counted<T>(
        &self,
        mut body: impl FnMut(&mut Transaction<'_>) -> Result<T>,
    ) -> impl FnMut(&mut Transaction<'_>) -> Result<T> {
        let mut repeated = false;
        move |transaction| {
            self.count_conflicts(std::mem::replace(&mut repeated, true).into());
            body(transaction)
        }
    }

    /// A transaction that changes nothing which [`Self::sync`] answers for.
    pub(crate) fn transact<T>(
        &self,
        body: impl FnMut(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.first().with(|osd| transact(osd, self.options.partition, self.counted(body)))
    }

    /// A transaction that changes the file system.
    pub(crate) fn change<T>(
        &self,
        body: impl FnMut(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.first().with(|osd| {
            let result = transact(osd, self.options.partition, self.counted(body))?;
            self.unsynced.fetch_min(self.first().generation(), Ordering::Relaxed);
            Ok(result)
        })
    }
}

impl Drop for Wofs {
    fn drop(&mut self) {
        let _ = self.close();
    }
}

/// Runs `work` in a thread after each `period`, for as long as `subject` exists.
pub(crate) fn repeat<T: Send + Sync + 'static>(subject: &Arc<T>, period: Duration, work: fn(&T)) {
    let subject = Arc::downgrade(subject);
    thread::spawn(move || {
        loop {
            thread::sleep(period);
            let Some(subject) = subject.upgrade() else { return };
            work(&subject);
        }
    });
}
