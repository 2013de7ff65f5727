//! What several clients asked and were told, and the serial orders of the model that explain it.

use std::collections::{BTreeMap, HashSet};

use super::Model;

/// A point in a simulation: how many steps it has taken, and how many events its disk has seen.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Moment {
    pub step: u64,
    pub events: usize,
}

/// What a model makes of a call that was answered in a certain way.
pub(super) enum Verdict {
    Impossible,
    Refused,
    Done,
}

/// Changes the model as a call would. The second model is the one that the call read.
pub(super) type Replay = Box<dyn Fn(&mut Model, &Model) -> Verdict + Send>;

pub(super) struct Call {
    pub began: Moment,
    pub ended: Moment,
    pub replay: Replay,
    /// Whether it may read at one moment and take effect at a later one, as a copy or a put does.
    pub has_two_steps: bool,
    /// Whether its answer says that it is durable, with all that had ended before it began.
    pub is_durable: bool,
    pub description: String,
}

/// The calls of each client, in their order.
pub(super) struct History(pub Vec<Vec<Call>>);

/// How many calls of each client have taken effect.
type Progress = Vec<usize>;

/// The digest of the model at a point of some serial order.
pub(super) struct Stage {
    progress: Progress,
    pub digest: u64,
}

#[derive(Clone)]
struct Prefix {
    progress: Progress,
    model: Model,
    digest: u64,
    /// By client: what a call that has taken its first step has read, and the digest of that.
    read: BTreeMap<usize, (Model, u64)>,
}

impl History {
    /// Finds all orders in which no call comes before one that had ended when it began. Returns
    /// their stages, or the calls that no order gets past.
    pub fn explain(&self) -> Result<Vec<Stage>, String> {
        let (progress, model) = (vec![0; self.0.len()], Model::default());
        let digest = model.snapshot().digest();
        let mut prefixes = vec![Prefix { progress, model, digest, read: BTreeMap::new() }];
        let (mut stages, mut seen) = (Vec::new(), HashSet::new());
        while let Some(prefix) = prefixes.pop() {
            let read = Vec::from_iter(prefix.read.iter().map(|(client, it)| (*client, it.1)));
            if seen.insert((prefix.progress.clone(), prefix.digest, read)) {
                (0..self.0.len()).for_each(|client| self.extend(&prefix, client, &mut prefixes));
                stages.push(Stage { progress: prefix.progress, digest: prefix.digest });
            }
        }
        let furthest = stages.iter().map(|stage| &stage.progress);
        let furthest = furthest.max_by_key(|it| it.iter().sum::<usize>()).expect("the empty order");
        let stuck = Vec::from_iter(self.next_calls(furthest).map(|call| &call.description));
        if stuck.is_empty() {
            Ok(stages)
        } else {
            Err(format!("no serial order explains {stuck:?}"))
        }
    }

    /// Whether the device may be at `stage` if the power is cut after so many events.
    pub fn may_survive(&self, stage: &Stage, events: usize) -> bool {
        let promises =
            self.0.iter().flatten().filter(|it| it.is_durable && it.ended.events <= events);
        let promised = promises.map(|call| call.began.step).max().unwrap_or(0);
        let is_lost = |call: &Call| {
            call.ended.step < promised || call.is_durable && call.ended.events <= events
        };
        self.0.iter().zip(&stage.progress).all(|(calls, done)| {
            let (kept, lost) = calls.split_at(*done);
            kept.last().is_none_or(|call| call.began.events <= events) && !lost.iter().any(is_lost)
        })
    }

    /// Whether all calls have taken effect at `stage`.
    pub fn ends_with(&self, stage: &Stage) -> bool {
        self.next_calls(&stage.progress).next().is_none()
    }

    fn next_calls(&self, progress: &Progress) -> impl Iterator<Item = &Call> {
        self.0.iter().zip(progress).filter_map(|(calls, done)| calls.get(*done))
    }

    fn extend(&self, prefix: &Prefix, client: usize, prefixes: &mut Vec<Prefix>) {
        let Some(call) = self.0[client].get(prefix.progress[client]) else { return };
        if self.next_calls(&prefix.progress).any(|other| other.ended.step < call.began.step) {
            return;
        }
        let mut next = prefix.clone();
        let read = next.read.remove(&client);
        if call.has_two_steps && read.is_none() {
            next.read.insert(client, (prefix.model.clone(), prefix.digest));
            return prefixes.push(next);
        }
        match (call.replay)(&mut next.model, read.as_ref().map_or(&prefix.model, |it| &it.0)) {
            Verdict::Impossible => return,
            Verdict::Refused => next.model = prefix.model.clone(),
            Verdict::Done => next.digest = next.model.snapshot().digest(),
        }
        next.progress[client] += 1;
        prefixes.push(next);
    }
}
