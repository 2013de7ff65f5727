//! An OSD command's way through the device: identify, decode, admit, run, sign.

use alloc::boxed::Box;
use alloc::vec::Vec;

use osd_protocol::cdb::Cdb;
use osd_protocol::security::{Method, Signer};
use osd_protocol::{Cause, SenseData, envelope};
use osd_store::Medium;
use zeroize::Zeroizing;

use crate::command::Command;
use crate::events::Reporter;
use crate::functions::{Failure, Functions, Prepared, Work};
use crate::limits::{MAX_RESTARTS, TransferLimits, UPLOAD_GRACE_MS, at_most};
use crate::refusal::{Refusal, Result, ensure};
use crate::security::{Gate, Sender};
use crate::task::{Outcome, Surroundings, Task};
use crate::uploads::Uploads;
use crate::{Completion, Exchange, Platform};

/// How far a request has come.
#[must_use]
pub enum Step {
    /// To its end.
    Done(Completion),
    /// To where it needs functions.
    Waiting(Job),
}

/// A request that waits for functions. It has changed nothing so far, and may be dropped.
///
/// [`work`](Self::work) on it without the device, on any thread, and then give it to
/// [`Device::resume`](crate::Device::resume).
pub struct Job(Box<Suspended>);

struct Suspended {
    /// What the envelope brought.
    sent: Zeroizing<Vec<u8>>,
    run: Run,
    work: Option<Work>,
    failure: Option<Failure>,
    restarts: u32,
}

/// What a command keeps from one attempt to the next.
struct Run {
    nexus: u64,
    sender: Sender,
    signer: Option<Signer>,
    prepared: Prepared,
}

impl Job {
    /// Does a step, which takes at most the fuel of one call of each function in a chain. Returns
    /// whether there are more.
    pub fn work(&mut self) -> bool {
        let Suspended { run, work, failure, .. } = &mut *self.0;
        match work.as_mut().map_or(Ok(false), |work| work(&mut run.prepared)) {
            Ok(true) => return true,
            Ok(false) => {}
            Err(error) => *failure = Some(error),
        }
        *work = None;
        false
    }

    /// Ends the request without the device, for a transport that has no room for it.
    pub fn refuse(self, cause: Cause) -> Completion {
        Completion {
            sense: Some(SenseData::new(cause.into(), "", self.0.run.signer.as_ref())),
            ..Completion::default()
        }
    }
}

pub struct Unit<'m, M, P> {
    pub gate: Gate<'m, M>,
    pub uploads: Uploads,
    pub functions: Functions,
    pub platform: P,
    pub reporter: Reporter,
    pub work: &'m mut [u8],
    pub limits: TransferLimits,
}

