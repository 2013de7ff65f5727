//! Starting the device's threads.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread::{Builder, JoinHandle};

/// A panic on the thread ends the process. Others would wait for it for ever, and the firmware's
/// memory cannot be trusted. The medium can: to stop is no worse than being killed.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    let guarded = || catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| std::process::abort());
    Builder::new().name(name.into()).spawn(guarded)
}
