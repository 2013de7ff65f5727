//! One turn of a task.

use osd_protocol::cdb::{Action, Cdb};
use osd_protocol::{Cause, envelope};
use osd_store::Need;

use super::{Attempt, Chore, Phase, Role, State, Stop, Task};
use crate::catalog::Catalog;
use crate::command::Command;
use crate::commands::{self, Means, Outcome};
use crate::functions::Functions;
use crate::limits::{MAX_RESTARTS, TransferLimits, UPLOAD_GRACE_MS, at_most};
use crate::platform::Exchange;
use crate::records::{Access, Halt, Pace, Records};
use crate::refusal::{Refusal, Result, ensure};
use crate::reporter::Reporter;
use crate::request::Completion;
use crate::security::{self, Gate};

/// After so many fetches and checkpoints a task stops starting again, and goes on as a long one.
const MAX_STOPS: u32 = 8;
/// A long reader that has lost its view so often keeps writers out, so that it is sure to end.
const MAX_OVERTAKINGS: u32 = 3;

struct Turn<'a, 'm> {
    catalog: Catalog<'a, 'm>,
    gate: &'a mut Gate<'m>,
    functions: &'a mut Functions,
    scratch: &'a mut [u8],
    limits: TransferLimits,
    task: &'a mut Task,
    sent: &'a [u8],
    /// The CDB, the size of data-in, and data-out.
    opened: (&'a Cdb, usize, &'a [u8]),
    data_in: &'a mut [u8],
}

/// Takes a task as far as it gets without waiting. `sent` is what its envelope brought.
///
/// In a `rehearsal` it does not take effect, but still stops for the transfers that it will need.
pub fn advance<'m>(
    state: &mut State<'m>,
    access: &mut dyn Access<'m>,
    task: &mut Task,
    (sent, data_in): (&[u8], &mut [u8]),
    pace: Pace,
    rehearsal: bool,
) -> Stop {
    let opened = match envelope::open(sent) {
        Ok(opened) => opened,
        Err(sense) => return Stop::Done(sense.into()),
    };
    let State { memo, gate, functions, reporter, scratch, limits } = state;
    let catalog = Catalog::new(Records::new(access, pace), memo);
    let limits = *limits;
    let mut turn = Turn { catalog, gate, functions, scratch, limits, task, sent, opened, data_in };
    loop {
        let stop = match core::mem::take(&mut turn.task.phase) {
            Phase::Ready => turn.run(rehearsal),
            Phase::Tried(attempt) => turn.weigh(attempt, false),
            Phase::Reading(outcome) => turn.end_reading(outcome),
            Phase::Ran(outcome) => {
                let Turn { catalog, gate, task, data_in, .. } = &mut turn;
                catalog.keeps_times = opened.0.timestamps != 0;
                task.effects.apply(catalog, gate, task.nexus);
                let is_much = outcome.lengths[0] >= catalog.store.shared().turns.bulk;
                if pace == Pace::Turn && is_much && task.signs_data() {
                    task.phase = Phase::Signing(outcome);
                    return Stop::Sign;
                }
                let completion = task.complete(outcome, data_in);
                return turn.end(completion, reporter);
            }
            Phase::Signing(outcome) => {
                let completion = turn.task.complete(outcome, turn.data_in);
                return turn.end(completion, reporter);
            }
            Phase::Ended(completion) => return turn.end(completion, reporter),
        };
        if let Some(stop) = stop {
            return stop;
        }
    }
}

/// Each step gives a stop, or nothing if the task's phase says how it goes on.
impl Turn<'_, '_> {
    #[inline]
    fn run(&mut self, rehearsal: bool) -> Option<Stop> {
        let is_turn = self.catalog.store.pace() == Pace::Turn;
        let is_new = self.task.sender.is_none();
        let result = self.identify().and_then(|()| {
            if self.task.sender.as_ref().is_some_and(|sender| sender.has_unverified_data()) {
                if is_new && is_turn && self.sent.len() >= self.catalog.store.shared().turns.bulk {
                    return Ok(None);
                }
                self.task.sign_sent(self.sent, self.data_in);
            }
            self.attempt(rehearsal).map(Some)
        });
        let Some(result) = result.transpose() else { return Some(Stop::Sign) };
        let (halt, was_undone) = (self.catalog.store.take_halt(), self.catalog.has_undone);
        // A sender who is refused may have used up a nonce, so that is no rehearsal.
        self.weigh(Attempt { result, halt, was_undone }, rehearsal && self.task.sender.is_some())
    }

