//! Moves blocks between an image file and memory, many at once, and checks or takes their checksums.
//!
//! Short reads go through io_uring, where one system call starts many. Long ones and writes cost
//! the processor more than the disk, so they go to threads. So does everything if the kernel
//! forbids io_uring.

mod job;
mod pool;
mod ring;

use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use osd_core::hosting::Transfer;
use osd_store::MediumError;
use parking_lot::Mutex;

pub use self::job::Window;
use self::job::{Direction, Job};
use self::pool::Pool;
use self::ring::Ring;
use crate::disk::Disk;
use crate::waker::Waker;

/// What one thread takes on at a time.
const CHUNK: usize = 512 << 10;
/// From this many bytes on, a read goes to a thread.
const LONG_READ: usize = 128 << 10;
/// The threads that stand in for io_uring.
const WAITING_THREADS: usize = 32;

type Moved = Result<(), MediumError>;

/// What all movers of an image share.
pub struct Engines {
    pub disk: Arc<Disk>,
    pub uses_io_uring: bool,
    short_reads: Pool,
    long_reads: Pool,
    writes: Pool,
}

impl Engines {
    pub fn new(disk: Arc<Disk>, wants_io_uring: bool) -> Self {
        let processors = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            disk,
            uses_io_uring: wants_io_uring && Ring::new().is_some(),
            short_reads: Pool::new(WAITING_THREADS),
            long_reads: Pool::new(processors.clamp(2, 8)),
            // A file system takes one write to a file at a time.
            writes: Pool::new(2),
        }
    }
}

/// Where threads leave what they have done.
struct Inbox {
    disk: Arc<Disk>,
    done: Mutex<Vec<(usize, Moved)>>,
    waker: Arc<Waker>,
}

/// One thread's transfers. Each has a small number, which is the caller's choice. Dropping the
/// mover waits for them.
pub struct Mover {
    engines: Arc<Engines>,
    inbox: Arc<Inbox>,
    /// Made by the first short read.
    ring: Option<Option<Ring>>,
    /// By number: the jobs that are left, and the result so far.
    transfers: Vec<(usize, Moved)>,
    on_threads: usize,
    on_ring: usize,
}

impl Mover {
    pub fn new(engines: Arc<Engines>, waker: Arc<Waker>) -> Self {
        let inbox = Arc::new(Inbox { disk: engines.disk.clone(), done: Mutex::default(), waker });
        Self { engines, inbox, ring: None, transfers: Vec::new(), on_threads: 0, on_ring: 0 }
    }

    pub fn is_idle(&self) -> bool {
        self.on_threads + self.on_ring == 0
    }

    /// Whether it waits only for the disk, and not for threads that need a processor.
    pub fn waits_for_disk(&self) -> bool {
        self.on_threads == 0 && self.on_ring > 0
    }

    /// Starts bringing bytes into the host's cache.
    pub fn fetch(&mut self, number: usize, bytes: Range<u64>) {
        self.engines.disk.note_fetch(&bytes);
        Job::fetches(number, bytes).for_each(|job| self.start(job));
    }

    /// Starts reading a transfer's blocks into `buffer`, or writing them from it.
    ///
    /// # Safety
    ///
    /// Until [`Self::reap`] gives `number` or the mover is dropped, the transfer and the buffer
    /// must stay alive and unused.
    #[allow(unsafe_code)]
    pub unsafe fn transfer(
        &mut self,
        number: usize,
        transfer: &mut Transfer,
        buffer: Window,
        writes: bool,
    ) {
        let direction = if writes { Direction::Write } else { Direction::Read };
        for chunk in transfer.chunks(CHUNK) {
            // SAFETY: the caller vouches for both, and no two chunks overlap.
            self.start(unsafe { Job::new(number, direction, chunk, buffer) });
        }
    }

    /// Reads a transfer's blocks into `buffer`, and waits for that. Nothing else may be under way.
    #[allow(unsafe_code)]
    pub fn read_now(&mut self, transfer: &mut Transfer, buffer: &mut [u8]) -> Moved {
        // SAFETY: both are borrowed until all jobs have been reaped.
        unsafe { self.transfer(0, transfer, Window::of(buffer), false) };
        self.drain()
    }

