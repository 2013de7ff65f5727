//! Reads through io_uring.

#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::os::fd::{AsRawFd, BorrowedFd};

use io_uring::{IoUring, opcode, types};

use super::job::{Job, MAX_FETCH};
use crate::disk::Disk;

const DEPTH: usize = 256;

/// It must not be dropped before all its jobs have been reaped.
pub struct Ring {
    ring: IoUring,
    /// The jobs that the kernel has, by their user data, and the places that are free.
    running: Vec<Option<Job>>,
    free: Vec<usize>,
    waiting: VecDeque<Job>,
    /// What fetches read into. Nothing looks at it.
    sink: Vec<u8>,
}

impl Ring {
    /// Nothing if the kernel lacks io_uring or forbids it.
    pub fn new() -> Option<Self> {
        // Since Linux 5.19, completions need not interrupt a thread that is going to look anyway.
        let polite =
            IoUring::builder().setup_coop_taskrun().setup_taskrun_flag().build(DEPTH as u32);
        let ring = polite.or_else(|_| IoUring::new(DEPTH as u32)).ok()?;
        // A filter may let a ring be made, and then not be entered.
        ring.submit().ok()?;
        let (running, free) = ((0..DEPTH).map(|_| None).collect(), (0..DEPTH).rev().collect());
        Some(Self { ring, running, free, waiting: VecDeque::new(), sink: vec![0; MAX_FETCH] })
    }

    pub fn push(&mut self, job: Job) {
        self.waiting.push_back(job);
    }

    pub fn has_unsent(&self) -> bool {
        !self.waiting.is_empty() && !self.free.is_empty()
    }

    pub fn has_completions(&mut self) -> bool {
        !self.ring.completion().is_empty() || self.ring.submission().taskrun()
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        // SAFETY: the ring keeps its descriptor open for as long as it is borrowed.
        unsafe { BorrowedFd::borrow_raw(self.ring.as_raw_fd()) }
    }

    /// Submits what waits, and gives `done` each job that has ended, and whether all was read.
    pub fn reap(&mut self, disk: &Disk, mut done: impl FnMut(Job, bool)) {
        loop {
            self.submit(disk);
            let before = self.free.len();
            for completion in self.ring.completion() {
                let place = completion.user_data() as usize;
                self.free.push(place);
                if let Some(job) = self.running[place].take() {
                    let is_whole = usize::try_from(completion.result()) == Ok(job.len());
                    done(job, is_whole);
                }
            }
            if self.waiting.is_empty() || self.free.len() == before {
                return;
            }
        }
    }

    fn submit(&mut self, disk: &Disk) {
        let mut queue = self.ring.submission();
        while !self.free.is_empty()
            && let Some(job) = self.waiting.pop_front()
            && let Some(place) = self.free.pop()
        {
            let target = job.target().unwrap_or(self.sink.as_mut_ptr());
            let read =
                opcode::Read::new(types::Fd(disk.file.as_raw_fd()), target, job.len() as u32);
            let entry = read.offset(job.offset).build().user_data(place as u64);
            // SAFETY: the job owns its bytes, and is kept until its completion has been seen. No
            // fetch is longer than the sink.
            unsafe { queue.push(&entry) }.expect("the queue has a place for each job");
            self.running[place] = Some(job);
        }
        let has_work = !queue.is_empty() || queue.taskrun();
        drop(queue);
        if has_work {
            // What the kernel has no memory for now stays in the queue, for the next call.
            self.ring.submit().ok();
        }
    }
}
