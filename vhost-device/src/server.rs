//! The main loop: it admits clients, gives the device its periodic turn, and stops on a signal.

use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit, setrlimit};
use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};
use tracing::{error, info, warn};

use crate::device::Device;
use crate::socket::Socket;
use crate::virtio::Client;

/// Over all sockets. A client costs three threads and at most 16.5 MiB of buffers, apart from
/// its commands that run functions.
const MAX_CLIENTS: usize = 64;
/// Each turn flushes. That leaves half a second to finish, and more turns would idle the disk.
const TICK: Duration = Duration::from_millis(500);
/// While background work waits, this pause between its steps lets commands in.
const BUSY_TICK: Duration = Duration::from_millis(1);

pub struct Server {
    sockets: Vec<Socket>,
    /// Becomes readable on SIGTERM or SIGINT.
    stop: UnixStream,
}

impl Server {
    /// Creates the sockets. Whoever connects waits until `serve` is called.
    pub fn listen(paths: &[PathBuf]) -> Result<Self> {
        let (stop, raise) = UnixStream::pair()?;
        for signal in [SIGTERM, SIGINT] {
            signal_hook::low_level::pipe::register(signal, raise.try_clone()?)?;
        }
        // With a handler, a file that outgrows its limit gives an error instead of killing us.
        signal_hook::flag::register(SIGXFSZ, Arc::default())?;
        // Each queue of each guest takes three descriptors, which soon exceeds the usual 1024.
        let mut files = getrlimit(Resource::Nofile);
        files.current = files.maximum;
        let _ = setrlimit(Resource::Nofile, files);

        let sockets = paths.iter().map(|path| Socket::bind(path));
        Ok(Self { sockets: sockets.collect::<Result<_>>()?, stop })
    }

    /// Serves until a signal comes. On return every command that was begun has been answered,
    /// the clients are gone and so are the socket files.
    pub fn serve(self, device: &Device) -> Result<()> {
        for socket in &self.sockets {
            info!("listening on {}", socket.path.display());
        }
        let _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
        osd_program::report_ready();
        let mut clients: Vec<Client> = Vec::new();
        let mut last_nexus = 0;
        let mut upkeep = Upkeep::new();
        while let Some(ready) = self.wait(upkeep.run_if_due(device))? {
            clients.retain(Client::is_connected);
            for socket in ready {
                last_nexus += 1;
                let admitted = match clients.len() {
                    ..MAX_CLIENTS => Client::accept(&socket.listener, device, last_nexus),
                    _ => Err(anyhow!("the limit is {MAX_CLIENTS} clients")),
                };
                match admitted {
                    Ok(client) => clients.push(client),
                    Err(error) => turn_away(socket, &error),
                }
            }
        }
        info!("shutting down");
        Ok(())
    }

    /// The sockets at which a client waits, or `None` once a signal has come.
    fn wait(&self, limit: Duration) -> Result<Option<Vec<&Socket>>> {
        let listeners = self.sockets.iter().map(|socket| &socket.listener);
        let mut watched: Vec<_> = listeners.map(|fd| PollFd::new(fd, PollFlags::IN)).collect();
        watched.push(PollFd::new(&self.stop, PollFlags::IN));
        match poll(&mut watched, Some(&limit.try_into()?)) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error).context("cannot wait for clients"),
        }
        let is_ready = |index: usize| !watched[index].revents().is_empty();
        let ready = (0..self.sockets.len()).filter(|&index| is_ready(index));
        let ready = ready.map(|index| &self.sockets[index]).collect();
        Ok((!is_ready(self.sockets.len())).then_some(ready))
    }
}

fn turn_away(socket: &Socket, reason: &anyhow::Error) {
    warn!("turning away a client of {}: {reason:#}", socket.path.display());
    // Out of descriptors, the client stays in the backlog: do not spin on it.
    if socket.listener.accept().is_err() {
        thread::sleep(TICK);
    }
}

/// The device's own work: flushing, expiring and freeing.
struct Upkeep {
    due: Instant,
    failing: bool,
}

impl Upkeep {
    fn new() -> Self {
        Self { due: Instant::now(), failing: false }
    }

    /// Returns the time until the next turn.
    fn run_if_due(&mut self, device: &Device) -> Duration {
        if Instant::now() >= self.due {
            let result = device.flushing(|firmware| firmware.tick());
            if let (Err(sense), false) = (&result, self.failing) {
                error!("the device's background work failed: {sense}");
            }
            self.failing = result.is_err();
            self.due = Instant::now() + if matches!(result, Ok(true)) { BUSY_TICK } else { TICK };
        }
        self.due.saturating_duration_since(Instant::now())
    }
}
