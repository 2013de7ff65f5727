//! Time limits on a daemon's socket.

use std::io;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use rustix::io::{Errno, retry_on_intr};
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use crate::Error;

/// Connects, giving up after `timeout` on a listener whose backlog is full.
pub fn connect(path: &Path, timeout: Duration) -> Result<UnixStream, Error> {
    let address = SocketAddrUnix::new(path).map_err(io::Error::from)?;
    let (family, kind) = (AddressFamily::UNIX, SocketType::STREAM);
    let socket = rustix::net::socket_with(family, kind, SocketFlags::CLOEXEC, None);
    let socket = UnixStream::from(socket.map_err(io::Error::from)?);
    // Linux applies the send timeout to `connect`. Zero would mean no limit.
    socket.set_write_timeout(Some(timeout.max(Duration::from_micros(1))))?;
    match retry_on_intr(|| rustix::net::connect(&socket, &address)) {
        Ok(()) => Ok(socket),
        Err(Errno::AGAIN) => Err(Error::TimedOut),
        Err(error) => Err(Error::Io(error.into())),
    }
}

/// Runs `talk`, and cuts the connection under it after `timeout`. A receive timeout would not
/// do, because `vhost` 0.18 retries a call that timed out.
pub fn with_time_limit<T>(
    socket: &UnixStream,
    timeout: Duration,
    talk: impl FnOnce() -> Result<T, Error>,
) -> Result<T, Error> {
    thread::scope(|scope| {
        let (talking, finished) = mpsc::channel::<()>();
        let watchdog = thread::Builder::new().spawn_scoped(scope, move || {
            let expired = finished.recv_timeout(timeout) == Err(RecvTimeoutError::Timeout);
            if expired {
                let _ = socket.shutdown(Shutdown::Both);
            }
            expired
        })?;
        let result = talk();
        drop(talking);
        match watchdog.join() {
            Ok(false) => result,
            _ => Err(Error::TimedOut),
        }
    })
}
