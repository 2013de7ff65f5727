//! Why a request could not be carried. A SCSI error is no failure here: it is a `Response`.

/// A failure of the driver or of what lies between it and the device.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The other side has gone. A command in flight may or may not have run.
    #[error("the device closed the connection")]
    Disconnected,
    /// The other side is silent. The command may still run, and the connection is unusable.
    #[error("the device did not answer in time")]
    TimedOut,
    /// The other side broke the rules of virtio or vhost-user. Connect again.
    #[error("the device broke the protocol: {0}")]
    Protocol(&'static str),
    /// The request was turned down before it reached a logical unit.
    #[error("the device did not deliver the request (virtio-scsi response {0})")]
    NotDelivered(u8),
    /// Part of the request does not fit. Nothing was sent.
    #[error("{what} of {len} bytes exceeds the limit of {limit}")]
    #[non_exhaustive]
    TooLarge {
        /// The part that is too large.
        what: &'static str,
        /// Its size in bytes.
        len: usize,
        /// The most that fits.
        limit: usize,
    },
    /// The slot does not exist, or its earlier request has not completed. Nothing was sent.
    #[error("an earlier request is still in flight")]
    Busy,
    /// Memory that the device can reach could not be allocated.
    #[error("cannot allocate memory to share with the device")]
    NoMemory,
    /// The operating system refused something, such as connecting to the socket.
    #[cfg(feature = "linux")]
    #[error(transparent)]
    Io(#[from] std::io::Error),
}
