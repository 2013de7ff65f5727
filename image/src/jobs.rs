//! The limit on the commands that run functions at once, each of which holds tens of MiB.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Over all clients.
pub const MAX_JOBS: usize = 16;

/// The count of the jobs that run.
#[derive(Clone, Default)]
pub struct Jobs(Arc<AtomicUsize>);

/// Counts as a running job until it is dropped.
pub struct Permit(Jobs);

impl Jobs {
    /// A client's only job passes the limit, so that others cannot shut that client out.
    pub fn admit(&self, is_clients_only: bool) -> Option<Permit> {
        let one_more = |running| (is_clients_only || running < MAX_JOBS).then_some(running + 1);
        self.0.fetch_update(Relaxed, Relaxed, one_more).ok().map(|_| Permit(self.clone()))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}