    /// Passes all that was started to the kernel, and tells `done` of the transfers that have ended.
    pub fn reap(&mut self, mut done: impl FnMut(usize, Moved)) {
        let Self { transfers, on_ring, on_threads, engines, inbox, .. } = self;
        let mut account = |number: usize, result: Moved| {
            let (left, so_far) = &mut transfers[number];
            (*left, *so_far) = (*left - 1, so_far.and(result));
            if *left == 0 {
                done(number, std::mem::replace(so_far, Ok(())));
            }
        };
        if let (1.., Some(Some(ring))) = (*on_ring, &mut self.ring) {
            ring.reap(&engines.disk, |mut job, is_whole| {
                *on_ring -= 1;
                if is_whole {
                    account(job.number, job.check());
                } else {
                    // A plain read goes on after a part, and tells what is wrong.
                    *on_threads += 1;
                    engines.short_reads.run(job, inbox.clone());
                }
            });
        }
        if *on_threads > 0 {
            for (number, result) in inbox.done.lock().drain(..) {
                *on_threads -= 1;
                account(number, result);
            }
        }
    }

    /// Whether it has started reads that [`Self::reap`] has yet to pass to the kernel.
    pub fn has_unsent(&self) -> bool {
        self.ring.iter().flatten().any(Ring::has_unsent)
    }

    /// Whether [`Self::reap`] would find anything on the ring. Threads raise the waker.
    pub fn has_news(&mut self) -> bool {
        self.on_ring > 0 && self.ring.iter_mut().flatten().any(Ring::has_completions)
    }

    /// What becomes readable when [`Self::has_news`].
    pub fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.ring.iter().flatten().next().filter(|_| self.on_ring > 0).map(Ring::descriptor)
    }

    fn start(&mut self, job: Job) {
        if self.transfers.len() <= job.number {
            self.transfers.resize(job.number + 1, (0, Ok(())));
        }
        self.transfers[job.number].0 += 1;
        let engines = &*self.engines;
        let pool = match job.direction {
            Direction::Write => &engines.writes,
            Direction::Read if job.len() >= LONG_READ => &engines.long_reads,
            _ => match self
                .ring
                .get_or_insert_with(|| engines.uses_io_uring.then(Ring::new).flatten())
            {
                Some(ring) => {
                    self.on_ring += 1;
                    return ring.push(job);
                }
                None => &engines.short_reads,
            },
        };
        self.on_threads += 1;
        pool.run(job, self.inbox.clone());
    }

    fn drain(&mut self) -> Moved {
        let mut moved = Ok(());
        loop {
            self.inbox.waker.lower();
            self.reap(|_, result| moved = moved.and(result));
            if self.is_idle() {
                return moved;
            }
            self.inbox.waker.sleep(self.descriptor(), Duration::from_millis(10));
        }
    }
}

impl Drop for Mover {
    fn drop(&mut self) {
        self.drain().ok();
    }
}

/// Reads a transfer's blocks on this thread, one run after another.
pub fn read_in_line(disk: &Disk, transfer: &mut Transfer, buffer: &mut [u8]) -> Moved {
    transfer
        .chunks(CHUNK)
        .try_for_each(|chunk| job::read(disk, &chunk, &mut buffer[chunk.bytes.clone()]))
}

/// Writes a transfer's blocks on this thread.
pub fn write_in_line(disk: &Disk, transfer: &mut Transfer, buffer: &[u8]) -> Moved {
    transfer.chunks(CHUNK).try_for_each(|mut chunk| {
        let bytes = &buffer[chunk.bytes.clone()];
        job::write(disk, &mut chunk, bytes)
    })
}

/// Brings bytes into the host's cache, on this thread.
pub fn fetch_in_line(disk: &Disk, bytes: Range<u64>) -> Moved {
    disk.note_fetch(&bytes);
    Job::fetches(0, bytes).try_for_each(|mut job| job.run(disk))
}
