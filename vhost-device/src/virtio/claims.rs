//! How the front end's thread gets at what a round over the queues keeps locked.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// Counts those who wait for a lock, so that a round under endless load knows to let go.
#[derive(Clone, Default)]
pub struct Claims(Arc<AtomicUsize>);

impl Claims {
    pub fn during<T>(&self, wait: impl FnOnce() -> T) -> T {
        self.0.fetch_add(1, Relaxed);
        let result = wait();
        self.0.fetch_sub(1, Relaxed);
        result
    }

    pub fn any(&self) -> bool {
        self.0.load(Relaxed) > 0
    }
}
