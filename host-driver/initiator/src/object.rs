//! A user object as a stream.

use std::io::{self, Read, Seek, SeekFrom, Write};

use crate::{Cause, Flush, ObjectId, Osd};

/// A user object with a position, like a file. Every call goes to the device, so wrap it in a
/// `BufReader` or `BufWriter` for small ones. `flush` makes the writes durable.
#[derive(Debug)]
pub struct Object<'a> {
    osd: &'a mut Osd,
    id: ObjectId,
    position: u64,
}

impl Osd {
    /// A stream at the start of an existing object. This sends no command.
    pub fn object(&mut self, id: ObjectId) -> Object<'_> {
        Object { osd: self, id, position: 0 }
    }
}

impl Read for Object<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let addressable = usize::try_from(u64::MAX - self.position).unwrap_or(usize::MAX);
        let wanted = self.osd.piece_size(buffer.len(), self.osd.room_in());
        let wanted = wanted.min(buffer.len()).min(addressable);
        let length = match self.osd.read(self.id, self.position, &mut buffer[..wanted]) {
            Err(error) if error.cause() == Some(Cause::StartBeyondEnd) => 0,
            result => result?,
        };
        self.position += length as u64;
        Ok(length)
    }
}

impl Write for Object<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        // One command, because an error must mean that nothing was written.
        let length = self.osd.piece_size(data.len(), self.osd.room_out()).min(data.len());
        self.osd.write(self.id, self.position, &data[..length])?;
        self.position += length as u64;
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(self.osd.flush_only(Flush::Object(self.id))?)
    }
}

impl Seek for Object<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(distance) => self.position.checked_add_signed(distance),
            SeekFrom::End(distance) => self.osd.length(self.id)?.checked_add_signed(distance),
        };
        self.position = position.ok_or_else(|| {
            io::Error::new(io::ErrorKind::InvalidInput, "the position is negative or overflows")
        })?;
        Ok(self.position)
    }
}
