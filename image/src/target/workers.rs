//! Threads for what would keep a client's other commands waiting: functions, long commands and
//! slow flushes.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::JoinHandle;

use osd_core::Completion;
use osd_core::hosting::{self, Stop};
use osd_protocol::{Cause, Sense};

use super::Target;
use super::entry::Entry;
use crate::visit::Visit;
use crate::waker::Waker;
use crate::{Image, threads};

pub enum Report {
    Ended(usize, Box<Entry>),
    Flushed(Result<(), Sense>),
}

/// Dropping it waits for the threads.
pub struct Workers {
    target: Arc<Target>,
    waker: Arc<Waker>,
    reports: (Sender<Report>, Receiver<Report>),
    threads: Vec<JoinHandle<()>>,
}

impl Workers {
    pub fn new(target: Arc<Target>, waker: Arc<Waker>) -> Self {
        Self { target, waker, reports: channel(), threads: Vec::new() }
    }

    /// Takes a command from `stop` to its end. Without a thread to be had, it does so here.
    pub fn finish(
        &mut self,
        (number, nexus): (usize, u64),
        mut entry: Box<Entry>,
        stop: Stop,
        aborted: Arc<AtomicBool>,
    ) {
        let jobs = (!matches!(stop, Stop::Functions)).then(|| self.target.jobs.clone());
        self.start(move |image| {
            let (task, request) = entry.request(nexus);
            let visit = Visit::new(image, Some(&aborted));
            let ended = visit.map(|mut visit| {
                visit.jobs = jobs;
                hosting::finish(&mut visit, task, request, stop)
            });
            entry.completion = ended.unwrap_or_else(Completion::from);
            Report::Ended(number, entry)
        });
    }

    pub fn flush(&mut self) {
        self.start(|image| Report::Flushed(flush(image)));
    }

    pub fn report(&mut self) -> Option<Report> {
        self.reports.1.try_recv().ok()
    }

    fn start(&mut self, work: impl FnOnce(&Image) -> Report + Send + 'static) {
        self.threads.extract_if(.., |thread| thread.is_finished()).for_each(|it| _ = it.join());
        let (target, waker, reports) =
            (self.target.clone(), self.waker.clone(), self.reports.0.clone());
        let run = move || {
            let report = target.image().map_or(Report::Flushed(Err(Cause::Other.into())), work);
            reports.send(report).ok();
            waker.wake();
        };
        // The work must not be lost with a thread that does not start.
        let (give, take) = channel();
        match threads::spawn("command", move || take.recv().into_iter().for_each(call)) {
            Ok(thread) => {
                give.send(run).ok();
                self.threads.push(thread);
            }
            Err(_) => run(),
        }
    }
}

fn call(work: impl FnOnce()) {
    work();
}

pub fn flush(image: &Image) -> Result<(), Sense> {
    hosting::flush(&mut Visit::new(image, None)?)
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}
