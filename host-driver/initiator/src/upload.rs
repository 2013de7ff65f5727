//! Replacing an object's data, whole or not at all.

use std::io::{self, Read};

use osd_protocol::cdb::Action;
use osd_protocol::vendor::{self, Upload};

use crate::command::Command;
use crate::vendor::{Message, take_item};
use crate::{Cause, Error, ObjectId, Osd, Queue, Result};

/// Large enough to hide the cost of a command, small enough to stay in the processor's cache.
const CHUNK: usize = 1 << 20;
const DEPTH: usize = 4;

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
        let sent = send(self.queue(DEPTH, CHUNK)?, || step(id, &write), reader)?;
        self.perform(step(id, &Message::new(&Upload::Commit(token))).last(true))?;
        Ok(sent)
    }
}

/// Reads each chunk straight into the buffer that the device takes it from.
fn send<'a>(
    mut queue: Queue<'_>,
    write: impl Fn() -> Command<'a>,
    mut reader: impl Read,
) -> Result<u64> {
    let (mut sent, mut depth, mut ended) = (0, queue.depth(), false);
    loop {
        if !ended && queue.in_flight() < depth {
            // The reader may take longer than a nonce lasts.
            queue.collect_parked()?;
            let buffer = queue.buffer()?;
            let length = fill(buffer, &mut reader).map_err(Error::Stream)?;
            ended = length < buffer.len();
            if length > 0 {
                queue.start(0, write().start(sent).length(length as u64), length)?;
            }
            sent += length as u64;
            continue;
        }
        // The device takes chunks only in order. One that passed another, which had codecs to
        // wait for or took a slower way, goes again now that it is the oldest.
        if queue.oldest_refusal()? == Some(Cause::InvalidField) {
            queue.repeat_oldest()?;
            depth = 1;
        }
        match queue.complete_oldest()? {
            Some(completed) => completed.result.map(drop)?,
            None => return Ok(sent),
        }
    }
}

/// Fills `buffer` unless the reader ends first, and returns how far.
fn fill(buffer: &mut [u8], reader: &mut impl Read) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match reader.read(&mut buffer[filled..]) {
            Ok(0) => break,
            Ok(length) => filled += length,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(filled)
}

fn step(id: ObjectId, message: &Message) -> Command<'_> {
    Command::new(Action::Upload, id).parameters(message.bytes()).last(false)
}
