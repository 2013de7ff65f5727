//! The one image that all clients share.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use anyhow::{Context, Result};
use osd_image::{Completion, Image, Request, Step};
use parking_lot::Mutex;

/// A handle on the image. The lock is fair, so a busy client starves neither the others nor the
/// periodic flush.
#[derive(Clone)]
pub struct Device(Arc<Mutex<Image>>);

impl Device {
    pub fn new(image: Image) -> Self {
        Self(Arc::new(Mutex::new(image)))
    }

    /// Runs `work` with the image to itself.
    pub fn with<T>(&self, work: impl FnOnce(&mut Image) -> T) -> T {
        let mut image = self.0.lock();
        // After a panic the firmware's memory cannot be trusted, and the medium can: to stop here
        // is no worse than being killed.
        catch_unwind(AssertUnwindSafe(|| work(&mut image)))
            .unwrap_or_else(|_| std::process::abort())
    }

    /// Runs a request. Its functions run without the lock, so other clients do not wait for them.
    pub fn execute(&self, request: Request<'_>) -> Completion {
        let mut step =
            self.with(|image| image.begin(Request { data_in: &mut *request.data_in, ..request }));
        loop {
            match step {
                Step::Done(completion) => return completion,
                Step::Waiting(mut job) => {
                    while job.work() {}
                    step = self.with(|image| image.resume(job, request.data_in));
                }
            }
        }
    }

    /// Closes the image, which takes the last handle.
    pub fn close(self) -> Result<()> {
        let image = Arc::into_inner(self.0).context("a client still holds the image")?;
        Ok(image.into_inner().close()?)
    }
}
