//! Open files, and the writes to them that are being gathered into objects.
//!
//! Each file has one run of bytes. It is written back when a write does not continue it, before
//! anything looks at the file, on close and sync, and within a second.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use fuser::Errno;
use parking_lot::Mutex;

use super::persistently;
use crate::{Error, Ino, MAX_OBJECT, Wofs};

const MOST_FOR_A_FILE: usize = 16 << 20;
const MOST_FOR_ALL: usize = 128 << 20;

type SharedRun = Arc<Mutex<Run>>;

pub(super) struct OpenFiles {
    wofs: Arc<Wofs>,
    /// The files that are open for writing, and how often.
    written: Mutex<HashMap<Ino, (usize, SharedRun)>>,
    gathered: AtomicUsize,
    syncing: Mutex<()>,
}

#[derive(Default)]
struct Run {
    /// None for the end of the file, wherever other clients have put that by then.
    offset: Option<u64>,
    bytes: Vec<u8>,
    /// It stays until all writers have closed the file, so that none of them misses it.
    failure: Option<Errno>,
}

impl Run {
    /// Where in the run a write at `offset` goes, if it leaves no gap.
    fn position(&self, offset: Option<u64>) -> Option<usize> {
        match (self.offset, offset) {
            (None, None) => Some(self.bytes.len()),
            (start, offset) => {
                let position = offset?.checked_sub(start?)?;
                (position <= self.bytes.len() as u64).then_some(position as usize)
            }
        }
    }
}

impl OpenFiles {
    pub(super) fn new(wofs: Arc<Wofs>) -> Self {
        Self {
            wofs,
            written: Mutex::default(),
            gathered: AtomicUsize::new(0),
            syncing: Mutex::new(()),
        }
    }

    pub(super) fn open(&self, file: Ino, writing: bool) {
        self.wofs.hold(file);
        if writing {
            self.written.lock().entry(file).or_default().0 += 1;
        }
    }

    pub(super) fn close(&self, file: Ino, writing: bool) -> Result<(), Errno> {
        if writing {
            self.write_back(file);
            let mut written = self.written.lock();
            if let Some((writers @ 2.., run)) = written.remove(&file) {
                written.insert(file, (writers - 1, run));
            }
        }
        Ok(self.wofs.release(file)?)
    }

    /// With no `offset`, appends.
    pub(super) fn write(&self, file: Ino, offset: Option<u64>, data: &[u8]) -> Result<(), Errno> {
        let run = self.run(file).ok_or(Errno::EBADF)?;
        let run = &mut *run.lock();
        let position = run.position(offset).unwrap_or_else(|| {
            self.drain(file, run, usize::MAX);
            run.offset = offset;
            0
        });
        if let Some(failure) = run.failure {
            return Err(failure);
        }
        let (over, beyond) = data.split_at(data.len().min(run.bytes.len() - position));
        run.bytes[position..][..over.len()].copy_from_slice(over);
        run.bytes.extend_from_slice(beyond);
        if self.gathered.fetch_add(beyond.len(), Ordering::Relaxed) >= MOST_FOR_ALL {
            self.drain(file, run, usize::MAX);
        } else if run.bytes.len() >= MOST_FOR_A_FILE {
            // Whole objects go and the rest waits, but an append must stay in one piece.
            let rest = offset.map_or(0, |_| run.bytes.len() % MAX_OBJECT as usize);
            self.drain(file, run, run.bytes.len() - rest);
        }
        run.failure.map_or(Ok(()), Err)
    }

    /// Tells whether the file is open for writing. A failure is kept for the writers.
    pub(super) fn write_back(&self, file: Ino) -> bool {
        self.run(file).inspect(|run| self.drain(file, &mut run.lock(), usize::MAX)).is_some()
    }

    pub(super) fn write_back_all(&self) {
        for (file, run) in self.runs() {
            self.drain(file, &mut run.lock(), usize::MAX);
        }
    }

    /// Writes back, and fails if any write since the file was opened has.
    pub(super) fn flush(&self, file: Ino) -> Result<(), Errno> {
        self.write_back(file);
        self.failure(file)
    }

    /// Makes a file durable, and with it all that has been written back.
    pub(super) fn sync(&self, file: Ino) -> Result<(), Errno> {
        self.write_back(file);
        let _alone = self.syncing.lock();
        let synced = self.wofs.sync();
        // The client says this only once, and any writer's changes may be among the lost.
        if matches!(synced, Err(Error::Unsynced)) {
            for (_, run) in self.runs() {
                run.lock().failure.get_or_insert(Errno::EIO);
            }
        }
        synced.map_err(Errno::from).and(self.failure(file))
    }

    fn failure(&self, file: Ino) -> Result<(), Errno> {
        self.run(file).and_then(|run| run.lock().failure).map_or(Ok(()), Err)
    }

    fn runs(&self) -> Vec<(Ino, SharedRun)> {
        self.written.lock().iter().map(|(file, (_, run))| (*file, run.clone())).collect()
    }

    fn run(&self, file: Ino) -> Option<SharedRun> {
        self.written.lock().get(&file).map(|(_, run)| run.clone())
    }

    /// Writes up to `most` bytes from the start of the run.
    fn drain(&self, file: Ino, run: &mut Run, most: usize) {
        let rest = run.bytes.split_off(most.min(run.bytes.len()));
        let bytes = std::mem::replace(&mut run.bytes, rest);
        self.gathered.fetch_sub(bytes.len(), Ordering::Relaxed);
        // What follows a write that failed would leave a gap of zeros.
        if bytes.is_empty() || run.failure.is_some() {
            return;
        }
        let written = persistently(|| match run.offset {
            Some(offset) => self.wofs.write(file, offset, &bytes),
            None => self.wofs.append(file, &bytes[..]),
        });
        run.offset = run.offset.map(|offset| offset + bytes.len() as u64);
        run.failure = written.err().map(Errno::from);
    }
}
