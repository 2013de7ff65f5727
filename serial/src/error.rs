//! Why the line failed.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

/// The result of using the line.
pub type Result<T> = std::result::Result<T, Error>;

/// Why the line failed. Each message is complete, so none has a `source`.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The path leads to no free serial port.
    #[error("cannot open {}: {reason}", path.display())]
    Open {
        /// The path.
        path: PathBuf,
        /// What is wrong with it.
        reason: io::Error,
    },
    /// The port has gone, or the board has forgotten the session.
    #[error("the device is gone: it closed the connection or was removed")]
    Disconnected,
    /// The board is silent. The command may still run.
    #[error("the device did not answer within {0:?}")]
    TimedOut(Duration),
    /// The board's answer breaks the protocol.
    #[error("malformed reply from the device: {0}")]
    BadReply(&'static str),
}
