//! The bytes of a user object, one range at a time.

use std::io::Read;
use std::time::Instant;

use osd_protocol::attribute::{current, user};
use osd_protocol::cdb::Action;

use crate::command::{Command, Reply};
use crate::{Cause, Error, ObjectId, Osd, Result, Sense};

/// Split transfers stay aligned to this, so that the device need not rewrite a block at each seam.
const ALIGNMENT: usize = 4096;

impl Osd {
    /// Reads from `offset` and returns the number of bytes, which is less than `buffer` holds only
    /// at the end of the object; the rest of it may then hold anything. A start beyond the end is
    /// [`Cause::StartBeyondEnd`]. A large read is split. If the object has filters, offsets and
    /// the end are those of their output.
    pub fn read(&mut self, id: ObjectId, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let size = self.piece_size(buffer.len(), self.room_in());
        check_range(id, offset, buffer.len())?;
        let (mut done, mut stalled) = (0, None);
        loop {
            let end = buffer.len().min(done + size);
            let command = Command::new(Action::Read, id).start(offset + done as u64);
            let Reply { length, unfinished, .. } =
                self.run(command.receiving(&mut buffer[done..end]))?;
            done += length;
            if unfinished {
                self.wait_for_filters(length, &mut stalled)?;
            } else if done < end || done == buffer.len() {
                return Ok(done);
            }
        }
    }

    /// Gives up on filters that have put out nothing for too long.
    pub(crate) fn wait_for_filters(
        &self,
        gained: usize,
        stalled: &mut Option<Instant>,
    ) -> Result<()> {
        if gained > 0 {
            *stalled = None;
        } else if stalled.get_or_insert_with(Instant::now).elapsed() > self.long_timeout {
            return Err(Cause::ReadUnfinished.into());
        }
        Ok(())
    }

    /// Writes at `offset`; a gap before it reads as zeros. A large write is split, and a failure
    /// then leaves its earlier pieces written.
    pub fn write(&mut self, id: ObjectId, offset: u64, data: &[u8]) -> Result<()> {
        check_range(id, offset, data.len())?;
        self.pieces(data)
            .try_for_each(|piece| self.perform(piece.command(Action::Write, id, offset)))
    }

    /// Writes at the end, and returns where that was. A large append is split, and other clients'
    /// appends can then land between its pieces.
    pub fn append(&mut self, id: ObjectId, data: &[u8]) -> Result<u64> {
        let mut address = 0;
        for piece in self.pieces(data) {
            let command = Command::new(Action::Append, id).sending(piece.data).last(piece.last);
            match piece.at {
                0 => address = self.run_append(command)?,
                _ => self.perform(command)?,
            }
        }
        Ok(address)
    }

    /// Creates a user object with `data` at `offset`, and returns its ID. With object 0, the device
    /// chooses one. What does not fit the first command follows as in [`Self::write`].
    pub fn create_and_write(
        &mut self,
        requested: ObjectId,
        offset: u64,
        data: &[u8],
    ) -> Result<ObjectId> {
        check_range(requested, offset, data.len())?;
        let mut id = requested;
        for piece in self.pieces(data) {
            match piece.at {
                0 => id = self.run_creation(piece.command(Action::CreateAndWrite, id, offset))?,
                _ => self.perform(piece.command(Action::Write, id, offset))?,
            }
        }
        Ok(id)
    }

    /// Inserts `data` at `offset`, which is not beyond the end; later bytes move up.
    ///
    /// What fits one command is atomic. More goes in piece by piece, which other clients and a
    /// power cut can see. If the device refuses a piece, the earlier ones are cut out again.
    pub fn insert(&mut self, id: ObjectId, offset: u64, data: &[u8]) -> Result<()> {
        check_range(id, offset, data.len())?;
        for piece in self.pieces(data) {
            self.perform(piece.command(Action::Insert, id, offset))
                .map_err(|error| self.undo_insert(id, offset, piece.at, error))?;
        }
        Ok(())
    }

    /// As [`Self::insert`], with all that `reader` gives. Returns the number of bytes.
    pub fn insert_from(&mut self, id: ObjectId, offset: u64, reader: impl Read) -> Result<u64> {
        let mut chunks = Chunks::new(reader, self.limits().max_data.min(self.room_out()));
        let mut done = 0;
        loop {
            let step = chunks.next().and_then(|(data, last)| {
                let start = offset.checked_add(done).ok_or(Cause::RangeOverflow)?;
                self.perform(
                    Command::new(Action::Insert, id).start(start).sending(data).last(last),
                )?;
                Ok((data.len() as u64, last))
            });
            let (length, last) = step.map_err(|error| self.undo_insert(id, offset, done, error))?;
            done += length;
            if last {
                return Ok(done);
            }
        }
    }

