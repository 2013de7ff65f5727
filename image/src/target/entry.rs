//! A command in a session, with its buffers.

#![allow(unsafe_code)]

use osd_core::hosting::{Footprint, Task};
use osd_core::{Completion, Request};

use super::{Lun, Window};
use crate::MAX_TRANSFER;
use crate::mover::Mover;

/// Larger buffers are shared among a session's entries, and at most so many of their bytes are kept.
const OWN_BUFFER: usize = 16 << 10;
const KEPT_BYTES: usize = 2 * MAX_TRANSFER;

/// A SCSI command, as a transport has it.
pub struct Submission<'a> {
    /// Its logical unit.
    pub lun: Lun,
    /// Its name in task management.
    pub tag: u64,
    /// Its CDB, of which 32 bytes count.
    pub cdb: &'a [u8],
    /// The size of data-out, at most [`MAX_TRANSFER`].
    pub data_out_len: usize,
    /// The size of data-in, at most [`MAX_TRANSFER`].
    pub data_in_len: usize,
}

/// A command that has ended.
pub struct Answer<'a> {
    /// The number that submitting it gave.
    pub number: usize,
    /// How it ended. It needs no flush.
    pub completion: Completion,
    /// Its data-in, unless that is in the client's own memory already.
    pub data_in: &'a [u8],
}

#[derive(Default)]
pub struct Entry {
    pub task: Task,
    cdb: [u8; 32],
    /// Checks and checksums need bytes that hold still, so data-out is always a private copy.
    data_out: Buffer,
    data_in: Buffer,
    /// The client's memory, if the reply goes straight there.
    window: Option<Window>,
    pub completion: Completion,
}

#[derive(Default)]
struct Buffer {
    bytes: Vec<u8>,
    len: usize,
}

/// The large buffers that no command has.
#[derive(Default)]
pub struct Spares(Vec<Vec<u8>>);

impl Buffer {
    #[inline]
    fn prepare(&mut self, len: usize, spares: &mut Spares) {
        if self.bytes.len() < len {
            let spare = spares.0.iter().rposition(|it| len > OWN_BUFFER && it.len() >= len);
            self.bytes =
                spare.map_or_else(|| vec![0; len.next_multiple_of(4096)], |at| spares.0.remove(at));
        }
        self.len = len;
    }

    #[inline]
    fn give_back(&mut self, spares: &mut Spares) {
        if self.bytes.len() > OWN_BUFFER {
            spares.0.push(std::mem::take(&mut self.bytes));
            while spares.0.iter().map(Vec::len).sum::<usize>() > KEPT_BYTES {
                spares.0.remove(0);
            }
        }
        self.len = 0;
    }

    #[inline]
    fn used(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.len]
    }
}

impl Entry {
    /// Takes a command. `window` is asked for only if the reply may go to the client's memory.
    ///
    /// # Safety
    ///
    /// That window must stay valid until [`Self::clear`] or [`Self::make_private`].
    #[inline]
    pub unsafe fn fill(
        &mut self,
        submission: &Submission<'_>,
        spares: &mut Spares,
        data_out: impl FnOnce(&mut [u8]),
        window: impl FnOnce() -> Option<Window>,
    ) {
        let cdb = &submission.cdb[..submission.cdb.len().min(self.cdb.len())];
        self.cdb = [0; 32];
        self.cdb[..cdb.len()].copy_from_slice(cdb);
        self.data_out.prepare(submission.data_out_len, spares);
        data_out(self.data_out.used());
        let shares =
            submission.lun == Lun::Osd && Request::may_share_data_in(cdb, self.data_out.used());
        self.window = shares.then(window).flatten();
        if self.window.is_none() {
            self.data_in.prepare(submission.data_in_len, spares);
        }
    }

    #[inline]
    pub fn clear(&mut self, spares: &mut Spares) {
        self.data_out.give_back(spares);
        self.data_in.give_back(spares);
        self.window = None;
        self.task.reset();
    }

    /// The private memory that it takes.
    pub fn size(&self) -> usize {
        self.data_out.len + self.data_in.len + self.task.collected_len()
    }

    pub fn data_out_len(&self) -> usize {
        self.data_out.len
    }

    pub fn footprint(&mut self) -> Option<Footprint> {
        Footprint::of(&self.cdb, self.data_out.used())
    }

    #[inline]
    pub fn request(&mut self, nexus: u64) -> (&mut Task, Request<'_>) {
        let data_in = match self.window {
            // SAFETY: the window is valid, as `fill` was promised. The client can change it
            // meanwhile, but that only leaves other valid bytes, and nothing is decided by them.
            Some(window) => unsafe { window.bytes() },
            None => self.data_in.used(),
        };
        (&mut self.task, Request::new(nexus, &self.cdb, self.data_out.used(), data_in))
    }

    /// Starts the transfer that its task has stopped for.
    ///
    /// # Safety
    ///
    /// The entry must stay alive and unused until the mover gives `number` or is dropped.
    #[inline]
    pub unsafe fn start_transfer(&mut self, mover: &mut Mover, number: usize, writes: bool) {
        let data_in = self.window.unwrap_or_else(|| Window::of(self.data_in.used()));
        let (transfer, sent) = self.task.transfer(self.data_out.used());
        let buffer =
            if writes { Window::new(sent.as_ptr().cast_mut(), sent.len()) } else { data_in };
        // SAFETY: all of it belongs to the entry, for which the caller vouches.
        unsafe { mover.transfer(number, transfer, buffer, writes) };
    }

    /// Wipes the client's memory, in which a read has failed.
    pub fn wipe_window(&mut self) {
        if self.window.is_some() {
            self.request(0).1.data_in.fill(0);
        }
    }

    /// Gives a pending task a buffer of its own for data-in.
    pub fn make_private(&mut self, spares: &mut Spares) {
        if self.window.is_some() {
            let len = self.request(0).1.data_in.len();
            self.window = None;
            self.data_in.prepare(len, spares);
        }
    }

    #[inline]
    pub fn answer(&mut self, number: usize) -> Answer<'_> {
        let data_in = self.data_in.used().get(..self.completion.data_in_len).unwrap_or_default();
        Answer { number, completion: self.completion, data_in }
    }
}
