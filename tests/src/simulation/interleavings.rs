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

/// Each client runs `steps` commands. All answers must be those of some serial order of the model,
/// and each power cut must leave a stage of such an order, with all that was promised durable.
pub fn interleave(scenario: Scenario) -> Result<Coverage, String> {
    let context = |problem| format!("{scenario:?}: {problem}");
    let disk = Disk::new(vec![0; scenario.size]);
    Rig::format(disk.clone(), scenario.layout);
    disk.take_log();
    let mut playback = Playback::new(disk.contents());

    let scheduler =
        &Scheduler::new(&disk, scenario.memory, CLIENTS + 1, scenario.seed, scenario.bug);
    let history = thread::scope(|scope| {
        let upkeep = scope.spawn(|| scheduler.enter(CLIENTS).keep_up());
        let start = |client| scope.spawn(move || run_client(scheduler, client, scenario));
        let clients = Vec::from_iter((0..CLIENTS).map(start));
        let calls = Vec::from_iter(clients.into_iter().map(|client| client.join()));
        upkeep.join().and(calls.into_iter().collect::<Result<_, _>>().map(History))
    });
    let history = history.map_err(|_| context("a thread failed".into()))?;
    let coverage = scheduler.outcome().map_err(context)?;
    let stages = history.explain().map_err(context)?;

    let (log, mut rng) = (disk.take_log(), Rng::with_seed(scenario.seed));
    for (index, event) in log.iter().enumerate() {
        playback.play(event);
        let weight = if matches!(log.get(index + 1), Some(Event::Flush)) { 3 } else { 1 };
        if rng.usize(..log.len()) < weight * CUTS {
            let context = |problem| context(format!("cut after event {index}: {problem}"));
            let (_, digest) = recover(&Disk::new(playback.cut(&mut rng))).map_err(context)?;
            if !stages.iter().any(|it| it.digest == digest && history.may_survive(it, index + 1)) {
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
