//! Wakes a thread that sleeps on descriptors.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};

pub struct Waker {
    event: OwnedFd,
    is_raised: AtomicBool,
    /// While its thread is awake, waking it costs no system call.
    is_asleep: AtomicBool,
}

impl Waker {
    pub fn new() -> io::Result<Self> {
        let event = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self { event, is_raised: AtomicBool::new(false), is_asleep: AtomicBool::new(false) })
    }

    pub fn wake(&self) {
        if !self.is_raised.swap(true, SeqCst) && self.is_asleep.load(SeqCst) {
            rustix::io::write(&self.event, &1u64.to_ne_bytes()).ok();
        }
    }

    pub fn is_raised(&self) -> bool {
        self.is_raised.load(SeqCst)
    }

    /// Returns whether it was raised. Call it before looking for what that was about.
    pub fn lower(&self) -> bool {
        self.is_raised() && self.is_raised.swap(false, SeqCst)
    }

    /// Sleeps until it is raised or `other` is readable, for at most `limit`.
    pub fn sleep(&self, other: Option<BorrowedFd<'_>>, limit: Duration) {
        self.is_asleep.store(true, SeqCst);
        if !self.is_raised() {
            let own = self.event.as_fd();
            let mut watched =
                [own, other.unwrap_or(own)].map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
            poll(&mut watched, limit.try_into().ok().as_ref()).ok();
            if !watched[0].revents().is_empty() {
                rustix::io::read(own, &mut [0; 8]).ok();
            }
        }
        self.is_asleep.store(false, SeqCst);
    }
}
