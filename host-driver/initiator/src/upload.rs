//! Replacing an object's data, whole or not at all.

use std::io::Read;

use osd_protocol::cdb::Action;
use osd_protocol::vendor::{self, Upload};

use crate::command::{Command, Message, take_item};
use crate::{Error, ObjectId, Osd, Result};

/// Large enough to hide the cost of a command, small enough to stay in the processor's cache.
const CHUNK: usize = 1 << 20;

impl Osd {
    /// Replaces an object's data with all that `reader` gives, and returns the number of bytes.
    /// The object and its partition are created as needed, and the object is closed at the end.
    ///
    /// Until then everyone sees the old data, and an error or a crash leaves it; so the device
    /// needs room for both. `size`, if known, lets it preallocate, and refuse early.
    pub fn put(&mut self, id: ObjectId, reader: impl Read, size: Option<u64>) -> Result<u64> {
        let begin = Message::new(&Upload::Begin { informed_size: size.unwrap_or(0) });
        let mut reply = self.run(step(id, &begin).allocating(vendor::MAX_MESSAGE))?.data;
        let token = take_item(&mut reply)?;
        let result = self.send_and_commit(id, token, reader);
        // A silent device would only make us wait again. It drops idle uploads by itself.
        if result.as_ref().is_err_and(|error| !matches!(error, Error::TimedOut(_))) {
            let _ = self.perform(step(id, &Message::new(&Upload::Abort(token))));
        }
        result
    }

    fn send_and_commit(&mut self, id: ObjectId, token: u64, reader: impl Read) -> Result<u64> {
        let write = Message::new(&Upload::Write(token));
        let room = self.limits().max_transfer - write.bytes().len();
        let mut chunks = Chunks::new(reader, self.piece_size(usize::MAX, room.min(CHUNK)));
        let mut sent = 0;
        loop {
            let (data, last) = chunks.next()?;
            if !data.is_empty() {
                self.perform(step(id, &write).start(sent).sending(data))?;
            }
            sent += data.len() as u64;
            if last {
                self.perform(step(id, &Message::new(&Upload::Commit(token))).last(true))?;
                return Ok(sent);
            }
        }
    }
}

fn step(id: ObjectId, message: &Message) -> Command<'_> {
    Command::new(Action::Upload, id).parameters(message.bytes()).last(false)
}

/// Cuts a stream into chunks of one size. It reads a byte ahead, to know which is the last.
pub(crate) struct Chunks<R> {
    reader: R,
    size: usize,
    buffer: Vec<u8>,
}

impl<R: Read> Chunks<R> {
    pub(crate) fn new(reader: R, size: usize) -> Self {
        Self { reader, size: size.max(1), buffer: Vec::new() }
    }

    /// The next chunk, and whether it is the last.
    pub(crate) fn next(&mut self) -> Result<(&[u8], bool)> {
        self.buffer.drain(..self.size.min(self.buffer.len()));
        let wanted = (self.size + 1 - self.buffer.len()) as u64;
        (&mut self.reader).take(wanted).read_to_end(&mut self.buffer).map_err(Error::Stream)?;
        let length = self.buffer.len();
        Ok((&self.buffer[..length.min(self.size)], length <= self.size))
    }
}
