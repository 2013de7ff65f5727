//! A thread's hold on the device during long work, and the errands that it runs without the lock.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use osd_core::hosting::{Errand, Host, Transfer};
use osd_protocol::{Cause, Sense};
use osd_store::MediumError;
use parking_lot::MutexGuard;

use crate::backlog::{self, Pressure};
use crate::firmware::{AnyMedium, HostDevice};
use crate::jobs::{Jobs, Permit};
use crate::mover::{self, Engines, Mover};
use crate::unit::{Image, Inner};
use crate::waker::Waker;

/// Between two turns others get the device for at most so long, if they come back for it so soon.
const COURTESY: Duration = Duration::from_micros(400);
const SOON: Duration = Duration::from_micros(20);
/// How often a wait looks whether it is still wanted.
const GLANCE: Duration = Duration::from_millis(2);
/// From this many runs on, a read is worth having them in flight together.
const MANY_RUNS: usize = 8;

pub struct Visit<'a> {
    image: &'a Image,
    inner: MutexGuard<'a, Inner>,
    aborted: Option<&'a AtomicBool>,
    mover: Option<Mover>,
    /// Where its command must get a permit for functions, unless it has one.
    pub jobs: Option<Jobs>,
    permit: Option<Permit>,
}

impl<'a> Visit<'a> {
    pub fn new(image: &'a Image, aborted: Option<&'a AtomicBool>) -> Result<Self, Sense> {
        let mut inner = image.lock();
        inner.device()?;
        inner.visitors += 1;
        Ok(Self { image, inner, aborted, mover: None, jobs: None, permit: None })
    }

    fn pause(&mut self) {
        let (mut turns, started) = (self.inner.turns, Instant::now());
        MutexGuard::bump(&mut self.inner);
        // Otherwise a client with a deep queue would get one command in for each of our turns.
        while std::mem::replace(&mut turns, self.inner.turns) != turns
            && started.elapsed() < COURTESY
        {
            let left = Instant::now();
            MutexGuard::unlocked(&mut self.inner, || {
                while left.elapsed() < SOON {
                    thread::yield_now();
                }
            });
        }
    }

    fn pace(&mut self, bytes: usize, hurried: bool) {
        self.pause();
        let until = Instant::now() + backlog::delay(bytes);
        while self.interruption().is_none() {
            let left = match self.image.pressure(hurried) {
                Pressure::None => return,
                Pressure::Slow => until.saturating_duration_since(Instant::now()),
                Pressure::Stop => GLANCE,
            };
            if left.is_zero() {
                return;
            }
            MutexGuard::unlocked(&mut self.inner, || thread::sleep(left.min(GLANCE)));
        }
    }

    fn wake_writers(&mut self) {
        if Arc::strong_count(&self.inner.waiting) > 1 {
            let waiting = std::mem::take(&mut self.inner.waiting);
            waiting.store(true, SeqCst);
            self.inner.woken = Some(waiting);
            self.inner.wakers.drain(..).for_each(|waker| waker.wake());
            self.image.changed.notify_all();
        }
    }

    fn let_writers_pass(&mut self) {
        let is_held = |ticket: &Arc<_>| Arc::strong_count(ticket) > 1;
        if let Some(ticket) = self.inner.woken.take().filter(is_held) {
            let started = Instant::now();
            MutexGuard::unlocked_fair(&mut self.inner, || {
                while is_held(&ticket) && started.elapsed() < GLANCE {
                    thread::yield_now();
                }
            });
        }
    }
}

fn read(
    engines: &Arc<Engines>,
    mover: &mut Option<Mover>,
    transfer: &mut Transfer,
    buffer: &mut [u8],
) -> Result<(), MediumError> {
    let is_scattered = transfer.extent().0 >= MANY_RUNS;
    if is_scattered && mover.is_none() {
        *mover = Waker::new().ok().map(|waker| Mover::new(engines.clone(), Arc::new(waker)));
    }
    match mover.as_mut().filter(|_| is_scattered) {
        Some(mover) => mover.read_now(transfer, buffer),
        None => mover::read_in_line(&engines.disk, transfer, buffer),
    }
}

impl Host<'static> for Visit<'_> {
    type Medium = AnyMedium;
    type Platform = crate::host::Host;

    #[inline]
    fn device(&mut self) -> &mut HostDevice {
        self.inner.device().expect("the firmware stays while it has visitors")
    }

    fn run(&mut self, errand: Errand<'_>) -> Result<(), MediumError> {
        match errand {
            Errand::Pause => self.pause(),
            Errand::Pace { bytes, hurried } => self.pace(bytes, hurried),
            Errand::AwaitWriter => {
                let _ticket = self.inner.waiting.clone();
                self.image.changed.wait_for(&mut self.inner, GLANCE);
            }
            Errand::WakeWriters => self.wake_writers(),
            Errand::LetWritersPass => self.let_writers_pass(),
            Errand::Compute(work) => MutexGuard::unlocked_fair(&mut self.inner, work),
            transfer => {
                let (engines, mover) = (self.image.engines.as_ref(), &mut self.mover);
                let engines = engines.ok_or(MediumError::Failed)?;
                return MutexGuard::unlocked_fair(&mut self.inner, || match transfer {
                    Errand::Fetch(bytes) => mover::fetch_in_line(&engines.disk, bytes),
                    Errand::Read(transfer, buffer) => read(engines, mover, transfer, buffer),
                    Errand::Write(transfer, buffer) => {
                        mover::write_in_line(&engines.disk, transfer, buffer)
                    }
                    _ => engines.disk.flush(),
                });
            }
        }
        Ok(())
    }

    fn admits_functions(&mut self) -> bool {
        self.jobs.take().is_none_or(|jobs| {
            self.permit = jobs.admit(false);
            self.permit.is_some()
        })
    }

    fn interruption(&self) -> Option<Cause> {
        if self.aborted.is_some_and(|aborted| aborted.load(Relaxed)) {
            return Some(Cause::Aborted);
        }
        self.image.is_off().then_some(Cause::Busy)
    }
}

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        self.inner.visitors -= 1;
        if self.inner.visitors == 0 {
            self.image.changed.notify_all();
        }
    }
}
