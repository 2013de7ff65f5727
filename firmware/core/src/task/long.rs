//! What a task does on a thread of its own.

use alloc::vec;

use osd_protocol::{Cause, envelope};
use osd_store::Need;

use super::{Attempt, Chore, Phase, Role, State, Task};
use crate::catalog::Catalog;
use crate::commands::{self, Means};
use crate::functions::watch;
use crate::records::{Access, Halt, Pace, Records, Standing};
use crate::refusal::Result;
use crate::security;

/// The whole device, for as long as no errand is run.
pub trait Seat<'m>: Access<'m> {
    fn state(&mut self) -> &mut State<'m>;
}

/// Does what a task has stopped [aside](super::Stop::Aside) for. Its next turn must follow before
/// anyone else gets the device.
pub fn work_aside<'m>(seat: &mut dyn Seat<'m>, task: &mut Task, sent: &[u8], data_in: &mut [u8]) {
    let mut records = Records::new(seat, Pace::Long);
    let chore = task.chore.take();
    let done = match chore {
        Some(Chore::Meet(need)) => records.meet(need),
        Some(Chore::FreeAll) => records.free_all().map(drop),
        Some(Chore::Long(Role::Writer)) => records.become_writer(),
        Some(Chore::Long(Role::Reader)) => {
            records.hold_view();
            Ok(())
        }
        Some(Chore::Long(Role::Free)) | None => Ok(()),
    };
    if let Err(error) = done {
        let (result, halt) = (Err(error.into()), records.take_halt());
        task.phase = Phase::Tried(Attempt { result, halt, was_undone: false });
    } else if matches!(chore, Some(Chore::Long(_))) {
        let standing = records.step_back();
        task.phase = Phase::Tried(attempt(seat, standing, task, sent, data_in));
    }
}

/// Runs the command with copies of all that it cannot borrow between its turns.
fn attempt<'m>(
    seat: &mut dyn Seat<'m>,
    standing: Standing,
    task: &mut Task,
    sent: &[u8],
    data_in: &mut [u8],
) -> Attempt {
    let id = task.sender.as_ref().map(|sender| sender.addressed).unwrap_or_default();
    let state = seat.state();
    let (mut memo, mut functions, limits) =
        (state.memo.clone(), state.functions.lend(id), state.limits);
    let agreed = state.gate.agreed.as_ref().filter(|agreed| agreed.nexus == task.nexus);
    let (agreed, mut scratch) = (agreed.map(|it| it.keys.clone()), vec![0; state.scratch.len()]);

    let mut catalog = Catalog::new(Records::resume(seat, standing), &mut memo);
    let (is_writer, is_reader) = (catalog.store.is_writer(), catalog.store.has_view());
    task.restarts += u32::from(task.progress.prepared.drop_stale());
    task.progress.prepared.since_view = is_reader.then(|| watch(&mut catalog, id));
    let mut run = || -> Result<_> {
        let sender = task.sender.as_ref().ok_or(Cause::CredentialRequired)?;
        let opened = envelope::open(sent)?;
        sender.confirm_stored_key(&mut catalog)?;
        let command = Task::decode(sender, opened, limits)?;
        let pass = security::admit(&mut catalog, sender, &command)?;
        let means = Means {
            functions: &mut functions,
            progress: &mut task.progress,
            effects: &mut task.effects,
            scratch: &mut scratch,
            nexus: task.nexus,
            signer: task.signer.as_ref(),
            agreed: agreed.as_ref(),
        };
        commands::run(&mut catalog, pass, means, data_in)
    };
    let (result, was_undone) = (run(), catalog.has_undone);
    let mut halt = catalog.store.take_halt().filter(|_| result.is_err());
    if is_writer {
        catalog.watches().disturb_late();
    }
    catalog.store.leave();

    task.progress.prepared.since_view = None;
    task.is_long = matches!(halt, Some(Halt::Need(Need::Writer)));
    if task.is_long {
        (task.must_write, halt) = (true, Some(Halt::Again));
    }
    let state = seat.state();
    state.functions.take_back(functions);
    if is_writer {
        state.memo = memo;
    }
    task.stops = 0;
    Attempt { result, halt, was_undone }
}
