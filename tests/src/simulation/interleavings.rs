//! Runs the workloads of several clients in one seeded interleaving, and then cuts the power.

use std::sync::Arc;
use std::thread;

use fastrand::Rng;
use osd_initiator::{Cause, Options, Osd};

use super::history::{Call, History};
use super::power_cuts::{Playback, recover};
use super::scheduler::{Coverage, Scheduler};
use super::{Disk, Event, Rig, Scenario, Workload};

const CLIENTS: usize = 3;
/// About so many cuts are spread over a run. They favour the moment before a flush.
const CUTS: usize = 50;

fn run_client(scheduler: &Arc<Scheduler>, client: usize, scenario: Scenario) -> Vec<Call> {
    let mut osd = Osd::new(scheduler.enter(client), Options::default()).unwrap();
    let mut workload = Workload::among_others(scenario.seed * CLIENTS as u64 + client as u64);
    let mut calls = Vec::new();
    for step in 1..=scenario.steps {
        let is_durable = workload.step(&mut osd);
        let span = scheduler.end_call(client);
        calls.extend(workload.take_call(span, is_durable));
        if step % 40 == 0 {
            for step in osd.check() {
                match step {
                    Ok(step) => assert_eq!(step.damage, [], "{scenario:?}"),
                    Err(error) => assert_eq!(error.cause(), Some(Cause::Aborted), "{scenario:?}"),
                }
            }
            scheduler.end_call(client);
        }
    }
    calls
}

/// A run in which each client has given the scenario's number of commands.
pub struct Interleaving {
    /// What the threads did.
    pub coverage: Coverage,
    scenario: Scenario,
    history: History,
    /// The disk before the run, and after it.
    formatted: Vec<u8>,
    disk: Disk,
}

impl Interleaving {
    /// Fails if something goes wrong under the threads.
    pub fn run(scenario: Scenario) -> Result<Self, String> {
        let Scenario { seed, size, layout, memory, bug, .. } = scenario;
        let disk = Disk::new(vec![0; size]);
        Rig::format(disk.clone(), layout);
        disk.take_log();
        let formatted = disk.contents();

        let scheduler = &Scheduler::new(&disk, memory, CLIENTS + 1, seed, bug);
        let history = thread::scope(|scope| {
            let upkeep = scope.spawn(|| scheduler.enter(CLIENTS).keep_up());
            let start = |client| scope.spawn(move || run_client(scheduler, client, scenario));
            let clients = Vec::from_iter((0..CLIENTS).map(start));
            let calls = Vec::from_iter(clients.into_iter().map(|client| client.join()));
            upkeep.join().and(calls.into_iter().collect::<Result<_, _>>().map(History))
        });
        let history = history.map_err(|_| format!("{scenario:?}: a thread failed"))?;
        let coverage = scheduler.outcome().map_err(|problem| format!("{scenario:?}: {problem}"))?;
        Ok(Self { coverage, scenario, history, formatted, disk })
    }

    /// All answers must be those of some serial order of the model, and each power cut must leave a
    /// stage of such an order, with all that was promised durable.
    pub fn explain(self) -> Result<Coverage, String> {
        let Self { coverage, scenario, history, formatted, disk } = self;
        let context = |problem| format!("{scenario:?}: {problem}");
        let (stages, mut playback) =
            (history.explain().map_err(context)?, Playback::new(formatted));

        let (log, mut rng) = (disk.take_log(), Rng::with_seed(scenario.seed));
        for (index, event) in log.iter().enumerate() {
            playback.play(event);
            let weight = if matches!(log.get(index + 1), Some(Event::Flush)) { 3 } else { 1 };
            if rng.usize(..log.len()) < weight * CUTS {
                let context = |problem| context(format!("cut after event {index}: {problem}"));
                let (_, digest) = recover(&Disk::new(playback.cut(&mut rng))).map_err(context)?;
                if !stages
                    .iter()
                    .any(|it| it.digest == digest && history.may_survive(it, index + 1))
                {
                    return Err(context("no serial order had this state then".into()));
                }
            }
        }
        let (_, digest) = recover(&Disk::new(disk.contents())).map_err(context)?;
        match stages.iter().any(|stage| stage.digest == digest && history.ends_with(stage)) {
            true => Ok(coverage),
            false => Err(context("no serial order ends in this state".into())),
        }
    }
}
