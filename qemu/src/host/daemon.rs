//! The daemon behind the guest's device: one of our own, or one that is already running.

use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use osd_driver::ScsiDevice;
use osd_vm::{Child, find_ours};
use rustix::process::Signal;

use crate::arguments::Arguments;

const ANSWER_TIME: Duration = Duration::from_secs(60);

pub struct Daemon {
    /// A connection that nothing has been said on, for QEMU.
    pub connection: UnixStream,
    own: Option<Child>,
}

impl Daemon {
    pub fn reach(arguments: &Arguments) -> Result<Vec<Self>> {
        if arguments.socket.is_empty() {
            return Ok(vec![Self::start(arguments)?]);
        }
        let attached = arguments.socket.iter().map(|socket| {
            let connection = connect(socket)
                .with_context(|| format!("cannot attach to {}", socket.display()))?;
            Ok(Self { connection, own: None })
        });
        attached.collect()
    }

    fn start(arguments: &Arguments) -> Result<Self> {
        // Socket and scratch image lose their names once they are open, so a kill leaves no file.
        let folder = tempfile::tempdir().context("cannot create a temporary folder")?;
        let (socket, scratch) = (folder.path().join("socket"), folder.path().join("scratch.img"));
        let mut command = Command::new(find_ours("vhost-device-osd")?);
        command.arg("--socket-path").arg(&socket);
        command
            .arg("--image")
            .arg(std::path::absolute(arguments.image.as_ref().unwrap_or(&scratch))?);
        command.args(["--log", "warn"]);
        command.args(arguments.size.map(|size| format!("--size={size}")));
        command.args(arguments.media.as_ref().map(|media| format!("--media={media}")));
        if let Some(socket) = &arguments.fault_socket {
            // This way no name is an option, and a socket's path stays short.
            command.arg("--fault-socket").arg(Path::new(".").join(socket));
        }
        if let Some(trace) = &arguments.trace {
            command.arg("--trace").arg(std::path::absolute(trace)?);
        }
        // In a group of its own, Ctrl-C reaches it through us, after the guest has stopped.
        command.stdin(Stdio::null()).stdout(Stdio::null()).process_group(0);
        let mut child = Child::spawn(command, Signal::TERM, &[])?;
        loop {
            match connect(&socket) {
                Ok(connection) => return Ok(Self { connection, own: Some(child) }),
                Err(_) if child.has_ended() => bail!("the daemon did not start"),
                Err(osd_driver::Error::Io(_) | osd_driver::Error::Disconnected) => {
                    thread::sleep(Duration::from_millis(5));
                }
                Err(error) => return Err(error).context("the daemon did not start"),
            }
        }
    }

    /// Lets a daemon of our own close its image.
    pub fn leave(self) -> Result<()> {
        if let Some(mut child) = self.own {
            let status = child.end()?;
            ensure!(status.success(), "the daemon failed ({status})");
        }
        Ok(())
    }
}

/// Tries a handshake first, because QEMU would wait for ever on a daemon that does not answer.
fn connect(socket: &Path) -> Result<UnixStream, osd_driver::Error> {
    ScsiDevice::connect(socket, ANSWER_TIME)?;
    Ok(UnixStream::connect(socket)?)
}
