//! The store as one command sees it, and how the command shares it with others.
//!
//! Every call of the store goes through [`Records`], which counts its work. What happens when a
//! call would have to wait, or the command's turn is over, depends on the command's [`Pace`]. So the
//! code of a command is written once, as if it had the device to itself.

mod calls;
mod data;
mod durability;
mod host;
mod transfer;

use core::ops::Range;

use osd_store::{Address, Error, Manner, Need, Pin, Placement, View};

pub use self::data::{Bulk, Staged};
pub use self::host::{Access, AnyStore, Errand};
pub use self::transfer::{Chunk, Transfer};
use crate::platform::Platform;
use crate::shared::{Shared, Writer};

type Result<T> = core::result::Result<T, Error>;

/// What unwinds a command that has halted. No client gets to see it.
const HALTED: Error = Error::Stopped(Need::Writer);
/// After so many fetches for one call, the cache may be losing them, and the call waits instead.
const MAX_FETCHES: u32 = 8;

/// How a command shares the device.
#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    /// Nobody else is there. It waits for everything in line.
    Alone,
    /// It has one short turn. It halts where it would wait, and is undone and tried again.
    Turn,
    /// It has a thread of its own, and lets others in between its turns and while it waits.
    Long,
}

/// Why a command cannot go on as it is.
#[derive(Clone)]
pub enum Halt {
    Need(Need),
    /// These bytes of what was sent should be written first, for the records from here on.
    Stage(Range<usize>, Address, Placement),
    /// It needs more than one turn.
    Long,
    /// It has done its long part, and can end as an ordinary command.
    Again,
    /// A writer has taken the space of its view, or removed what it had prepared.
    Overtaken,
    Aborted,
    /// It was run only to learn what it needs, and needs nothing.
    Rehearsed,
}

/// What a long command holds.
pub struct Standing {
    view: Option<View>,
    is_writer: bool,
}

pub struct Records<'a, 'm> {
    access: &'a mut dyn Access<'m>,
    pace: Pace,
    /// Once it is set, every call fails. So no halt is lost where an error is tolerated.
    halt: Option<Halt>,
    /// The store's effort at which the turn ends.
    deadline: u64,
    /// The one moment that a long command reads.
    view: Option<View>,
    pin: Option<Pin>,
    is_writer: bool,
    /// Reads wait for the medium instead of halting.
    patient: bool,
    /// It halts instead of committing.
    pub rehearsal: bool,
    /// It halts instead of waiting for a long change.
    pub background: bool,
    pub bulk: Bulk,
}

impl<'a, 'm> Records<'a, 'm> {
    #[inline]
    pub fn new(access: &'a mut dyn Access<'m>, pace: Pace) -> Self {
        let mut records = Self {
            access,
            pace,
            halt: None,
            deadline: 0,
            view: None,
            pin: None,
            is_writer: false,
            patient: false,
            rehearsal: false,
            background: false,
            bulk: Bulk::default(),
        };
        records.start_turn();
        records
    }

    /// Lets go of the device for a moment, without giving up a view or the right to write.
    pub fn step_back(self) -> Standing {
        Standing { view: self.view, is_writer: self.is_writer }
    }

    /// Goes on after [`Self::step_back`].
    pub fn resume(access: &'a mut dyn Access<'m>, Standing { view, is_writer }: Standing) -> Self {
        let mut records = Self { view, is_writer, ..Self::new(access, Pace::Long) };
        records.start_turn();
        records
    }

    pub fn pace(&self) -> Pace {
        self.pace
    }

    #[inline]
    pub fn shared(&mut self) -> &mut Shared {
        self.access.shared()
    }

    #[inline]
    pub fn platform(&mut self) -> &mut dyn Platform {
        self.access.platform()
    }

    /// Returns the error that unwinds the command.
    pub fn halt(&mut self, halt: Halt) -> Error {
        self.halt.get_or_insert(halt);
        HALTED
    }

    pub fn has_halted(&self) -> bool {
        self.halt.is_some()
    }

    /// Why it has halted. Calls work again afterwards.
    #[inline]
    pub fn take_halt(&mut self) -> Option<Halt> {
        self.halt.take()
    }

    /// Whether it has halted because memory cannot undo its transaction. Calls work again then.
    #[inline]
    pub fn take_overflow(&mut self) -> bool {
        self.halt.take_if(|halt| matches!(halt, Halt::Need(Need::Undo))).is_some()
    }

    /// The same, if it has halted because it needs more than one turn.
    pub fn take_overrun(&mut self) -> bool {
        self.halt.take_if(|halt| matches!(halt, Halt::Long)).is_some()
    }

