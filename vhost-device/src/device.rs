//! The one image that all clients share.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use anyhow::{Context, Result};
use osd_image::{Completion, Image, Job, Request, Step};
use parking_lot::Mutex;

use crate::link::Link;

/// A handle on the image. The lock is fair, so a busy client starves neither the others nor the
/// periodic flush.
#[derive(Clone)]
pub struct Device {
    image: Arc<Mutex<Image>>,
    link: Option<Arc<Link>>,
}

impl Device {
    pub fn new(image: Image) -> Self {
        Self { image: Arc::new(Mutex::new(image)), link: None }
    }

    pub fn behind(self, link: Option<Link>) -> Self {
        Self { link: link.map(Arc::new), ..self }
    }

    /// Runs `work` with the image to itself.
    pub fn with<T>(&self, work: impl FnOnce(&mut Image) -> T) -> T {
        let mut image = self.image.lock();
        abort_on_panic(|| work(&mut image))
    }

    /// Runs a request, up to where it needs functions.
    pub fn begin(&self, request: Request<'_>) -> Step {
        self.carry(request.data_out.len());
        let step = self.with(|image| image.begin(request));
        if let Step::Done(completion) = &step {
            self.carry(completion.data_in_len);
        }
        step
    }

    /// Runs the rest. Functions run without the lock, so nobody else waits for them.
    pub fn finish(&self, mut job: Job, data_in: &mut [u8]) -> Completion {
        loop {
            abort_on_panic(|| while job.work() {});
            match self.with(|image| image.resume(job, data_in)) {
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
        let image = Arc::into_inner(self.image).context("a client still holds the image")?;
        Ok(image.into_inner().close()?)
    }
}

/// After a panic the firmware's memory cannot be trusted, and the medium can: to stop here is no
/// worse than being killed.
fn abort_on_panic<T>(work: impl FnOnce() -> T) -> T {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| std::process::abort())
}
