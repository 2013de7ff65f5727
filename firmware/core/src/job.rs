//! A request that waits for functions, for a transport that has the device to itself otherwise.

use alloc::boxed::Box;

use osd_protocol::Cause;

use crate::request::Completion;
use crate::task::Task;

/// How far a request has come.
#[must_use]
pub enum Step {
    /// To its end.
    Done(Completion),
    /// To where it needs functions.
    Waiting(Job),
}

/// A request that waits for functions. It has changed nothing so far, and may be dropped.
///
/// [`work`](Self::work) on it without the device, on any thread, and then give it to
/// [`Device::resume`](crate::Device::resume).
pub struct Job(pub(crate) Box<Task>);

impl Job {
    /// Does a step, which takes at most the fuel of one call of each function in a chain. Returns
    /// whether there are more.
    pub fn work(&mut self) -> bool {
        self.0.run_functions()
    }

    /// Ends the request without the device, for a transport that has no room for it.
    pub fn refuse(self, cause: Cause) -> Completion {
        self.0.refusal(cause.into(), "")
    }
}
