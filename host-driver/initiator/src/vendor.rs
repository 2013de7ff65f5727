//! The parameters and replies of the device's own commands.

use osd_protocol::{Writer, vendor};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Result};

/// The parameters of a vendor command.
pub(crate) struct Message {
    buffer: [u8; vendor::MAX_MESSAGE],
    length: usize,
}

impl Message {
    #[inline]
    pub(crate) fn new(message: &impl Serialize) -> Self {
        let mut buffer = [0; vendor::MAX_MESSAGE];
        let mut out = Writer::new(&mut buffer);
        vendor::put(&mut out, message);
        let length = out.filled();
        Self { buffer, length }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.buffer[..self.length]
    }
}

/// Takes an item off the front of a vendor command's reply.
pub(crate) fn take_item<T: DeserializeOwned>(reply: &mut &[u8]) -> Result<T> {
    vendor::take(reply).map_err(|_| UNKNOWN_ITEM)
}

pub(crate) const UNKNOWN_ITEM: Error = Error::BadReply("an item is missing or unknown");