    /// For work that is known to take many turns.
    pub fn require_long(&mut self) -> Result<()> {
        if self.pace == Pace::Turn { Err(self.halt(Halt::Long)) } else { Ok(()) }
    }

    /// Makes a long command read the last commit from now on, whatever others do meanwhile.
    pub fn hold_view(&mut self) {
        if self.pace == Pace::Long && !self.is_writer && self.view.is_none() {
            self.view = Some(self.access.store().hold_view());
            self.attend(self.patient);
        }
    }

    /// Makes reads wait for the medium from now on.
    pub fn be_patient(&mut self) {
        self.patient = true;
        self.attend(true);
    }

    pub fn is_writer(&self) -> bool {
        self.is_writer
    }

    pub fn has_view(&self) -> bool {
        self.view.is_some()
    }

    /// Hands the view over to the caller, who must release it.
    pub fn take_view(&mut self) -> Option<View> {
        let view = self.view.take();
        self.attend(self.patient);
        view
    }

    pub fn release_view(&mut self, view: Option<View>) {
        view.into_iter().for_each(|view| self.access.store().release_view(view));
    }

    /// Lets `work` read a view that is held, or the present state if there is none.
    pub fn through<T>(&mut self, view: Option<View>, work: impl FnOnce(&mut Self) -> T) -> T {
        let own = core::mem::replace(&mut self.view, view);
        self.attend(self.patient);
        let result = work(self);
        self.view = own;
        self.attend(self.patient);
        result
    }

    /// Waits for the sole right to change the store.
    pub fn become_writer(&mut self) -> Result<()> {
        while !self.try_writer(Writer::Long) {
            self.wait(Errand::AwaitWriter)?;
        }
        Ok(())
    }

    /// Gives back the view and the right to write.
    pub fn leave(&mut self) {
        let view = self.view.take();
        self.release_view(view);
        self.release_writer();
    }

    /// Runs `work` as a transaction within one turn, on the present state. A long command first
    /// waits for whatever that needs.
    pub fn briefly<T, E: From<Error>>(
        &mut self,
        mut work: impl FnMut(&mut Self) -> core::result::Result<T, E>,
    ) -> core::result::Result<T, E> {
        self.through(None, |records| {
            let (pace, mut overflows, mut fetches) = (records.pace, 0, 0);
            loop {
                records.end_turn_if_over()?;
                let deadline = core::mem::replace(&mut records.deadline, u64::MAX);
                records.pace = if pace == Pace::Long { Pace::Turn } else { pace };
                records.attend(fetches >= MAX_FETCHES);
                if overflows > 0 {
                    records.expect_large();
                }
                let result = work(records).and_then(|done| Ok(records.commit().map(|()| done)?));
                records.abort();
                (records.pace, records.deadline) = (pace, deadline);
                let need = match records.take_halt() {
                    None => return result,
                    Some(Halt::Need(Need::Undo)) if overflows == 0 => None,
                    Some(Halt::Need(Need::Undo) | Halt::Long) => Some(Need::Checkpoint),
                    Some(Halt::Need(need)) => Some(need),
                    Some(halt) => return Err(records.halt(halt).into()),
                };
                overflows += u32::from(need.is_none());
                fetches += u32::from(need == Some(Need::Fetch));
                need.map_or(Ok(()), |need| records.meet(need))?;
            }
        })
    }

    /// Does what the store has stopped for, while others go on.
    pub fn meet(&mut self, need: Need) -> Result<()> {
        match need {
            Need::Fetch => {
                let wanted = self.access.store().wanted();
                self.wait(Errand::Fetch(wanted))
            }
            // Others may be waiting for its own pin to go, before they can make room.
            Need::Writer | Need::Checkpoint | Need::Room if self.pin.is_some() => {
                Err(self.halt(Halt::Need(need)))
            }
            Need::Writer if self.view.is_some() => Err(self.halt(Halt::Need(need))),
            Need::Writer if self.background && self.shared().writer == Some(Writer::Long) => {
                Err(self.halt(Halt::Need(need)))
            }
            Need::Writer => self.wait(Errand::AwaitWriter),
            Need::Flush => self.flush(true),
            Need::Checkpoint => {
                if self.access.store().has_old_pins() {
                    self.wait(Errand::AwaitWriter)?;
                }
                self.checkpoint()
            }
            Need::Room => self.wait(Errand::Pause),
            Need::Undo => Err(self.halt(Halt::Need(need))),
        }
    }

