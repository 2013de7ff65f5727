//! Gives a command a turn at the device, and starts what it has stopped for.

use std::time::Instant;

use osd_core::Request;
use osd_core::hosting::{self, Stop};
use osd_protocol::{Cause, Sense};

use super::{BURST, Session, State};
use crate::backlog::{self, Pressure};
use crate::target::{Lun, Unit, luns};

impl Session {
    pub(super) fn run_in_line(&mut self, number: usize, lun: Lun) {
        let (target, nexus) = (self.target.clone(), self.nexus);
        let (task, Request { cdb, data_out, data_in, .. }) = self.entry(number).request(nexus);
        let mut at_osd = |data_in: &mut [u8]| {
            let request = Request::new(nexus, cdb, data_out, data_in);
            match &target.unit {
                Unit::Remote(remote) => remote.lock().execute(request),
                Unit::Image(image) => {
                    match image.with_device(|it| hosting::step(it, task, request, false)) {
                        Ok(Stop::Done(completion)) => completion,
                        _ => Sense::new(Cause::NeedsRestart).into(),
                    }
                }
            }
        };
        let completion = match lun {
            Lun::Osd => at_osd(data_in),
            Lun::Absent => luns::answer_for_absent(cdb, data_in, at_osd),
        };
        self.end(number, completion);
    }

    #[inline]
    pub(super) fn pressure(&self) -> Pressure {
        self.target.image().map_or(Pressure::None, |image| image.pressure(self.mood.hurried))
    }

    /// A command that is being parked counts if it brings data.
    fn is_change(&mut self, number: usize) -> bool {
        let brings_data = self.entry(number).data_out_len() >= 4096;
        self.footprint(number).map_or(brings_data, |it| it.changes)
    }

    /// Gives a new command its first turn, unless it is a change and the disk is behind.
    #[inline]
    pub(super) fn admit(&mut self, number: usize) {
        if self.pressure() != Pressure::None && self.is_change(number) {
            let now = Instant::now();
            let until = self.paid_until.max(now);
            self.paid_until = until + backlog::delay(self.entry(number).data_out_len());
            if until > now + BURST || self.pressure() == Pressure::Stop {
                return self.wait(number, State::Slowed(until));
            }
        }
        self.give_turn(number);
    }

    #[inline]
    pub(super) fn give_turn(&mut self, number: usize) {
        let age = self.slots[number].age;
        let held_back = (!self.order.is_empty() && self.entry(number).task.is_pending())
            .then(|| self.footprint(number).filter(|it| self.order.holds_back(age, *it)))
            .flatten();
        if held_back.is_some_and(|it| !it.changes || self.slots[number].is_rehearsed) {
            return self.wait(number, State::HeldBack);
        }
        let Some(image) = self.target.image() else { return };
        let Some(entry) = &mut self.slots[number].entry else { return };
        let (task, request) = entry.request(self.nexus);
        let mut inner = image.lock();
        inner.turns += 1;
        let stepped = inner.device().map(|device| {
            (hosting::step(device, task, request, held_back.is_some()), hosting::mood(device))
        });
        let (stop, mood) =
            stepped.unwrap_or_else(|sense| (Stop::Done(sense.into()), Default::default()));
        if matches!(stop, Stop::Writer) {
            self.ticket = Some(inner.line_up(&self.waker));
        }
        drop(inner);
        self.mood = mood;
        if mood.needs_upkeep {
            self.target.upkeep.get().into_iter().for_each(|thread| thread.unpark());
        }
        match stop {
            Stop::Done(completion) => self.end(number, completion),
            // A thread would take it to its end, ahead of the older change.
            Stop::Aside if held_back.is_some() => self.heed(number, Stop::Rehearsed),
            stop => self.heed(number, stop),
        }
    }

    /// Sets about what a command has stopped for.
    #[allow(unsafe_code)]
    #[inline]
    fn heed(&mut self, number: usize, stop: Stop) {
        if matches!(stop, Stop::Write | Stop::Fetch(_)) {
            let footprint = self.footprint(number);
            self.order.add(number, self.slots[number].age, footprint, false);
        }
        let slot = &mut self.slots[number];
        let Some(entry) = &mut slot.entry else { return };
        self.bytes -= std::mem::replace(&mut slot.size, entry.size());
        self.bytes += slot.size;
        match (stop, &mut self.mover) {
            (Stop::Read, Some(mover)) => {
                slot.state = State::Moving;
                // SAFETY: the entry is boxed, a slot that is moving is left alone until it is
                // reaped, and the mover is dropped first.
                unsafe { entry.start_transfer(mover, number, false) };
            }
            (Stop::Write, Some(mover)) => {
                (slot.state, slot.is_rehearsed) = (State::Moving, true);
                // SAFETY: as above.
                unsafe { entry.start_transfer(mover, number, true) };
            }
            (Stop::Fetch(bytes), Some(mover)) => {
                slot.state = State::Moving;
                mover.fetch(number, bytes);
            }
            (Stop::Sign, _) => {
                let (task, request) = entry.request(self.nexus);
                task.sign(request.data_out, request.data_in);
                self.give_turn(number);
            }
            (Stop::Rehearsed, _) => {
                slot.is_rehearsed = true;
                self.wait(number, State::HeldBack);
            }
            (Stop::Writer, _) => self.wait(number, State::Excluded),
            (Stop::Functions, _) => self.start_functions(number),
            _ => self.start_aside(number),
        }
    }
}
