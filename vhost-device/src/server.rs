//! The main loop: it admits clients, and stops on a signal.

use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use osd_image::target::Target;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit, setrlimit};
use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};
use tracing::{info, warn};

use crate::socket::Socket;
use crate::virtio::Client;

/// Over all sockets.
const MAX_CLIENTS: usize = 64;
/// How often clients that have gone are cleared away.
const TICK: Duration = Duration::from_millis(500);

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
    pub fn serve(self, target: &Arc<Target>) -> Result<()> {
        for socket in &self.sockets {
            info!("listening on {}", socket.path.display());
        }
        let _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
        osd_program::report_ready();
        let mut clients: Vec<Client> = Vec::new();
        let mut last_nexus = 0;
        while let Some(ready) = self.wait(TICK)? {
            clients.retain(Client::is_connected);
            for socket in ready {
                last_nexus += 1;
                let admitted = match clients.len() {
                    ..MAX_CLIENTS => Client::accept(&socket.listener, target, last_nexus),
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
