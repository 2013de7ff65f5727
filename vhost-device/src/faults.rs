//! The socket through which the host breaks the flash chip. It speaks no virtio, so a guest has no
//! way to it.
//!
//! A client sends one [`Fault`] as a line of JSON, and gets one line back: `ok`, or the reason.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use osd_image::Fault;
use osd_image::target::Target;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tracing::info;

use crate::socket::Socket;

const MAX_REQUEST: u64 = 1024;
/// Clients take turns, so a slow one is not waited for any longer.
const PATIENCE: Duration = Duration::from_secs(2);
const STOP_CHECK: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };

/// Answers on `socket`, if there is one, for as long as `work` runs.
pub fn serve_during<T>(socket: Option<&Socket>, target: &Target, work: impl FnOnce() -> T) -> T {
    let Some(socket) = socket else { return work() };
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                poll(&mut [PollFd::new(&socket.listener, PollFlags::IN)], Some(&STOP_CHECK)).ok();
                if let Ok((client, _)) = socket.listener.accept() {
                    let outcome = answer(&client, target);
                    let reply = outcome.map_or_else(|error| format!("{error:#}"), |()| "ok".into());
                    writeln!(&client, "{reply}").ok();
                }
            }
        });
        let result = work();
        done.store(true, Ordering::Relaxed);
        result
    })
}

fn answer(client: &UnixStream, target: &Target) -> Result<()> {
    let request = Hurried { client, deadline: Instant::now() + PATIENCE };
    let mut line = String::new();
    BufReader::new(request.take(MAX_REQUEST)).read_line(&mut line).context("no fault was sent")?;
    let request = line.trim_start_matches('\u{feff}');
    let fault: Fault = serde_json::from_str(request).context("that is no fault")?;
    target.image().context("a board's flash takes no faults")?.inject(fault)?;
    info!("injected {}", serde_json::to_string(&fault)?);
    Ok(())
}

/// A socket's own timeout starts anew with each byte.
struct Hurried<'a> {
    client: &'a UnixStream,
    deadline: Instant,
}

impl Read for Hurried<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return Err(io::ErrorKind::TimedOut.into());
        }
        self.client.set_read_timeout(Some(left))?;
        self.client.read(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => io::ErrorKind::TimedOut.into(),
            _ => error,
        })
    }
}
