//! Our own virtqueue driver, on a daemon's socket or on a guest's PCI device.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use osd_driver::{Bus, ScsiDevice};

use super::{Request, Response, Slotted, Transport};
use crate::{Error, Result};

/// The driver keeps its slot 0 for `execute`.
struct Virtio<B: Bus>(ScsiDevice<B>);

pub(super) fn adopt<B: Bus + Send + 'static>(
    opened: Result<ScsiDevice<B>, osd_driver::Error>,
    path: &Path,
    timeout: Duration,
) -> Result<Box<dyn Slotted>> {
    match opened {
        Ok(device) => Ok(Box::new(Virtio(device))),
        Err(osd_driver::Error::Io(reason)) => Err(Error::Open { path: path.into(), reason }),
        Err(other) => Err(after(timeout)(other)),
    }
}

impl<B: Bus + Send> Transport for Virtio<B> {
    fn execute(&mut self, request: Request<'_>) -> Result<Response> {
        let Request { cdb, data_out, data_in, timeout } = request;
        convert(self.0.execute(cdb, data_out, data_in, timeout).map_err(after(timeout))?)
    }

    fn max_transfer(&self) -> usize {
        osd_driver::MAX_TRANSFER
    }
}

impl<B: Bus + Send> Slotted for Virtio<B> {
    fn divide(&mut self, depth: usize, size: usize) -> Result<usize> {
        self.0.divide(depth, size).map_err(lost)
    }

    fn buffers(&mut self, slot: usize) -> Result<[&mut [u8]; 2]> {
        self.0.buffers(slot + 1).map_err(lost)
    }

    fn submit(
        &mut self,
        slot: usize,
        cdb: &[u8],
        out: Range<usize>,
        room: usize,
        _: Duration,
    ) -> Result<()> {
        self.0.submit(slot + 1, cdb, out, room).map_err(lost)
    }

    fn complete(&mut self, timeout: Duration) -> Result<(usize, Response)> {
        let (slot, response) = self.0.complete(timeout).map_err(after(timeout))?;
        Ok((slot - 1, convert(response.map_err(lost)?)?))
    }
}

fn convert(response: osd_driver::scsi::Response) -> Result<Response> {
    Response::from_status(response.status, response.sense(), response.data_in_len)
}

fn after(timeout: Duration) -> impl Fn(osd_driver::Error) -> Error {
    move |error| match error {
        osd_driver::Error::TimedOut => Error::TimedOut(timeout),
        other => lost(other),
    }
}

/// For a call that does not wait. The driver hung up at any earlier time-out.
fn lost(error: osd_driver::Error) -> Error {
    match error {
        osd_driver::Error::Disconnected | osd_driver::Error::TimedOut => Error::Disconnected,
        other => Error::Transport(other.into()),
    }
}