impl<M: Medium, P: Platform> Unit<'_, M, P> {
    /// Runs what an envelope brought.
    pub fn start(&mut self, nexus: u64, sent: &[u8], data_in: &mut [u8]) -> Result<Step> {
        let (cdb, size, data_out) = envelope::open(sent)?;
        let mut signer = None;
        let sender = at_most(size, self.limits.max_transfer, Cause::TransferTooLarge)
            .and_then(|()| ensure(size <= data_in.len(), Cause::BufferTooShort))
            .and_then(|()| {
                self.gate.identify(nexus, cdb, (data_out, size), &mut self.platform, &mut signer)
            });
        let sender = match sender {
            Ok(sender) => sender,
            Err(refusal) => {
                let completion = refuse(refusal, "", cdb, signer.as_ref());
                return self.end(nexus, sent, data_in, completion);
            }
        };
        let mut run = Run { nexus, sender, signer, prepared: Prepared::default() };
        match self.attempt(&mut run, sent, data_in)? {
            Ok(completion) => self.end(nexus, sent, data_in, completion),
            Err(work) => {
                let (sent, work) = (sent.to_vec().into(), Some(work));
                let suspended = Suspended { sent, run, work, failure: None, restarts: 0 };
                Ok(Step::Waiting(Job(Box::new(suspended))))
            }
        }
    }

    pub fn resume(&mut self, mut job: Job, data_in: &mut [u8]) -> Result<Step> {
        let Suspended { sent, run, work: work @ None, failure, restarts } = &mut *job.0 else {
            return Ok(Step::Waiting(job));
        };
        let (cdb, size, _) = envelope::open(sent)?;
        ensure(size <= data_in.len(), Cause::BufferTooShort)?;
        *restarts += u32::from(run.prepared.drop_stale());
        let completion = match failure.take() {
            Some(Failure { sense, remark }) => {
                refuse(sense.into(), &remark, cdb, run.signer.as_ref())
            }
            None if *restarts > MAX_RESTARTS => {
                refuse(Cause::Busy.into(), "", cdb, run.signer.as_ref())
            }
            None => match self.attempt(run, sent, data_in)? {
                Ok(completion) => completion,
                Err(more) => {
                    *work = Some(more);
                    return Ok(Step::Waiting(job));
                }
            },
        };
        self.end(run.nexus, sent, data_in, completion)
    }

    /// Runs the command to its end, or to the work that it waits for.
    fn attempt(
        &mut self,
        run: &mut Run,
        sent: &[u8],
        data_in: &mut [u8],
    ) -> Result<core::result::Result<Completion, Work>> {
        let (cdb, size, data_out) = envelope::open(sent)?;
        let size = run.sender.data_in_block.unwrap_or(size);
        let data_out = &data_out[..run.sender.data_out_length];
        let mut wanted = None;
        let outcome = Command::decode(cdb, data_out, size, self.limits).and_then(|command| {
            let data_in = &mut data_in[..size];
            match self.transact(run, &command, data_in, &mut wanted) {
                Err(refusal) if refusal.0.cause == Cause::DeviceFull && self.find_room() => {
                    self.transact(run, &command, data_in, &mut wanted)
                }
                result => result,
            }
        });
        Ok(match (outcome, wanted) {
            (Ok(outcome), _) => Ok(complete(outcome, run, data_in)),
            (Err(_), Some(work)) => Err(work),
            (Err(refusal), None) => Ok(refuse(refusal, "", cdb, run.signer.as_ref())),
        })
    }

    fn transact(
        &mut self,
        run: &mut Run,
        command: &Command<'_>,
        data_in: &mut [u8],
        wanted: &mut Option<Work>,
    ) -> Result<Outcome> {
        let Self { gate, uploads, functions, platform, work, limits, .. } = self;
        gate.sweep(uploads);
        let pass = gate.admit(&run.sender, command, platform)?;
        let (nexus, signer, prepared) = (run.nexus, run.signer.as_ref(), &mut run.prepared);
        let surroundings = Surroundings {
            uploads,
            functions,
            platform,
            work,
            limits: *limits,
            nexus,
            signer,
            prepared,
            wanted,
        };
        Task::new(pass, surroundings).run(data_in)
    }

    /// Frees whatever can be, and returns whether that was anything.
    fn find_room(&mut self) -> bool {
        self.uploads.drop_idle(self.platform.now(), UPLOAD_GRACE_MS);
        self.gate.sweep(&mut self.uploads);
        self.gate.free_all()
    }

    fn end(
        &mut self,
        nexus: u64,
        sent: &[u8],
        data_in: &[u8],
        completion: Completion,
    ) -> Result<Step> {
        let (cdb, data_in_size, data_out) = envelope::open(sent)?;
        self.reporter.command(cdb, completion.sense.as_deref(), &mut self.platform);
        self.platform.observe(&Exchange {
            nexus,
            cdb,
            data_out,
            data_in_size,
            data_in: &data_in[..completion.data_in_len],
            sense: completion.sense.as_ref(),
        });
        Ok(Step::Done(completion))
    }
}

fn refuse(refusal: Refusal, remark: &str, cdb: &Cdb, signer: Option<&Signer>) -> Completion {
    let sense = SenseData::new(refusal.about(cdb.addressed()).0, remark, signer);
    Completion { sense: Some(sense), ..Completion::default() }
}

fn complete(outcome: Outcome, run: &Run, data_in: &mut [u8]) -> Completion {
    let Outcome { lengths, short, needs_flush } = outcome;
    let mut data_in_len = lengths[0] + lengths[1];
    if let (Some(signer), Some(at)) = (&run.signer, run.sender.data_in_block) {
        let signed =
            if run.sender.method() == Method::AllData { &data_in[..data_in_len] } else { &[] };
        let block = signer.data_in_block(lengths.map(|it| it as u64), short.is_none(), signed);
        data_in[data_in_len..at].fill(0);
        data_in[at..][..block.len()].copy_from_slice(&block);
        data_in_len = at + block.len();
    }
    let sense = short.map(|sense| SenseData::new(sense, "", run.signer.as_ref()));
    Completion { data_in_len, sense, needs_flush }
}
