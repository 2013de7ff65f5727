//! The one device that all clients share.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use anyhow::{Context, Result};
use osd_image::{Backlog, Completion, Job, Request, Step};
use parking_lot::Mutex;

use crate::firmware::Firmware;
use crate::jobs::Jobs;
use crate::link::Link;

/// A handle on the firmware. The lock is fair, so a busy client starves neither the others nor the
/// periodic flush.
#[derive(Clone)]
pub struct Device {
    firmware: Arc<Mutex<Firmware>>,
    backlog: Option<Backlog>,
    link: Option<Arc<Link>>,
    pub jobs: Jobs,
}

impl Device {
    pub fn new(firmware: impl Into<Firmware>) -> Self {
        let firmware = firmware.into();
        let backlog = if let Firmware::Here(image) = &firmware { image.backlog() } else { None };
        Self {
            firmware: Arc::new(Mutex::new(firmware)),
            backlog,
            link: None,
            jobs: Jobs::default(),
        }
    }

    pub fn behind(self, link: Option<Link>) -> Self {
        Self { link: link.map(Arc::new), ..self }
    }

    /// Runs `work` with the firmware to itself.
    pub fn with<T>(&self, work: impl FnOnce(&mut Firmware) -> T) -> T {
        let mut firmware = self.firmware.lock();
        abort_on_panic(|| work(&mut firmware))
    }

    /// As [`Self::with`], for work that flushes. Most of that is done before taking the lock.
    pub fn flushing<T>(&self, work: impl FnOnce(&mut Firmware) -> T) -> T {
        match &self.backlog {
            Some(backlog) => backlog.drained(|| self.with(work)),
            None => self.with(work),
        }
    }

    /// Holds back a client that writes faster than the disk.
    pub fn pace(&self) {
        self.backlog.iter().for_each(Backlog::wait_for_room);
    }

    /// Runs a request, up to where it needs functions.
    pub fn begin(&self, request: Request<'_>) -> Step {
        self.carry(request.data_out.len());
        let step = self.with(|firmware| firmware.begin(request));
        if let Step::Done(completion) = &step {
            self.carry(completion.data_in_len);
        }
        step
    }

    /// Runs the rest. Functions run without the lock, so nobody else waits for them.
    pub fn finish(&self, mut job: Job, data_in: &mut [u8]) -> Completion {
        loop {
            abort_on_panic(|| while job.work() {});
            match self.with(|firmware| firmware.resume(job, data_in)) {
                Step::Waiting(more) => job = more,
                Step::Done(completion) => {
                    self.carry(completion.data_in_len);
                    return completion;
                }
            }
        }
    }

    fn carry(&self, bytes: usize) {
        self.link.iter().for_each(|link| link.carry(bytes));
    }

    /// Closes the image, which takes the last handle.
    pub fn close(self) -> Result<()> {
        let firmware = Arc::into_inner(self.firmware).context("a client still holds the image")?;
        firmware.into_inner().close()
    }
}

/// After a panic the firmware's memory cannot be trusted, and the medium can: to stop here is no
/// worse than being killed.
fn abort_on_panic<T>(work: impl FnOnce() -> T) -> T {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| std::process::abort())
}
