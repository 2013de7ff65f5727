//! The life of one connection.

use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result, anyhow};
use osd_image::target::Target;
use tracing::{info, warn};
use vhost::vhost_user::{Error as ProtocolError, Listener};
use vhost_user_backend::{Error as DaemonError, ShutdownHandle, VhostUserDaemon};

use super::backend::Backend;

/// A connected front end. Dropping it answers the commands in progress, then hangs up.
pub struct Client {
    backend: Arc<Backend>,
    connection: ShutdownHandle,
    supervisor: Option<JoinHandle<()>>,
}

impl Client {
    /// Takes the connection that waits at `listener`.
    pub fn accept(listener: &UnixListener, target: &Arc<Target>, nexus: u64) -> Result<Self> {
        let backend = Arc::new(Backend::new(target.connect(nexus)?, nexus)?);
        let name = format!("client-{nexus}");
        let mut daemon = VhostUserDaemon::new(name.clone(), backend.clone(), backend.memory())
            .map_err(|error| anyhow!("{error}"))?;
        (daemon.start(&mut Listener::from(listener.try_clone()?)))
            .map_err(|error| anyhow!("{error}"))?;
        let connection = daemon.shutdown_handle().context("the connection is gone")?;
        info!("client {nexus} connected");

        let supervised = backend.clone();
        let supervisor = thread::Builder::new().name(name).spawn(move || {
            match daemon.wait() {
                Ok(()) | Err(DaemonError::HandleRequest(ProtocolError::Disconnected)) => {}
                Err(error) => warn!("client {nexus}: {error}"),
            }
            supervised.hang_up();
            // This ends the queue worker, and unmaps the client's memory.
            drop(daemon);
            info!("client {nexus} disconnected");
        })?;
        Ok(Self { backend, connection, supervisor: Some(supervisor) })
    }

    pub fn is_connected(&self) -> bool {
        (self.supervisor.as_ref()).is_some_and(|thread| !thread.is_finished())
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.backend.stop();
        self.connection.shutdown();
        if let Some(supervisor) = self.supervisor.take() {
            let _ = supervisor.join();
        }
    }
}
