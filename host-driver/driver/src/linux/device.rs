//! SCSI commands over a connection: one at a time from the caller's memory, or many from slots.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use super::{Bus, Connection, MAX_TRANSFER, Pci, VhostUser};
use crate::scsi::{self, REQUEST_QUEUE, Response};
use crate::{Error, HEADROOM, MAX_DEPTH};

/// Target 0, LUN 0 of a virtio-scsi device.
///
/// After [`Error::TimedOut`] or [`Error::Disconnected`], every later call fails at once.
pub struct ScsiDevice<B: Bus> {
    connection: Connection<B>,
    data_in_sizes: [usize; MAX_DEPTH + 1],
}

impl ScsiDevice<VhostUser> {
    /// Connects to the daemon that listens at `path`, within `timeout`.
    pub fn connect(path: &Path, timeout: Duration) -> Result<Self, Error> {
        VhostUser::connect(path, REQUEST_QUEUE, timeout).map(Self::new)
    }
}

impl ScsiDevice<Pci> {
    /// Takes the device at a PCI address from the kernel; see [`Pci`].
    pub fn take(address: &str, timeout: Duration) -> Result<Self, Error> {
        Pci::take(address, timeout).map(Self::new)
    }
}

impl<B: Bus> ScsiDevice<B> {
    fn new(connection: Connection<B>) -> Self {
        Self { connection, data_in_sizes: [0; _] }
    }

    /// Runs one command, whatever the slots are doing. The parts of `data_out` are sent as one
    /// buffer.
    pub fn execute(
        &mut self,
        cdb: &[u8],
        data_out: &[&[u8]],
        data_in: &mut [u8],
        timeout: Duration,
    ) -> Result<Response, Error> {
        let len = data_out.iter().fold(0, |sum, part| part.len().saturating_add(sum));
        if len > MAX_TRANSFER {
            return Err(Error::TooLarge { what: "data-out", len, limit: MAX_TRANSFER });
        }
        let [mut room, _] = self.buffers(0)?;
        for part in data_out {
            let (front, rest) = room.split_at_mut(part.len());
            front.copy_from_slice(part);
            room = rest;
        }
        self.submit(0, cdb, 0..len, data_in.len())?;
        self.connection.wait(|slot| slot == 0, timeout)?;
        let response = self.response(0)?;
        let len = response.data_in_len;
        data_in[..len].copy_from_slice(&self.buffers(0)?[1][..len]);
        Ok(response)
    }

    /// Makes up to `depth` slots, numbered from 1, for `size` bytes in each direction. Returns how
    /// many there are.
    pub fn divide(&mut self, depth: usize, size: usize) -> Result<usize, Error> {
        self.connection.divide(depth, size)
    }

    /// The data-out and data-in of a slot that is not in flight.
    pub fn buffers(&mut self, slot: usize) -> Result<[&mut [u8]; 2], Error> {
        Ok(self.connection.buffers(slot)?.map(|buffer| &mut buffer[HEADROOM..]))
    }

    /// Sends a command from a slot. The bytes before `data_out` are overwritten.
    pub fn submit(
        &mut self,
        slot: usize,
        cdb: &[u8],
        data_out: Range<usize>,
        data_in_size: usize,
    ) -> Result<(), Error> {
        let parts = scsi::prepare(self.connection.buffers(slot)?, cdb, data_out, data_in_size)?;
        self.data_in_sizes[slot] = data_in_size;
        self.connection.submit(slot, parts)
    }

    /// Waits for the next command from a slot to end.
    pub fn complete(
        &mut self,
        timeout: Duration,
    ) -> Result<(usize, Result<Response, Error>), Error> {
        let slot = self.connection.wait(|slot| slot > 0, timeout)?;
        Ok((slot, self.response(slot)))
    }

    fn response(&mut self, slot: usize) -> Result<Response, Error> {
        scsi::response(self.connection.buffers(slot)?[1], self.data_in_sizes[slot])
    }
}
