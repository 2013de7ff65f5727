//! Writing an image back in the background, so that a flush finds little left to do.
//!
//! Nothing here makes anything count as durable. The store's own flush does that, and it still
//! hears of every error, because Linux reports those to each open file separately.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use parking_lot::{Mutex, RwLock};

/// Writing back starts at this many bytes.
const START: u64 = 8 << 20;
/// Writers that ask are held back at this many.
const LIMIT: u64 = 64 << 20;
/// Up to this many are quick to flush.
const SMALL: u64 = 1 << 20;

/// The bytes that were written to an image and may not be on the host's disk yet.
#[derive(Clone)]
pub struct Backlog(Arc<Shared>);

struct Shared {
    /// The image, opened anew. Without it there is no writing back.
    file: Option<File>,
    written: AtomicU64,
    settled: AtomicU64,
    /// Held while writing back, so that those who wait for it share one go.
    turn: Mutex<()>,
    has_thread: AtomicBool,
    /// Keeps writers away between a write-back and the flush that it prepares.
    gate: RwLock<()>,
}

impl Backlog {
    pub(crate) fn of(image: &File) -> Self {
        let file = File::open(format!("/proc/self/fd/{}", image.as_raw_fd())).ok();
        let (written, settled, turn, has_thread, gate) = Default::default();
        Self(Arc::new(Shared { file, written, settled, turn, has_thread, gate }))
    }

    /// Only one thread at a time writes to the image.
    pub(crate) fn add(&self, bytes: usize) {
        let written = self.0.written.load(Relaxed) + bytes as u64;
        self.0.written.store(written, Relaxed);
        if self.bytes() > START && self.0.file.is_some() && !self.0.has_thread.swap(true, Relaxed) {
            let backlog = self.clone();
            // Without the thread, those who wait do the work.
            let _ = thread::Builder::new().name("write-back".into()).spawn(move || {
                while backlog.write_back_above(START) {}
                backlog.0.has_thread.store(false, Relaxed);
            });
        }
    }

    /// Runs a sync of the image, and takes note of it.
    pub(crate) fn settle<T>(&self, sync: impl FnOnce() -> T) -> T {
        let covered = self.0.written.load(Relaxed);
        let result = sync();
        self.0.settled.fetch_max(covered, Relaxed);
        result
    }

    /// Returns once the backlog is within its limit. Call it without holding the image.
    pub fn wait_for_room(&self) {
        drop(self.0.gate.read());
        self.write_back_above(LIMIT);
    }

    /// Writes the backlog back, and then runs `flush` before it has grown again. Call it without
    /// holding the image, which others can use meanwhile.
    pub fn drained<T>(&self, flush: impl FnOnce() -> T) -> T {
        let _closed = (self.bytes() > SMALL).then(|| self.0.gate.write());
        self.write_back_above(SMALL);
        flush()
    }

    fn bytes(&self) -> u64 {
        self.0.written.load(Relaxed).saturating_sub(self.0.settled.load(Relaxed))
    }

    fn write_back_above(&self, limit: u64) -> bool {
        let Some(file) = self.0.file.as_ref().filter(|_| self.bytes() > limit) else {
            return false;
        };
        let _turn = self.0.turn.lock();
        self.bytes() > limit && self.settle(|| file.sync_data()).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_writer_that_asks_stays_within_the_limit_and_a_flush_finds_nothing_left() {
        let backlog = Backlog::of(&tempfile::tempfile().unwrap());
        // As if the disk were too slow for the thread to get anywhere.
        backlog.0.has_thread.store(true, Relaxed);
        let sizes: Vec<_> = (0..200)
            .map(|_| {
                backlog.add(1 << 20);
                backlog.wait_for_room();
                backlog.bytes()
            })
            .collect();
        assert_eq!(sizes.iter().max(), Some(&LIMIT));
        assert!(backlog.bytes() > SMALL);
        assert_eq!(backlog.drained(|| backlog.bytes()), 0);
    }
}
