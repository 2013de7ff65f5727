//! One client's commands, from their submission to their answers.

mod turns;
mod waiting;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use osd_core::hosting::{self, Footprint, Mood};
use osd_core::{Completion, Request};
use osd_protocol::{Cause, Sense};

use super::entry::{Answer, Entry, Spares, Submission};
use super::order::Order;
use super::workers::{self, Report, Workers};
use super::{Lun, Target, Unit, Window};
use crate::jobs::Permit;
use crate::mover::Mover;
use crate::unit::Ticket;
use crate::waker::Waker;

/// A client's commands in progress, and the bytes of their private buffers: while the disk is at
/// work for them, and at all. One more command is taken below either limit.
const MAX_COMMANDS: usize = 256;
const MOVING_BYTES: usize = 8 << 20;
const MAX_BYTES: usize = 64 << 20;
/// A writer that is slowed may be this far ahead, so that it waits less often.
const BURST: Duration = Duration::from_millis(2);

enum State {
    Free,
    /// It waits for a transfer or a fetch.
    Moving,
    /// It waits for an older change, or for the sole writer.
    HeldBack,
    Excluded,
    /// It is a change that must let the disk catch up until then.
    Slowed(Instant),
    /// It waits for a thread, or has one.
    Queued,
    Aside {
        aborted: Arc<AtomicBool>,
        permit: Option<Permit>,
    },
    /// It waits for a flush, or to be handed back.
    Ended,
}

struct Slot {
    state: State,
    /// A thread has it meanwhile.
    entry: Option<Box<Entry>>,
    tag: u64,
    age: u64,
    /// Found when it is first needed, which most commands never come to.
    footprint: Option<Option<Footprint>>,
    is_rehearsed: bool,
    size: usize,
}

/// A client's way to the target. Dropping it aborts what is in progress, and waits for that.
pub struct Session {
    /// These come first, so that they are done with the entries before those are dropped.
    mover: Option<Mover>,
    workers: Workers,
    target: Arc<Target>,
    nexus: u64,
    waker: Arc<Waker>,
    slots: Vec<Slot>,
    free: Vec<usize>,
    spares: Spares,
    submitted: u64,
    bytes: usize,
    order: Order,
    /// The commands that are held back, excluded, slowed or queued, and whether any may go on.
    waiting: Vec<usize>,
    may_go_on: bool,
    ticket: Option<Ticket>,
    /// What the device wanted after the last turn.
    mood: Mood,
    /// When its slowed changes so far will have waited enough.
    paid_until: Instant,
    /// Commands that have ended: before their flush, during it, and after.
    unflushed: Vec<usize>,
    flushing: Vec<usize>,
    answers: VecDeque<usize>,
    moved: Vec<(usize, Result<(), osd_store::MediumError>)>,
}

impl Session {
    pub(super) fn new(target: Arc<Target>, nexus: u64) -> io::Result<Self> {
        let waker = Arc::new(Waker::new()?);
        let engines = target.image().and_then(|image| image.engines.clone());
        let mood = target.image().and_then(|image| image.with_device(hosting::mood).ok());
        Ok(Self {
            mover: engines.map(|engines| Mover::new(engines, waker.clone())),
            workers: Workers::new(target.clone(), waker.clone()),
            target,
            nexus,
            waker,
            slots: Vec::new(),
            free: Vec::new(),
            spares: Spares::default(),
            submitted: 0,
            bytes: 0,
            order: Order::default(),
            waiting: Vec::new(),
            may_go_on: false,
            ticket: None,
            mood: mood.unwrap_or_default(),
            paid_until: Instant::now(),
            unflushed: Vec::new(),
            flushing: Vec::new(),
            answers: VecDeque::new(),
            moved: Vec::new(),
        })
    }