    #[inline]
    fn identify(&mut self) -> Result<()> {
        let Self { catalog, gate, task, limits, opened, data_in, .. } = self;
        let (cdb, size, data_out) = *opened;
        at_most(size, limits.max_transfer, Cause::TransferTooLarge)?;
        ensure(size <= data_in.len(), Cause::BufferTooShort)?;
        if let Some(sender) = &task.sender {
            return sender.confirm_stored_key(catalog);
        }
        if task.stops >= MAX_STOPS {
            catalog.store.be_patient();
        }
        let sender = gate.identify(catalog, task.nexus, cdb, (data_out, size), &mut task.signer)?;
        task.sender = Some(sender);
        Ok(())
    }

    #[inline]
    fn attempt(&mut self, rehearsal: bool) -> Result<Outcome> {
        let Self { catalog, gate, functions, scratch, limits, task, sent, opened, data_in } = self;
        let sender = task.sender.as_ref().ok_or(Cause::CredentialRequired)?;
        ensure(!sender.has_unverified_data(), Cause::BadDataSignature)?;
        let command = Task::decode(sender, *opened, *limits)?;
        task.restarts += u32::from(task.progress.prepared.drop_stale());
        ensure(task.restarts <= MAX_RESTARTS, Cause::Busy)?;
        if core::mem::take(&mut task.transfer_failed) {
            catalog.store.end_loan(task.staged.take());
            task.cannot_stage = true;
        }
        catalog.sweep();
        if catalog.store.has_halted() && command.only_looks() {
            catalog.store.take_halt();
            catalog.store.start_turn();
        }
        let pass = security::admit(catalog, sender, &command);
        // Even admitting it may take more than a turn. The long attempt does that again.
        if task.is_long && (pass.is_ok() || catalog.store.take_overrun()) {
            let role = role(&command, task);
            if role == Role::Writer && pass.is_ok() {
                // If this fails, signed reads wait for the change as writers do.
                gate.nonces.prepare_long_change(catalog).ok();
            }
            task.chore = Some(Chore::Long(role));
            return Err(catalog.store.halt(Halt::Long).into());
        }

        let (pass, records) = (pass?, &mut catalog.store);
        records.rehearsal = rehearsal;
        if records.pace() == Pace::Turn && records.shared().turns.host_moves {
            if matches!(command.action, Action::Read | Action::Records) && command.only_looks() {
                task.reads.clear();
                records.bulk.reads = Some(core::mem::take(&mut task.reads));
            } else if !task.cannot_stage {
                records.bulk.sent = sent.as_ptr().addr()..sent.as_ptr().addr() + sent.len();
                records.bulk.staged = task.staged.take();
            }
        }
        let agreed = gate.agreed.as_ref().filter(|agreed| agreed.nexus == task.nexus);
        let means = Means {
            functions,
            progress: &mut task.progress,
            effects: &mut task.effects,
            scratch,
            nexus: task.nexus,
            signer: task.signer.as_ref(),
            agreed: agreed.map(|agreed| &agreed.keys),
        };
        let result = commands::run(catalog, pass, means, data_in);
        let records = &mut catalog.store;
        (records.rehearsal, records.bulk.sent) = (false, 0..0);
        if let Some(reads) = records.bulk.reads.take() {
            task.pin = (result.is_ok() && !reads.is_empty()).then(|| records.pin());
            task.reads = reads;
        } else if let Some(staged) = records.bulk.staged.take() {
            task.staged = Some(staged);
        }
        result
    }

    /// Decides what follows an attempt.
    #[inline]
    fn weigh(&mut self, attempt: Attempt, rehearsal: bool) -> Option<Stop> {
        match attempt {
            Attempt { result: Ok(outcome), .. } if self.task.pin.is_some() => {
                self.task.phase = Phase::Reading(outcome);
                Some(Stop::Read)
            }
            Attempt { result: Ok(outcome), .. } => {
                self.catalog.store.end_loan(self.task.staged.take());
                self.task.phase = Phase::Ran(outcome);
                None
            }
            Attempt { halt: Some(halt), .. } => self.heed(halt, rehearsal),
            _ if rehearsal => {
                self.task.progress.wanted = None;
                Some(Stop::Rehearsed)
            }
            _ if self.task.progress.wanted.is_some() => {
                self.task.stops = 0;
                Some(Stop::Functions)
            }
            Attempt { result: Err(refusal), was_undone, .. } => self.fail(refusal, was_undone),
        }
    }

