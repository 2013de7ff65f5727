//! Work on several devices at once.

use std::{panic, thread};

/// Runs `work` on each job, each in a thread of its own, and returns the results in order.
pub fn in_parallel<J: Send, T: Send>(
    jobs: impl IntoIterator<Item = J>,
    work: impl Fn(J) -> T + Sync,
) -> Vec<T> {
    let mut jobs = jobs.into_iter();
    let Some(own) = jobs.next() else { return Vec::new() };
    thread::scope(|scope| {
        let others: Vec<_> = jobs.map(|job| scope.spawn(|| work(job))).collect();
        let own = work(own);
        let others = others.into_iter().map(|thread| thread.join());
        let others =
            others.map(|result| result.unwrap_or_else(|cause| panic::resume_unwind(cause)));
        [own].into_iter().chain(others).collect()
    })
}
