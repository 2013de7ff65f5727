//! The commands that wait for other commands, or for a thread.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use osd_core::hosting::{self, Stop};
use osd_protocol::Cause;

use super::{Session, State};
use crate::backlog::Pressure;
use crate::jobs::Permit;

/// A client's commands that run functions. More are refused as busy, and its library sends them again.
const MAX_FUNCTIONS: usize = 8;
/// Its other commands that have a thread. More wait for one.
const MAX_ASIDE: usize = 8;

impl Session {
    pub(super) fn wait(&mut self, number: usize, state: State) {
        let (footprint, is_slow) = (self.footprint(number), !matches!(state, State::HeldBack));
        self.order.add(number, self.slots[number].age, footprint, is_slow);
        self.may_go_on |= is_slow;
        self.slots[number].state = state;
        self.waiting.push(number);
    }

    pub(super) fn has_slowed(&self) -> bool {
        self.waiting.iter().any(|number| matches!(self.slots[*number].state, State::Slowed(_)))
    }

    /// Gives a turn to those whose wait is over, the oldest first. Returns whether any had one.
    pub(super) fn resume_waiting(&mut self) -> bool {
        let is_writer_gone = self.ticket.as_ref().is_some_and(|ticket| ticket.load(SeqCst));
        // The writer that comes next waits until this is dropped.
        let _ticket = self.ticket.take_if(|_| is_writer_gone);
        let has_slowed = self.has_slowed();
        if has_slowed
            && self.mood.hurried
            && let Some(image) = self.target.image()
        {
            self.mood = image.with_device(hosting::mood).unwrap_or_default();
        }
        if !std::mem::take(&mut self.may_go_on) && !is_writer_gone && !has_slowed {
            return false;
        }
        let (mut waiting, now, mut has_resumed) =
            (std::mem::take(&mut self.waiting), Instant::now(), false);
        waiting.sort_unstable_by_key(|number| self.slots[*number].age);
        for number in waiting {
            let (age, is_refused) = (self.slots[number].age, !self.entry(number).task.is_pending());
            let goes_on = is_refused
                || match self.slots[number].state {
                    State::Excluded => is_writer_gone,
                    State::Slowed(until) => match self.pressure() {
                        Pressure::None => {
                            self.paid_until = now;
                            true
                        }
                        Pressure::Slow => until <= now,
                        Pressure::Stop => false,
                    },
                    State::Queued => self.count_aside(false) < MAX_ASIDE,
                    _ => self.footprint(number).is_none_or(|it| !self.order.holds_back(age, it)),
                };
            has_resumed |= goes_on;
            match self.slots[number].state {
                _ if !goes_on => self.waiting.push(number),
                State::Queued if !is_refused => self.set_aside(number, Stop::Aside, None),
                _ => self.give_turn(number),
            }
        }
        has_resumed
    }

    fn count_aside(&self, with_functions: bool) -> usize {
        let aside = self.slots.iter().filter_map(|slot| match &slot.state {
            State::Aside { permit, .. } => Some(permit.is_some()),
            _ => None,
        });
        aside.filter(|runs_functions| *runs_functions == with_functions).count()
    }

    pub(super) fn start_aside(&mut self, number: usize) {
        if self.count_aside(false) < MAX_ASIDE {
            self.set_aside(number, Stop::Aside, None);
        } else {
            self.wait(number, State::Queued);
        }
    }

    pub(super) fn start_functions(&mut self, number: usize) {
        let running = self.count_aside(true);
        match (running < MAX_FUNCTIONS).then(|| self.target.jobs.admit(running == 0)).flatten() {
            Some(permit) => self.set_aside(number, Stop::Functions, Some(permit)),
            None => {
                self.entry(number).task.refuse(Cause::Busy);
                self.give_turn(number);
            }
        }
    }

    fn set_aside(&mut self, number: usize, stop: Stop, permit: Option<Permit>) {
        let (runs_functions, footprint) = (permit.is_some(), self.footprint(number));
        let slot = &mut self.slots[number];
        if runs_functions {
            self.order.remove(number);
        } else {
            self.order.add(number, slot.age, footprint, true);
        }
        self.may_go_on = true;
        let Some(mut entry) = slot.entry.take() else { return };
        entry.make_private(&mut self.spares);
        let aborted = Arc::<AtomicBool>::default();
        slot.state = State::Aside { aborted: aborted.clone(), permit };
        self.workers.finish((number, self.nexus), entry, stop, aborted);
    }
}
