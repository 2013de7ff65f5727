//! An OSD command's way through the device: identify, decode, admit, run, sign.
//!
//! The device only decides. Whatever takes long makes a task [stop](Stop), with its transaction
//! undone or complete. Its host does that part without the device, and then gives it another turn.

mod long;
mod turn;

use alloc::vec::Vec;
use core::ops::Range;

use osd_protocol::cdb::Cdb;
use osd_protocol::security::{Method, Signer};
use osd_protocol::{Cause, SenseData, envelope};
use osd_store::{MediumError, Need, Pin};
use zeroize::Zeroizing;

pub use self::long::{Seat, work_aside};
pub use self::turn::advance;
use crate::catalog::Memo;
use crate::command::Command;
use crate::commands::{Outcome, Progress};
use crate::effects::Effects;
use crate::functions::{Failure, Functions};
use crate::limits::TransferLimits;
use crate::records::{Halt, Staged, Transfer};
use crate::refusal::{Refusal, Result};
use crate::reporter::Reporter;
use crate::request::Completion;
use crate::security::{Gate, Sender};

/// What the device keeps for its commands, beside the store.
pub struct State<'m> {
    pub memo: Memo,
    pub gate: Gate<'m>,
    pub functions: Functions,
    pub reporter: Reporter,
    pub scratch: &'m mut [u8],
    pub limits: TransferLimits,
}

/// What a task's host has to do before its next turn.
#[derive(Debug)]
pub enum Stop {
    /// Nothing: it has ended.
    Done(Completion),
    /// Read these bytes of the medium, so that the store need not wait for them.
    Fetch(Range<u64>),
    /// Read the blocks of its [transfer](Task::transfer) into data-in, and verify them.
    Read,
    /// Take the checksums of the blocks of its transfer, and write them.
    Write,
    /// Call [`Task::sign`].
    Sign,
    /// Wait until nobody has the sole right to write.
    Writer,
    /// Give it a thread for its functions.
    Functions,
    /// Give it a thread for work of many turns.
    Aside,
    /// It was only rehearsed, and has nothing to prepare.
    Rehearsed,
}

#[derive(Default)]
enum Phase {
    /// It has changed nothing.
    #[default]
    Ready,
    /// An attempt on a thread of its own came to this.
    Tried(Attempt),
    /// It has run, but the blocks of its reply are still to be read.
    Reading(Outcome),
    Ran(Outcome),
    Signing(Outcome),
    Ended(Completion),
}

struct Attempt {
    result: Result<Outcome>,
    halt: Option<Halt>,
    /// Whether it failed with changes to undo.
    was_undone: bool,
}

/// What a task needs a thread for.
#[derive(Clone, Copy)]
enum Chore {
    Meet(Need),
    FreeAll,
    Long(Role),
}

/// How a long attempt shares the store.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// It reads one moment's state, and everyone else goes on.
    Reader,
    /// It is the only one to change anything, and the others read the state before it.
    Writer,
    /// It sees to that itself, step by step.
    Free,
}

/// One request, from its first turn to its last.
///
/// It may hold blocks of the store, so it must be given turns until it is [done](Stop::Done).
#[derive(Default)]
pub struct Task {
    pub(crate) nexus: u64,
    /// What was sent, if that is not the request's data-out.
    pub(crate) collected: Option<Zeroizing<Vec<u8>>>,
    phase: Phase,
    sender: Option<Sender>,
    signer: Option<Signer>,
    progress: Progress,
    effects: Effects,
    chore: Option<Chore>,
    /// The blocks to read, what keeps them, and the blocks to write.
    reads: Transfer,
    pin: Option<Pin>,
    staged: Option<Staged>,
    transfer_failed: bool,
    /// What earlier attempts have shown.
    is_long: bool,
    must_write: bool,
    cannot_stage: bool,
    has_sought_room: bool,
    stops: u32,
    restarts: u32,
}

impl Task {
    /// Makes a task that is done ready for another request.
    pub fn reset(&mut self) {
        *self = Self { reads: core::mem::take(&mut self.reads), ..Self::default() };
    }

    /// Whether it has changed nothing so far, and can still be refused.
    pub fn is_pending(&self) -> bool {
        matches!(self.phase, Phase::Ready)
    }

