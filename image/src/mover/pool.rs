//! Threads that run jobs. They start when they are needed, and end when they are not.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::Inbox;
use super::job::Job;
use crate::threads;

const IDLE_LIFETIME: Duration = Duration::from_secs(2);

pub struct Pool(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    has_jobs: Condvar,
    most_threads: usize,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<(Job, Arc<Inbox>)>,
    threads: usize,
}

impl Pool {
    pub fn new(most_threads: usize) -> Self {
        Self(Arc::new(Shared { state: Mutex::default(), has_jobs: Condvar::new(), most_threads }))
    }

    pub(super) fn run(&self, job: Job, inbox: Arc<Inbox>) {
        let mut state = self.0.state.lock();
        state.jobs.push_back((job, inbox));
        if self.0.has_jobs.notify_one() || state.threads == self.0.most_threads {
            return;
        }
        let shared = self.0.clone();
        match threads::spawn("mover", move || shared.serve()) {
            Ok(_) => state.threads += 1,
            Err(_) if state.threads == 0 => work_off(&mut state),
            Err(_) => {}
        }
    }
}

impl Shared {
    fn serve(&self) {
        let mut state = self.state.lock();
        loop {
            work_off(&mut state);
            if self.has_jobs.wait_for(&mut state, IDLE_LIFETIME).timed_out()
                && state.jobs.is_empty()
            {
                state.threads -= 1;
                return;
            }
        }
    }
}

fn work_off(state: &mut MutexGuard<'_, State>) {
    while let Some((mut job, inbox)) = state.jobs.pop_front() {
        MutexGuard::unlocked(state, move || {
            let result = job.run(&inbox.disk);
            inbox.done.lock().push((job.number, result));
            inbox.waker.wake();
        });
    }
}
