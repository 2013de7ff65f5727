//! The thread for the device's own work: flushing, checkpoints, freeing and gathering.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use osd_core::hosting::{self, Gatherer};

use super::Target;
use crate::visit::Visit;
use crate::{Image, threads};

/// Each tick flushes. That leaves half a second to finish, and more would idle the disk.
const TICK: Duration = Duration::from_millis(500);
/// The pause between rounds while removed data waits to be freed.
const BUSY_TICK: Duration = Duration::from_millis(1);
/// The device is idle once it has had no command for this long.
const IDLE: Duration = Duration::from_secs(1);
/// The bytes that an idle device gathers at a time.
const WINDOW: usize = 1 << 20;

/// Stops the thread when it is dropped.
pub struct Upkeep {
    stopped: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Upkeep {
    /// An idle device on a block medium gathers at most `gather_rate` bytes a second.
    pub fn start(target: &Arc<Target>, gather_rate: u64) -> io::Result<Self> {
        let stopped = Arc::new(AtomicBool::new(false));
        let (shared, seen) = (target.clone(), stopped.clone());
        let thread = threads::spawn("upkeep", move || {
            shared.image().into_iter().for_each(|image| run(image, gather_rate, &seen));
        })?;
        target.upkeep.get_or_init(|| thread.thread().clone());
        Ok(Self { stopped, thread: Some(thread) })
    }
}

impl Drop for Upkeep {
    fn drop(&mut self) {
        self.stopped.store(true, Relaxed);
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            thread.join().ok();
        }
    }
}

fn run(image: &Image, gather_rate: u64, stopped: &AtomicBool) {
    let (mut flush_due, mut is_failing) = (Instant::now(), false);
    let mut idling = (gather_rate > 0 && image.engines.is_some()).then(|| Idling::new(gather_rate));
    while !stopped.load(Relaxed) {
        let flushes = Instant::now() >= flush_due;
        let visit = Visit::new(image, Some(stopped));
        let result = visit.and_then(|mut visit| hosting::keep_up(&mut visit, flushes));
        if let (Err(sense), false) = (&result, is_failing) {
            tracing::error!("the device's background work failed: {sense}");
        }
        is_failing = result.is_err();
        if flushes {
            flush_due = Instant::now() + TICK;
        }
        let due = match result {
            Ok(true) => Some(Instant::now() + BUSY_TICK),
            Ok(false) => idling.as_mut().and_then(|idling| idling.gather(image, stopped)),
            Err(_) => None,
        };
        let due = due.map_or(flush_due, |due| due.min(flush_due));
        thread::park_timeout(due.saturating_duration_since(Instant::now()));
    }
}

struct Idling {
    gatherer: Gatherer,
    bytes_per_second: u64,
    /// The clients' turns at the last look, and when the device may next gather.
    turns: u64,
    due: Instant,
}

impl Idling {
    fn new(bytes_per_second: u64) -> Self {
        Self { gatherer: Gatherer::default(), bytes_per_second, turns: 0, due: Instant::now() }
    }

    /// Gathers a window if the device is idle and the rate allows. Returns when to come again.
    fn gather(&mut self, image: &Image, stopped: &AtomicBool) -> Option<Instant> {
        let (now, inner) = (Instant::now(), image.lock());
        if std::mem::replace(&mut self.turns, inner.turns) != inner.turns || inner.visitors > 0 {
            self.due = self.due.max(now + IDLE);
        }
        drop(inner);
        if now >= self.due {
            let moved = self.gatherer.step(&mut Visit::new(image, Some(stopped)).ok()?, WINDOW)?;
            self.due = now + Duration::from_secs_f64(moved as f64 / self.bytes_per_second as f64);
        }
        Some(self.due)
    }
}