    /// Whether all commands have been handed back.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.free.len() == self.slots.len()
    }

    /// Whether any command waits for more than [`Self::flush`] and [`Self::answer`].
    #[inline]
    pub fn is_busy(&self) -> bool {
        self.free.len() + self.unflushed.len() + self.answers.len() < self.slots.len()
    }

    /// Whether commands wait for [`Self::flush`].
    pub fn needs_flush(&self) -> bool {
        !self.unflushed.is_empty()
    }

    /// Whether it takes another command now.
    #[inline]
    pub fn has_room(&self) -> bool {
        let is_moving = || self.mover.as_ref().is_some_and(|mover| !mover.is_idle());
        self.slots.len() - self.free.len() < MAX_COMMANDS
            && (self.bytes < MOVING_BYTES
                || self.bytes < MAX_BYTES && !is_moving() && !self.has_slowed())
    }

    /// Takes a command, whose data-out `fill` copies, and returns its number.
    #[allow(unsafe_code)]
    pub fn submit(&mut self, submission: &Submission<'_>, fill: impl FnOnce(&mut [u8])) -> usize {
        // SAFETY: there is no window.
        unsafe { self.submit_in_place(submission, fill, || None) }
    }

    /// As [`Self::submit`]. A plain read may ask for the client's own memory for all of data-in.
    ///
    /// # Safety
    ///
    /// That must stay valid until the command's answer has been taken or the session dropped, and
    /// this process must not use it otherwise meanwhile.
    #[allow(unsafe_code)]
    #[inline]
    pub unsafe fn submit_in_place(
        &mut self,
        submission: &Submission<'_>,
        fill: impl FnOnce(&mut [u8]),
        window: impl FnOnce() -> Option<Window>,
    ) -> usize {
        let number = self.free.pop().unwrap_or_else(|| {
            let (state, entry) = (State::Free, Some(Box::default()));
            let (tag, age, footprint, is_rehearsed, size) = Default::default();
            self.slots.push(Slot { state, entry, tag, age, footprint, is_rehearsed, size });
            self.slots.len() - 1
        });
        self.submitted += 1;
        let (slot, shares) = (&mut self.slots[number], self.mover.is_some() && !self.mood.has_keys);
        let entry = slot.entry.as_mut().expect("a free slot has its entry");
        // SAFETY: the entry is cleared when its answer is taken.
        unsafe { entry.fill(submission, &mut self.spares, fill, || shares.then(window).flatten()) };
        (slot.tag, slot.age, slot.size) = (submission.tag, self.submitted, entry.size());
        (slot.footprint, slot.is_rehearsed) = (None, false);
        self.bytes += slot.size;
        self.target.carry(submission.data_out_len);

        if submission.lun == Lun::Osd && self.target.image().is_some() {
            self.admit(number);
        } else {
            self.run_in_line(number, submission.lun);
        }
        number
    }

    /// Runs a request to its end on this thread, with its flush. For the only client of an image,
    /// while it [is idle](Self::is_idle).
    #[inline]
    pub fn execute(&mut self, request: Request<'_>) -> Completion {
        debug_assert!(self.is_idle());
        let Some(image) = self.target.image() else { return Sense::new(Cause::Other).into() };
        let executed = image.with_device(|device| {
            let completion = device.execute(request);
            let flushed = if completion.needs_flush { device.flush() } else { Ok(()) };
            flushed.map(|()| completion)
        });
        executed.flatten().unwrap_or_else(Completion::from)
    }

    /// Lets all commands go on that can.
    pub fn advance(&mut self) {
        let is_woken = self.waker.lower();
        while is_woken && let Some(report) = self.workers.report() {
            self.take_report(report);
        }
        loop {
            let mut moved = std::mem::take(&mut self.moved);
            self.mover
                .iter_mut()
                .for_each(|mover| mover.reap(|number, it| moved.push((number, it))));
            let is_quiet = moved.is_empty();
            for (number, result) in moved.drain(..) {
                let entry = self.entry(number);
                entry.task.transferred(result);
                if result.is_err() {
                    entry.wipe_window();
                }
                self.give_turn(number);
            }
            self.moved = moved;
            // Their turns may have started more transfers, which the kernel has yet to be given.
            let has_resumed = !self.waiting.is_empty() && self.resume_waiting();
            if !has_resumed && (is_quiet || self.mover.as_ref().is_none_or(|it| !it.has_unsent())) {
                return;
            }
        }
    }

    /// Flushes once for all commands that wait for that.
    pub fn flush(&mut self) {
        let Some(image) = self.target.image() else { return };
        if self.unflushed.is_empty() || !self.flushing.is_empty() {
            return;
        }
        std::mem::swap(&mut self.unflushed, &mut self.flushing);
        if image.with_device(hosting::can_flush_quickly).unwrap_or(false) {
            let flushed = workers::flush(image);
            self.take_report(Report::Flushed(flushed));
        } else {
            self.workers.flush();
        }
    }

    /// Gives `take` the next command that has ended, if there is one.
    #[inline]
    pub fn answer<T>(&mut self, take: impl FnOnce(Answer<'_>) -> T) -> Option<T> {
        let number = self.answers.pop_front()?;
        let slot = &mut self.slots[number];
        let entry = slot.entry.as_mut()?;
        self.target.carry(entry.completion.data_in_len);
        let taken = take(entry.answer(number));
        entry.clear(&mut self.spares);
        (slot.state, self.bytes) = (State::Free, self.bytes - slot.size);
        self.free.push(number);
        Some(taken)
    }

    /// Whether [`Self::advance`] would find anything.
    #[inline]
    pub fn has_news(&mut self) -> bool {
        self.waker.is_raised() || self.mover.as_mut().is_some_and(Mover::has_news)
    }

    /// Whether news are likely soon, and looking for them takes no processor from their maker.
    pub fn is_worth_polling(&self) -> bool {
        self.mover.as_ref().is_some_and(Mover::waits_for_disk)
    }

    /// Sleeps until there are news, for at most `limit`. Slowed commands need a short one.
    pub fn sleep(&mut self, limit: Duration) {
        if !self.has_news() {
            self.waker.sleep(self.mover.as_ref().and_then(Mover::descriptor), limit);
        }
    }

    /// Whether a command with this tag, or any, has not been handed back.
    pub(super) fn has(&self, tag: Option<u64>) -> bool {
        self.slots.iter().any(|slot| slot.is_named(tag))
    }

    /// Stops the command with this tag, or all, unless it is about to end anyway.
    pub fn abort(&mut self, tag: Option<u64>) {
        for slot in self.slots.iter_mut().filter(|slot| slot.is_named(tag)) {
            match (&slot.state, &mut slot.entry) {
                (State::Aside { aborted, .. }, _) => aborted.store(true, Relaxed),
                (
                    State::HeldBack | State::Excluded | State::Slowed(_) | State::Queued,
                    Some(entry),
                ) => {
                    entry.task.refuse(Cause::Aborted);
                    self.may_go_on = true;
                }
                _ => {}
            }
        }
    }

    /// Drops the client's parked commands and unfinished uploads, and the session's buffers.
    pub fn reset(&mut self) {
        self.spares = Spares::default();
        match &self.target.unit {
            Unit::Image(image) => _ = image.with_device(|device| device.disconnect(self.nexus)),
            Unit::Remote(remote) => remote.lock().disconnect(self.nexus),
        }
    }

    #[inline]
    fn entry(&mut self, number: usize) -> &mut Entry {
        self.slots[number].entry.as_mut().expect("no thread has the entry")
    }

    fn footprint(&mut self, number: usize) -> Option<Footprint> {
        let Slot { footprint, entry, .. } = &mut self.slots[number];
        *footprint.get_or_insert_with(|| entry.as_mut()?.footprint())
    }

    fn take_report(&mut self, report: Report) {
        match report {
            Report::Ended(number, entry) => {
                let completion = self.slots[number].entry.insert(entry).completion;
                self.may_go_on = true;
                self.end(number, completion);
            }
            Report::Flushed(result) => {
                for number in std::mem::take(&mut self.flushing) {
                    let completion = &mut self.entry(number).completion;
                    completion.needs_flush = false;
                    completion.sense = result.err().map(Into::into).or(completion.sense);
                    self.answers.push_back(number);
                }
            }
        }
    }

    #[inline]
    fn end(&mut self, number: usize, completion: Completion) {
        self.may_go_on |= self.order.remove(number);
        (self.slots[number].state, self.entry(number).completion) = (State::Ended, completion);
        if completion.needs_flush {
            self.unflushed.push(number)
        } else {
            self.answers.push_back(number)
        }
    }
}

impl Slot {
    fn is_named(&self, tag: Option<u64>) -> bool {
        !matches!(self.state, State::Free) && tag.is_none_or(|tag| tag == self.tag)
    }
}

impl Drop for Session {
    /// Commands hold blocks of the store, which only their last turn gives back.
    fn drop(&mut self) {
        while self.is_busy() && !std::thread::panicking() {
            self.abort(None);
            self.advance();
            self.sleep(BURST);
        }
    }
}