    /// Lets the disk catch up with a long command that has just written `bytes`.
    pub fn pace_writes(&mut self, bytes: usize) -> Result<()> {
        if self.pace != Pace::Long {
            return Ok(());
        }
        let hurried = !self.is_writer && self.shared().hurry > 0;
        self.wait(Errand::Pace { bytes, hurried })
    }

    /// Calls the store for something that can be tried again after it has stopped.
    #[inline]
    fn call<T>(&mut self, mut call: impl FnMut(&mut AnyStore<'_, 'm>) -> Result<T>) -> Result<T> {
        let mut fetches = 0;
        loop {
            self.end_turn_if_over()?;
            match call(self.access.store()) {
                Err(Error::Stopped(need)) => self.stopped(need, &mut fetches)?,
                result if fetches >= MAX_FETCHES => {
                    self.attend(self.patient);
                    return result;
                }
                result => return result,
            }
        }
    }

    /// Calls the store for a change. Midway that cannot be tried again, so a long command waits
    /// for the few nodes that its own searches have not just fetched.
    #[inline]
    fn change<T>(&mut self, call: impl FnMut(&mut AnyStore<'_, 'm>) -> Result<T>) -> Result<T> {
        if self.pace != Pace::Long {
            return self.call(call);
        }
        let was = core::mem::replace(&mut self.patient, true);
        self.attend(true);
        let result = self.call(call);
        self.patient = was;
        self.attend(was);
        result
    }

    #[cold]
    fn stopped(&mut self, need: Need, fetches: &mut u32) -> Result<()> {
        if self.pace != Pace::Long {
            return Err(self.halt(Halt::Need(need)));
        }
        self.meet(need)?;
        *fetches += u32::from(need == Need::Fetch);
        self.attend(self.patient || *fetches >= MAX_FETCHES);
        Ok(())
    }

    #[inline]
    fn end_turn_if_over(&mut self) -> Result<()> {
        if self.halt.is_none() && self.access.store().effort() < self.deadline {
            return Ok(());
        }
        self.end_turn()
    }

    #[cold]
    fn end_turn(&mut self) -> Result<()> {
        match self.pace {
            _ if self.halt.is_some() => Err(HALTED),
            Pace::Long if self.is_writer => self.pace_writes(0),
            Pace::Long => self.wait(Errand::Pause),
            _ => Err(self.halt(Halt::Long)),
        }
    }

    /// Runs an errand that cannot fail, and halts if the command was aborted meanwhile.
    fn wait(&mut self, errand: Errand<'_>) -> Result<()> {
        self.run(errand).ok();
        self.check_abort()
    }

    fn check_abort(&mut self) -> Result<()> {
        if self.access.is_aborted() {
            self.halt(Halt::Aborted);
        }
        if self.halt.is_some() { Err(HALTED) } else { Ok(()) }
    }

    fn run(&mut self, errand: Errand<'_>) -> core::result::Result<(), osd_store::MediumError> {
        let result = self.access.run(errand);
        self.start_turn();
        result
    }

    #[inline]
    pub fn start_turn(&mut self) {
        let turns = self.access.shared().turns;
        self.deadline = self.access.store().effort().saturating_add(match self.pace {
            Pace::Alone => u64::MAX,
            Pace::Turn => turns.only,
            Pace::Long => turns.each,
        });
        self.attend(self.patient);
    }

    /// Tells the store what this command sees, and what it stops for.
    #[inline]
    fn attend(&mut self, patient: bool) {
        let manner = match self.pace {
            Pace::Alone => Manner::Alone,
            _ if patient => Manner::Patient,
            _ => Manner::Hasty,
        };
        let is_excluded = self.is_excluded();
        let store = self.access.store();
        match &self.view {
            Some(view) => {
                store.attend(manner, Some(view));
                if !store.is_held(view) {
                    self.halt.get_or_insert(Halt::Overtaken);
                }
            }
            None if is_excluded => store.attend(manner, Some(&store.last_commit())),
            None => store.attend(manner, None),
        }
    }

    /// Whether someone else has the sole right to change the store.
    #[inline]
    fn is_excluded(&mut self) -> bool {
        !self.is_writer && self.access.shared().writer.is_some()
    }

    fn try_writer(&mut self, kind: Writer) -> bool {
        if self.shared().writer.is_none() {
            self.run(Errand::LetWritersPass).ok();
        }
        let writer = &mut self.access.shared().writer;
        self.is_writer = writer.is_none();
        writer.get_or_insert(kind);
        self.attend(self.patient);
        self.is_writer
    }

    fn release_writer(&mut self) {
        if core::mem::take(&mut self.is_writer) {
            self.shared().writer = None;
            self.run(Errand::WakeWriters).ok();
        }
    }
}
