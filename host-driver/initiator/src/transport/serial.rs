//! A board at the other end of a serial port.

use std::path::Path;
use std::time::Duration;

use osd_serial::SerialLine;

use super::{Request, Response, Transport};
use crate::{Error, Result};

pub(super) struct Board(SerialLine);

impl Board {
    pub(super) fn open(port: &Path, timeout: Duration) -> Result<Self> {
        SerialLine::open(port, timeout).map(Self).map_err(translate)
    }
}

impl Transport for Board {
    fn execute(&mut self, request: Request<'_>) -> Result<Response> {
        let Request { cdb, data_out, data_in, timeout } = request;
        let response = self.0.execute_on(0, cdb, data_out, data_in, timeout).map_err(translate)?;
        Ok(Response::new(response.data_in_len, response.sense))
    }
}

/// A `From` would make the line's error part of our API.
fn translate(error: osd_serial::Error) -> Error {
    match error {
        osd_serial::Error::Open { path, reason } => Error::Open { path, reason },
        osd_serial::Error::Disconnected => Error::Disconnected,
        osd_serial::Error::TimedOut(timeout) => Error::TimedOut(timeout),
        osd_serial::Error::BadReply(what) => Error::BadReply(what),
    }
}