    /// The bytes of a parked command that it has taken over.
    pub fn collected_len(&self) -> usize {
        self.collected.as_ref().map_or(0, |sent| sent.len())
    }

    /// Makes its next turn the last, if it is pending.
    pub fn refuse(&mut self, cause: Cause) {
        if self.is_pending() {
            self.phase = Phase::Ended(self.refusal(cause.into(), ""));
        }
    }

    /// The blocks of [`Stop::Read`] or [`Stop::Write`], and the buffer that the latter are in.
    pub fn transfer<'a>(&'a mut self, data_out: &'a [u8]) -> (&'a mut Transfer, &'a [u8]) {
        let transfer = self.staged.as_mut().map_or(&mut self.reads, |staged| &mut staged.transfer);
        (transfer, self.collected.as_ref().map_or(data_out, |sent| sent))
    }

    /// Takes the result of that transfer. After a failure the device tries it itself.
    pub fn transferred(&mut self, result: core::result::Result<(), MediumError>) {
        self.transfer_failed |= result.is_err();
    }

    /// Verifies the signature of what was sent, or signs the reply.
    pub fn sign(&mut self, data_out: &[u8], data_in: &mut [u8]) {
        let collected = self.collected.take();
        self.sign_sent(collected.as_ref().map_or(data_out, |sent| sent), data_in);
        self.collected = collected;
    }

    /// Runs functions for a step, which takes at most the fuel of one call of each in a chain.
    /// Returns whether there are more.
    pub(crate) fn run_functions(&mut self) -> bool {
        let Progress { prepared, wanted, .. } = &mut self.progress;
        match wanted.as_mut().map_or(Ok(false), |work| work(prepared)) {
            Ok(true) => return true,
            Ok(false) => {}
            Err(Failure { sense, remark }) => {
                let id = self.sender.as_ref().map(|sender| sender.addressed).unwrap_or_default();
                self.phase = Phase::Ended(self.refusal(Refusal(sense).about(id), &remark));
            }
        }
        self.progress.wanted = None;
        false
    }

    pub(crate) fn waits_for_functions(&self) -> bool {
        self.progress.wanted.is_some() && self.is_pending()
    }

    pub(crate) fn refusal(&self, refusal: Refusal, remark: &str) -> Completion {
        Completion::new(0, Some(SenseData::new(refusal.0, remark, self.signer.as_ref())))
    }

    fn sign_sent(&mut self, sent: &[u8], data_in: &mut [u8]) {
        match (&self.phase, &mut self.sender, &self.signer, envelope::open(sent)) {
            (Phase::Signing(outcome), ..) => {
                self.phase = Phase::Ended(self.complete(*outcome, data_in));
            }
            (Phase::Ready, Some(sender), Some(signer), Ok((.., data_out))) => {
                sender.verify_data(signer, data_out);
            }
            _ => {}
        }
    }

    /// The command of a task whose sender is known.
    #[inline]
    fn decode<'a>(
        sender: &Sender,
        (cdb, size, data_out): (&'a Cdb, usize, &'a [u8]),
        limits: TransferLimits,
    ) -> Result<Command<'a>> {
        let size = sender.data_in_block.unwrap_or(size);
        Command::decode(cdb, &data_out[..sender.data_out_length], size, limits)
    }

    fn signs_data(&self) -> bool {
        self.sender.as_ref().is_some_and(|sender| sender.method() == Method::AllData)
    }

    #[inline]
    fn complete(&self, outcome: Outcome, data_in: &mut [u8]) -> Completion {
        let Outcome { lengths, short, needs_flush } = outcome;
        let mut data_in_len = lengths[0] + lengths[1];
        let block_at = self.sender.as_ref().and_then(|sender| sender.data_in_block);
        if let (Some(signer), Some(at)) = (&self.signer, block_at) {
            let signed = if self.signs_data() { &data_in[..data_in_len] } else { &[] };
            let block = signer.data_in_block(lengths.map(|it| it as u64), short.is_none(), signed);
            data_in[data_in_len..at].fill(0);
            data_in[at..][..block.len()].copy_from_slice(&block);
            data_in_len = at + block.len();
        }
        let sense = short.map(|sense| SenseData::new(sense, "", self.signer.as_ref()));
        Completion { data_in_len, sense, needs_flush }
    }
}
