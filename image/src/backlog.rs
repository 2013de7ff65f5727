//! Writing an image back in the background, so that a flush finds little left to do.
//!
//! Nothing here makes anything count as durable. The store's own flush does that, and it still
//! hears of every error, because Linux reports those to each open file separately.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use crate::threads;

/// Writing back starts at this many bytes.
const START: u64 = 8 << 20;
/// Writers are slowed from this many on, and held back from twice as many.
const LIMIT: u64 = 64 << 20;
/// A writer that is slowed gets this many bytes a second, and each command counts as a block more.
const SLOW_RATE: u64 = 32 << 20;
const COMMAND: u64 = 4096;

/// How writers should behave.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Pressure {
    None,
    /// They wait as long as [`delay`] says. So the disk catches up, and yet none waits long.
    Slow,
    Stop,
}

/// What a command that writes `bytes` costs a writer that is slowed.
pub fn delay(bytes: usize) -> Duration {
    Duration::from_nanos((bytes as u64 + COMMAND) * 1_000_000_000 / SLOW_RATE)
}

/// The bytes that were written to an image and may not be on the host's disk yet.
pub struct Backlog(Arc<Shared>);

struct Shared {
    /// The image, opened anew. Without it there is no writing back.
    file: Option<File>,
    written: AtomicU64,
    settled: AtomicU64,
    has_thread: AtomicBool,
}

impl Backlog {
    pub fn of(image: &File) -> Self {
        let file = File::open(format!("/proc/self/fd/{}", image.as_raw_fd())).ok();
        let (written, settled, has_thread) = Default::default();
        Self(Arc::new(Shared { file, written, settled, has_thread }))
    }

    pub fn add(&self, bytes: usize) {
        self.0.written.fetch_add(bytes as u64, Relaxed);
        self.start_writing_back();
    }

    /// Runs a sync of the image, and takes note of it.
    pub fn settle<T>(&self, sync: impl FnOnce() -> T) -> T {
        let covered = self.0.written.load(Relaxed);
        let result = sync();
        self.0.settled.fetch_max(covered, Relaxed);
        result
    }

    /// `hurried` says that someone waits for the disk to catch up.
    #[inline]
    pub fn pressure(&self, hurried: bool) -> Pressure {
        match self.bytes() / LIMIT {
            2.. if self.start_writing_back() => Pressure::Stop,
            0 if !hurried => Pressure::None,
            _ => Pressure::Slow,
        }
    }

    fn bytes(&self) -> u64 {
        self.0.written.load(Relaxed).saturating_sub(self.0.settled.load(Relaxed))
    }

    /// Returns whether a thread is at it.
    fn start_writing_back(&self) -> bool {
        if self.bytes() <= START || self.0.file.is_none() {
            return false;
        }
        if self.0.has_thread.swap(true, Relaxed) {
            return true;
        }
        let backlog = Self(self.0.clone());
        let started = threads::spawn("write-back", move || {
            let sync = || backlog.0.file.iter().try_for_each(File::sync_data);
            while backlog.bytes() > START && backlog.settle(sync).is_ok() {}
            backlog.0.has_thread.store(false, Relaxed);
        });
        started.inspect_err(|_| self.0.has_thread.store(false, Relaxed)).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writers_are_first_slowed_and_then_stopped_until_a_flush() {
        let backlog = Backlog::of(&tempfile::tempfile().unwrap());
        // As if the disk were too slow for the thread to get anywhere.
        backlog.0.has_thread.store(true, Relaxed);
        let pressures = [LIMIT - 1, 1, LIMIT].map(|bytes| {
            backlog.add(bytes as usize);
            backlog.pressure(false)
        });
        assert_eq!(pressures, [Pressure::None, Pressure::Slow, Pressure::Stop]);
        backlog.settle(|| ());
        assert_eq!(
            [false, true].map(|hurried| backlog.pressure(hurried)),
            [Pressure::None, Pressure::Slow]
        );
    }
}