    #[cold]
    fn heed(&mut self, halt: Halt, rehearsal: bool) -> Option<Stop> {
        let (records, task) = (&mut self.catalog.store, &mut *self.task);
        task.progress.wanted = None;
        let chore = task.chore.take();
        task.stops += u32::from(matches!(halt, Halt::Need(Need::Fetch | Need::Checkpoint)));
        match halt {
            Halt::Stage(bytes, at, placement) => {
                task.staged = records.lend(bytes, at, placement).ok().flatten();
                match records.take_halt() {
                    Some(halt) => return self.heed(halt, rehearsal),
                    None if task.staged.is_some() => return Some(Stop::Write),
                    None => task.cannot_stage = true,
                }
            }
            Halt::Need(Need::Fetch) if task.stops <= MAX_STOPS => {
                return Some(Stop::Fetch(records.wanted()));
            }
            Halt::Need(Need::Writer) if records.shared().writer.is_some() => {
                return Some(Stop::Writer);
            }
            _ if rehearsal => return Some(Stop::Rehearsed),
            Halt::Need(Need::Fetch | Need::Checkpoint)
                if task.stops > MAX_STOPS && !task.is_long =>
            {
                task.is_long = true;
            }
            Halt::Need(Need::Undo) | Halt::Rehearsed => task.refuse(Cause::Busy),
            Halt::Need(need) => {
                task.chore = Some(Chore::Meet(need));
                return Some(Stop::Aside);
            }
            Halt::Long if chore.is_some() => {
                records.end_loan(task.staged.take());
                task.chore = chore;
                return Some(Stop::Aside);
            }
            Halt::Long => task.is_long = true,
            Halt::Again => {}
            Halt::Overtaken => {
                task.progress.discard(records);
                task.restarts += 1;
                task.must_write |= task.restarts >= MAX_OVERTAKINGS;
            }
            // Its host knows why.
            Halt::Aborted => return Some(Stop::Aside),
        }
        self.catalog.store.start_turn();
        None
    }

    /// A device that is full is searched for room once, before the command is refused.
    #[cold]
    fn fail(&mut self, refusal: Refusal, was_undone: bool) -> Option<Stop> {
        let Self { catalog, task, .. } = self;
        if refusal.0.cause == Cause::DeviceFull
            && !core::mem::replace(&mut task.has_sought_room, true)
        {
            catalog.store.end_loan(task.staged.take());
            task.progress.discard(&mut catalog.store);
            let now = catalog.store.platform().now();
            catalog.uploads().drop_idle(now, UPLOAD_GRACE_MS);
            // Before it changes anything, a transaction makes the room that it expects to need.
            if was_undone && catalog.store.pace() == Pace::Turn {
                task.chore = Some(Chore::FreeAll);
                return Some(Stop::Aside);
            }
            let has_dropped = catalog.uploads().needs_sweep;
            if was_undone {
                catalog.sweep();
            }
            if was_undone && catalog.store.free_all() == Ok(true) || has_dropped {
                return None;
            }
        }
        task.phase = Phase::Ended(task.refusal(refusal.about(self.opened.0.addressed()), ""));
        None
    }

    #[inline]
    fn end_reading(&mut self, outcome: Outcome) -> Option<Stop> {
        self.catalog.store.unpin(self.task.pin.take());
        if core::mem::take(&mut self.task.transfer_failed) {
            // It has a buffer of its own then, and finds out exactly what is wrong.
            self.task.is_long = true;
        } else {
            self.task.phase = Phase::Ran(outcome);
        }
        None
    }

    #[inline]
    fn end(mut self, completion: Completion, reporter: &mut Reporter) -> Stop {
        let (records, (cdb, data_in_size, data_out)) = (&mut self.catalog.store, self.opened);
        records.end_loan(self.task.staged.take());
        self.task.progress.discard(records);
        let platform = records.platform();
        reporter.command(cdb, completion.sense.as_deref(), platform);
        platform.observe(&Exchange {
            nexus: self.task.nexus,
            cdb,
            data_out,
            data_in_size,
            data_in: &self.data_in[..completion.data_in_len],
            sense: completion.sense.as_ref(),
        });
        Stop::Done(completion)
    }
}

fn role(command: &Command<'_>, task: &Task) -> Role {
    let is_bare = !command.has_sets();
    match command.action {
        _ if task.must_write || task.progress.is_past_own_steps() => Role::Writer,
        Action::CopyUserObjects => Role::Reader,
        Action::Gather => Role::Free,
        Action::Check if is_bare => Role::Free,
        // Unless it finds that its collection is a tracking one.
        Action::GetMemberAttributes if is_bare => Role::Reader,
        _ if command.only_looks() => Role::Reader,
        _ => Role::Writer,
    }
}
