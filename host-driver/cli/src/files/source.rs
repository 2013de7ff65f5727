//! Data to send.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;

use anyhow::{Result, ensure};

use super::{images, input_name, is_storage, open_input};
use crate::progress::Progress;
use crate::session::Session;

/// The most data that is read into memory before any of it is sent.
pub const MAX_HELD: u64 = 256 << 20;

pub struct Source {
    file: File,
    pub name: String,
    /// The bytes to come, where that can be known.
    pub size: Option<u64>,
    progress: Progress,
}

impl Source {
    pub fn open(path: &Path, session: &Session) -> Result<Self> {
        let (mut file, name) = (open_input(path)?, input_name(path));
        let metadata = file.metadata()?;
        ensure!(!metadata.is_dir(), "{name} is a directory");
        images::refuse_as_input(&file, &name, session)?;
        let size = if is_storage(&metadata) { bytes_left(&mut file).ok() } else { None };
        // The files of /proc claim to be empty.
        let size = size.filter(|size| *size > 0);
        Ok(Self { file, name, size, progress: Progress::new(size) })
    }

    /// The next `most` bytes, or fewer at the end.
    pub fn next(&mut self, most: u64) -> Result<Vec<u8>> {
        let mut data = Vec::new();
        self.take(most).read_to_end(&mut data)?;
        Ok(data)
    }

    /// All of the data, or nothing if that is more than `most` bytes.
    pub fn whole(&mut self, most: u64) -> Result<Option<Vec<u8>>> {
        // The files of /sys claim to have a page, whatever they hold.
        if self.size.is_some_and(|size| size > most.max(1 << 20)) {
            return Ok(None);
        }
        let data = self.next(most + 1)?;
        Ok((data.len() as u64 <= most).then_some(data))
    }
}

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.file.read(buffer).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot read {}: {error}", self.name))
        })?;
        self.progress.add(length as u64);
        Ok(length)
    }
}

fn bytes_left(file: &mut File) -> io::Result<u64> {
    let start = file.stream_position()?;
    let end = file.seek(io::SeekFrom::End(0))?;
    file.seek(io::SeekFrom::Start(start))?;
    Ok(end.saturating_sub(start))
}
