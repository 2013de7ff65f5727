//! Versioned records.

use anyhow::Result;
use osd_initiator::protocol::record::{Condition, Level, Records, Run, Scope, Versioning};
use osd_initiator::{Batch, Cause, Osd, Probed};

use crate::kit::*;

/// No value is a wildcard.
const CONTAINER: u64 = u64::MAX;

fn span(first: u64, last: u64) -> Records {
    Records { object: 0, fork: u64::MAX, first, last }
}

fn everything(osd: &mut Osd) -> Result<Vec<u8>> {
    Ok(osd.read_records(CONTAINER, span(0, u64::MAX), Condition::None)?.data)
}

pub fn conditions(osd: &mut Osd) -> Result<()> {
    let mut write = |records, versioning, data: &str| {
        osd.write_records(CONTAINER, records, versioning, data.as_bytes())
    };
    write(span(0, 2), Versioning::All(5), "aabbcc")?;
    refused(write(span(2, 3), Versioning::All(5), "xx"), Cause::VersionConflict);
    refused(write(span(0, 1), Versioning::Auto, "odd"), Cause::UnevenRecords);
    refused(write(span(0, 0), Versioning::None(0), "x"), Cause::VersionZero);
    assert_eq!(write(span(2, 2), Versioning::Auto, "C")?.version, 6);
    let until = write(span(0, 2), Versioning::Until(6), "ABX")?;
    assert_eq!((until.count, until.stopped.map(|at| at.record)), (2, Some(2)));
    refused(
        write(span(1, 1), Versioning::Equal { expected: 5, next: 9 }, ""),
        Cause::VersionConflict,
    );
    write(span(1, 1), Versioning::Equal { expected: 6, next: 9 }, "")?;

    let answer = osd.read_records(CONTAINER, span(0, 9), Condition::All(10))?;
    let runs: Vec<_> = answer.runs.iter().map(|run| (run.first, run.length, run.version)).collect();
    assert_eq!((&runs[..], &answer.data[..]), (&[(0, 1, 6), (1, 0, 9), (2, 1, 6)][..], &b"AC"[..]));
    refused(osd.read_records(CONTAINER, span(0, 9), Condition::All(9)), Cause::VersionConflict);
    Ok(())
}

pub fn batches(osd: &mut Osd) -> Result<()> {
    osd.write_records(CONTAINER, span(1, 1), Versioning::Auto, b"old")?;
    let rename = |version| {
        let mut batch = Batch::new();
        batch.write(span(2, 2), Versioning::Equal { expected: 0, next: 1 }, b"new");
        batch.reset(Scope::Records(span(1, 1)), Condition::Equal(version));
        batch.read(span(0, 9), Condition::None);
        batch
    };
    refused(osd.batch(CONTAINER, &rename(2)), Cause::VersionConflict);
    assert_eq!(everything(osd)?, b"old");
    assert_eq!(osd.batch(CONTAINER, &rename(1))?[2].data, b"new");
    assert_eq!(everything(osd)?, b"new");
    Ok(())
}

pub fn probes_and_resets(osd: &mut Osd) -> Result<()> {
    let ends = [0, u64::MAX];
    for record in ends {
        osd.write_records(CONTAINER, span(record, record), Versioning::None(3), b"end")?;
    }
    let runs = ends.map(|at| Probed::Run(Run { first: at, last: at, length: 3, version: 3 }));
    assert_eq!(all(osd.probe(CONTAINER, Level::Runs(0, u64::MAX), 0))?, runs);
    let forks = all(osd.probe(CONTAINER, Level::Forks(0), 0))?;
    assert!(matches!(forks[..], [Probed::Entity { id: u64::MAX, .. }]), "{forks:?}");

    let whole = Scope::Records(span(0, u64::MAX));
    refused(osd.reset_records(CONTAINER, whole, Condition::All(3)), Cause::VersionConflict);
    assert_eq!(osd.reset_records(CONTAINER, whole, Condition::All(4))?.count, 2);
    assert_eq!(all(osd.probe(CONTAINER, Level::Objects, 0))?, []);
    Ok(())
}
