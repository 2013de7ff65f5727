//! A second thread that joins in a large read.
//!
//! A pool's scope would wait for a thread that has not even begun. Here the caller does all the
//! work that the helper does not get to, so a busy machine loses nothing.

#![allow(unsafe_code)]

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// It waits awake for this long, since the reads of a stream follow each other sooner than a
/// thread wakes.
const LINGER: Duration = Duration::from_micros(200);

type Work<'a> = &'a (dyn Fn() + Sync);

#[derive(Default)]
struct Offer {
    /// Locked while the helper runs it.
    work: Option<Work<'static>>,
    closed: bool,
}

pub struct Helper {
    offer: Arc<Mutex<Offer>>,
    thread: Thread,
}

impl Helper {
    /// `None` without a second processor or a thread.
    pub fn start() -> Option<Self> {
        thread::available_parallelism().ok().filter(|count| count.get() > 1)?;
        Self::spawn()
    }

    fn spawn() -> Option<Self> {
        let offer = Arc::<Mutex<Offer>>::default();
        let seen = offer.clone();
        let thread = thread::Builder::new().name("helper".into()).spawn(move || help(&seen));
        Some(Self { offer, thread: thread.ok()?.thread().clone() })
    }

    /// Calls `work` here, and at the same time on the helper if that is ready in time.
    pub fn share(&mut self, work: Work<'_>) {
        struct Withdrawal<'a>(&'a Mutex<Offer>);
        impl Drop for Withdrawal<'_> {
            fn drop(&mut self) {
                lock_awake(self.0).work = None;
            }
        }
        let _withdrawal = Withdrawal(&self.offer);
        // SAFETY: the helper uses the reference only while it holds the lock, and the withdrawal
        // clears it under that lock before this call returns or unwinds.
        let lent = unsafe { std::mem::transmute::<Work<'_>, Work<'static>>(work) };
        lock_awake(&self.offer).work = Some(lent);
        self.thread.unpark();
        work();
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        self.offer.lock().closed = true;
        self.thread.unpark();
    }
}

fn lock_awake(offer: &Mutex<Offer>) -> parking_lot::MutexGuard<'_, Offer> {
    let started = Instant::now();
    while started.elapsed() < LINGER {
        if let Some(offer) = offer.try_lock() {
            return offer;
        }
        std::hint::spin_loop();
    }
    offer.lock()
}

fn help(offer: &Mutex<Offer>) {
    let mut worked = Instant::now();
    loop {
        let mut offer = lock_awake(offer);
        if offer.closed {
            return;
        }
        if let Some(work) = offer.work.take() {
            // The caller could not tell that a part of its work was left undone.
            catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| std::process::abort());
            worked = Instant::now();
        }
        drop(offer);
        if worked.elapsed() < LINGER { thread::yield_now() } else { thread::park() }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn a_call_returns_only_when_the_helper_is_done() {
        let mut helper = Helper::spawn().unwrap();
        for _ in 0..100 {
            let (both, ended) = (Barrier::new(2), Mutex::new(0));
            helper.share(&|| {
                both.wait();
                if thread::current().name() == Some("helper") {
                    thread::sleep(2 * LINGER);
                }
                *ended.lock() += 1;
            });
            assert_eq!(ended.into_inner(), 2);
        }
    }
}
