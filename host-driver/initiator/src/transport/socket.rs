//! A daemon's socket, through our own virtqueue driver.

use std::path::Path;
use std::time::Duration;

use osd_driver::VhostUserDevice;

use super::{Request, Response, Transport};
use crate::{Error, Result};

pub(super) struct Socket(VhostUserDevice);

impl Socket {
    pub(super) fn connect(path: &Path, timeout: Duration) -> Result<Self> {
        VhostUserDevice::connect(path, timeout).map(Self).map_err(|error| match error {
            osd_driver::Error::Io(reason) => Error::Open { path: path.into(), reason },
            other => convert(other, timeout),
        })
    }
}

impl Transport for Socket {
    fn execute(&mut self, request: Request<'_>) -> Result<Response> {
        let Request { cdb, data_out, data_in, timeout } = request;
        let response = self.0.execute(cdb, data_out, data_in, timeout);
        let response = response.map_err(|error| convert(error, timeout))?;
        Response::from_status(response.status, response.sense(), response.data_in_len)
    }

    fn max_transfer(&self) -> usize {
        VhostUserDevice::MAX_TRANSFER
    }
}

fn convert(error: osd_driver::Error, timeout: Duration) -> Error {
    match error {
        osd_driver::Error::Disconnected => Error::Disconnected,
        osd_driver::Error::TimedOut => Error::TimedOut(timeout),
        other => Error::Transport(other.into()),
    }
}
