//! Messages from the serial line as requests to the device.

use heapless::Vec;
use osd_core::{Completion, Device, Request};
use osd_protocol::Cause;
use osd_protocol::serial::{Message, Reply, Service};

use crate::Medium;
use crate::budget::MAX_TRANSFER;
use crate::platform::Board;

/// As many as the daemon has clients.
const MAX_CHANNELS: usize = 64;

pub struct Commands<'d> {
    pub device: &'d mut Device<'static, Medium, Board>,
    /// Counts sessions, so that no connection gets the token of an earlier one.
    session: u32,
    /// The connections that the device may hold something for, the oldest first.
    connections: Vec<u64, MAX_CHANNELS>,
}

impl<'d> Commands<'d> {
    pub fn new(device: &'d mut Device<'static, Medium, Board>) -> Self {
        Self { device, session: 0, connections: Vec::new() }
    }

    fn nexus(&self, channel: u32) -> u64 {
        u64::from(self.session) << 32 | u64::from(channel)
    }

    fn execute(&mut self, request: Request<'_>) -> Completion {
        if !self.connections.contains(&request.nexus) {
            if self.connections.is_full() {
                self.device.disconnect(self.connections.remove(0));
            }
            self.connections.push(request.nexus).ok();
        }
        let completion = self.device.execute(request);
        match completion.needs_flush {
            true => self.device.flush().map_or_else(Completion::from, |()| completion),
            false => completion,
        }
    }
}

impl Service for Commands<'_> {
    fn begin_session(&mut self) {
        self.connections.drain(..).for_each(|nexus| self.device.disconnect(nexus));
        self.session = self.session.wrapping_add(1);
    }

    fn serve(&mut self, message: &[u8], reply: &mut [u8]) -> usize {
        let completion = match Message::decode(message) {
            Some(Message::Command { channel, cdb, data_in_size, data_out }) => {
                let data_in = &mut reply[..MAX_TRANSFER.min(data_in_size as usize)];
                self.execute(Request::new(self.nexus(channel), cdb, data_out, data_in))
            }
            Some(Message::Disconnect { channel }) => {
                let nexus = self.nexus(channel);
                self.connections.retain(|other| *other != nexus);
                self.device.disconnect(nexus);
                Completion::default()
            }
            _ => Completion::new(0, Some(Cause::UnknownOperation.into())),
        };
        Reply::finish(reply, completion.data_in_len, completion.sense.as_ref())
    }
}
