//! The host's end of the link: it gives the guest its job and carries the standard streams.

use std::io::{self, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;

use crate::link::{self, Job, ToGuest, ToHost};

/// What ends a run, or changes what it waits for.
pub enum Event {
    Booted,
    Exited(u8),
    /// QEMU ended before the job did.
    Stopped,
    TooManyReboots,
    StreamFailed(&'static str, io::Error),
    DaemonGone,
    Signal(i32),
}

/// The sending side of the link.
struct Outbox {
    link: UnixStream,
    stdin_ended: bool,
}

impl Outbox {
    fn send(&self, message: ToGuest) {
        // A link that has closed is noticed by its reader.
        let _ = link::send(&self.link, &message);
    }
}

fn lock(outbox: &Mutex<Outbox>) -> MutexGuard<'_, Outbox> {
    outbox.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Starts `job` on each boot, and reports to `events` until it has ended.
pub fn start(link: UnixStream, job: Job, reboots: u32, events: Sender<Event>) -> io::Result<()> {
    let from_guest = BufReader::with_capacity(1 << 16, link.try_clone()?);
    let outbox = Arc::new(Mutex::new(Outbox { link, stdin_ended: false }));
    thread::spawn(move || events.send(relay(from_guest, &outbox, &job, reboots, &events)));
    Ok(())
}

fn relay(
    mut from_guest: BufReader<UnixStream>,
    outbox: &Arc<Mutex<Outbox>>,
    job: &Job,
    reboots: u32,
    events: &Sender<Event>,
) -> Event {
    let mut boot = 0;
    while let Some(message) = link::receive(&mut from_guest) {
        match message {
            ToHost::Stdout(bytes) => {
                let mut stdout = io::stdout();
                if let Err(error) = stdout.write_all(&bytes).and_then(|()| stdout.flush()) {
                    return Event::StreamFailed("standard output", error);
                }
            }
            ToHost::Stderr(bytes) => {
                if let Err(error) = io::stderr().write_all(&bytes) {
                    return Event::StreamFailed("standard error", error);
                }
            }
            ToHost::Exited(status) => return Event::Exited(status),
            ToHost::Rebooting | ToHost::Ready { .. } if boot > reboots => {
                return Event::TooManyReboots;
            }
            ToHost::Rebooting => lock(outbox).send(ToGuest::MayReboot),
            ToHost::Ready { token } => {
                boot += 1;
                let _ = events.send(Event::Booted);
                let sender = lock(outbox);
                sender.send(ToGuest::Start { token, boot, job: job.clone() });
                if sender.stdin_ended {
                    sender.send(ToGuest::StdinEnded);
                }
                // A terminal is QEMU's to read.
                if boot == 1 && job.terminal.is_none() {
                    let (outbox, events) = (outbox.clone(), events.clone());
                    thread::spawn(move || forward_stdin(&outbox, &events));
                }
            }
        }
    }
    Event::Stopped
}

fn forward_stdin(outbox: &Mutex<Outbox>, events: &Sender<Event>) {
    let forwarded = link::pump(io::stdin(), |bytes| {
        lock(outbox).send(ToGuest::Stdin(bytes));
        Ok(())
    });
    match forwarded {
        Ok(()) => {
            let mut sender = lock(outbox);
            sender.stdin_ended = true;
            sender.send(ToGuest::StdinEnded);
        }
        // The job must not take what it has so far for the whole.
        Err(error) => drop(events.send(Event::StreamFailed("standard input", error))),
    }
}