    fn undo_insert(&mut self, id: ObjectId, offset: u64, inserted: u64, error: Error) -> Error {
        // After any other error it is not known whether the last piece went in.
        if inserted > 0
            && matches!(error, Error::Refused(_) | Error::Function { .. } | Error::Stream(_))
        {
            // The first error is the one that explains the failure.
            let _ = self.aside(|osd| osd.cut(id, offset, inserted));
        }
        error
    }

    /// Cuts a range out (T10's PUNCH); later bytes move down. A range that passes the end
    /// truncates the object at `offset`.
    pub fn cut(&mut self, id: ObjectId, offset: u64, length: u64) -> Result<()> {
        self.perform(Command::new(Action::Punch, id).start(offset).length(length))
    }

    /// Turns a range into zeros, and grows the object if the range passes its end.
    pub fn clear(&mut self, id: ObjectId, offset: u64, length: u64) -> Result<()> {
        self.perform(Command::new(Action::Clear, id).start(offset).length(length))
    }

    /// The logical length, which is that of the stored data even if filters change what is read.
    pub fn length(&mut self, id: ObjectId) -> Result<u64> {
        self.get_number(id, user::LOGICAL_LENGTH)
    }

    /// Truncates the object, or extends it with zeros.
    pub fn set_length(&mut self, id: ObjectId, length: u64) -> Result<()> {
        self.set_attribute(id, user::LOGICAL_LENGTH, &length.to_be_bytes())
    }

    /// Tells the device how large the object will grow, so that it can keep the data together.
    pub fn inform_size(&mut self, id: ObjectId, size: u64) -> Result<()> {
        self.set_attribute(id, user::INFORMED_SIZE, &size.to_be_bytes())
    }

    /// Tells the device that the object is complete, which releases the space kept for it.
    pub fn close_object(&mut self, id: ObjectId) -> Result<()> {
        self.set_attribute(id, user::CLOSE, &1u64.to_be_bytes())
    }

    /// Moves the object's data into neighbouring blocks, so that it is read faster. Its contents,
    /// versions and times stay. Other clients' commands go on meanwhile, and this one may take
    /// [`Options::long_timeout`](crate::Options::long_timeout).
    pub fn gather(&mut self, id: ObjectId) -> Result<()> {
        self.perform(Command::new(Action::Gather, id))
    }

    pub(crate) fn run_append(&mut self, command: Command<'_>) -> Result<u64> {
        self.run(command.getting(&[current::APPEND_ADDRESS]))?.number(current::APPEND_ADDRESS)
    }

    /// How many of `total` bytes to move in each command. Never zero.
    pub(crate) fn piece_size(&self, total: usize, room: usize) -> usize {
        let most = room.min(self.limits().max_data).max(1);
        if total <= most || most < ALIGNMENT { most } else { most - most % ALIGNMENT }
    }

    /// No data is one empty piece, so that the command is still sent.
    fn pieces<'a>(&self, data: &'a [u8]) -> impl Iterator<Item = Piece<'a>> + use<'a> {
        let size = self.piece_size(data.len(), self.room_out());
        (0..data.len().max(1)).step_by(size).map(move |at| {
            let end = data.len().min(at + size);
            Piece { at: at as u64, data: &data[at..end], last: end == data.len() }
        })
    }
}

struct Piece<'a> {
    at: u64,
    data: &'a [u8],
    last: bool,
}

impl<'a> Piece<'a> {
    fn command(&self, action: Action, id: ObjectId, offset: u64) -> Command<'a> {
        Command::new(action, id).start(offset + self.at).sending(self.data).last(self.last)
    }
}

/// Cuts a stream into chunks of one size. It reads a byte ahead, to know which is the last.
struct Chunks<R> {
    reader: R,
    size: usize,
    buffer: Vec<u8>,
}

impl<R: Read> Chunks<R> {
    fn new(reader: R, size: usize) -> Self {
        Self { reader, size: size.max(1), buffer: Vec::new() }
    }

    /// The next chunk, and whether it is the last.
    fn next(&mut self) -> Result<(&[u8], bool)> {
        self.buffer.drain(..self.size.min(self.buffer.len()));
        let wanted = (self.size + 1 - self.buffer.len()) as u64;
        (&mut self.reader).take(wanted).read_to_end(&mut self.buffer).map_err(Error::Stream)?;
        let length = self.buffer.len();
        Ok((&self.buffer[..length.min(self.size)], length <= self.size))
    }
}

/// The device would notice only at the last piece, with the others already written.
fn check_range(id: ObjectId, offset: u64, length: usize) -> Result<()> {
    match offset.checked_add(length as u64) {
        Some(_) => Ok(()),
        None => Err(Sense::new(Cause::RangeOverflow).about(id).into()),
    }
}
