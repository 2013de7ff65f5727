//! Threads for the commands that need functions, so that a client's other commands pass them.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{Builder, Scope};
use std::time::Duration;

use osd_image::{Completion, Job};
use osd_protocol::{Cause, Sense};

use crate::device::Device;
use crate::jobs::Permit;

/// A client's commands beyond these are refused as busy, and its library sends them again.
const MAX_RUNNING: usize = 8;

type Finished = (usize, Completion, Vec<u8>);

/// `T` is what the caller needs to answer a command.
pub struct Workers<'scope, 'env, T> {
    scope: &'scope Scope<'scope, 'env>,
    running: [Option<(T, Permit)>; MAX_RUNNING],
    /// Made by the first job, since most rounds have none.
    channel: Option<(Sender<Finished>, Receiver<Finished>)>,
}

impl<'scope, 'env, T> Workers<'scope, 'env, T> {
    pub fn new(scope: &'scope Scope<'scope, 'env>) -> Self {
        Self { scope, running: [const { None }; MAX_RUNNING], channel: None }
    }

    pub fn is_idle(&self) -> bool {
        self.running.iter().all(Option::is_none)
    }

    /// Takes a job on, or gives `command` back with its refusal.
    pub fn start(
        &mut self,
        command: T,
        job: Job,
        data_in_size: usize,
        device: &Device,
    ) -> Option<(T, Completion)> {
        let slot = self.running.iter().position(Option::is_none);
        let Some((slot, permit)) = slot.zip(device.jobs.admit(self.is_idle())) else {
            return Some((command, job.refuse(Cause::Busy)));
        };
        let (device, results) =
            (device.clone(), self.channel.get_or_insert_with(channel).0.clone());
        let started = Builder::new().name("function".into()).spawn_scoped(self.scope, move || {
            let mut data_in = vec![0; data_in_size];
            let completion = device.finish(job, &mut data_in);
            results.send((slot, completion, data_in)).ok();
        });
        match started {
            Ok(_) => self.running[slot] = Some((command, permit)),
            Err(_) => return Some((command, Sense::new(Cause::Other).into())),
        }
        None
    }

    /// A command that has ended or does within `patience`, with its data-in.
    pub fn finished(&mut self, patience: Duration) -> Option<(T, Completion, Vec<u8>)> {
        let (slot, completion, data_in) = self.channel.as_ref()?.1.recv_timeout(patience).ok()?;
        Some((self.running[slot].take()?.0, completion, data_in))
    }
}
