//! Child processes that cannot outlive us.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::process::CommandExt;
use std::process::{self, Command, ExitStatus};

use anyhow::{Context, Result};
use rustix::io::{Errno, FdFlags, fcntl_setfd};
use rustix::process::{
    Pid, Signal, getpid, getppid, kill_process, set_parent_process_death_signal,
};

/// A process that gets its signal when this is dropped or when we die, even by SIGKILL.
pub struct Child {
    process: process::Child,
    ending: Signal,
}

impl Child {
    /// Starts `command`, which inherits the `shared` descriptors under their present numbers.
    /// Call this on the main thread: Linux sends the signal when the calling thread ends.
    pub fn spawn(mut command: Command, ending: Signal, shared: &[BorrowedFd]) -> Result<Self> {
        let parent = getpid();
        let shared: Vec<_> = shared.iter().map(AsRawFd::as_raw_fd).collect();
        let prepare = move || {
            set_parent_process_death_signal(Some(ending))?;
            if getppid() != Some(parent) {
                return Err(Errno::SRCH.into());
            }
            for &fd in &shared {
                // SAFETY: the caller lends these descriptors until `spawn` returns, and the
                // command, which is ours, is not started again.
                fcntl_setfd(unsafe { BorrowedFd::borrow_raw(fd) }, FdFlags::empty())?;
            }
            Ok(())
        };
        // SAFETY: between fork and exec, `prepare` only makes system calls. It neither allocates
        // nor locks.
        unsafe { command.pre_exec(prepare) };
        let process = command.spawn();
        let process =
            process.with_context(|| format!("cannot run {}", command.get_program().display()))?;
        Ok(Self { process, ending })
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.process.try_wait(), Ok(None))
    }

    /// Ends the process if it still runs, and waits for it.
    pub fn end(&mut self) -> io::Result<ExitStatus> {
        if !self.has_ended() {
            kill_process(Pid::from_child(&self.process), self.ending)?;
        }
        self.process.wait()
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = self.end();
    }
}
