use osd_initiator::protocol::cdb::Action;
use osd_initiator::protocol::record::{Condition, Level, Records, Run, Scope, Versioning};
use osd_initiator::{Batch, Cause, Error, Probed};

use crate::rig::*;

const C: u64 = 1;

fn span(first: u64, last: u64) -> Records {
    Records { object: 2, fork: 3, first, last }
}

#[test]
fn conditions_guard_writes_reads_and_resets() {
    let Rig { osd, .. } = &mut Rig::narrow();
    assert_eq!(osd.write_records(C, span(0, 3), Versioning::Auto, b"abcd").unwrap().version, 1);
    osd.write_records(C, span(2, 2), Versioning::All(5), b"long").unwrap();
    let stale = osd.write_records(C, span(0, 3), Versioning::All(5), b"ABCD");
    assert_eq!(cause(stale), Cause::VersionConflict);
    let until = osd.write_records(C, span(0, 3), Versioning::Until(4), b"ABCD").unwrap();
    assert_eq!((until.count, until.stopped.unwrap().record), (2, 2));

    let answer = osd.read_records(C, span(0, u64::MAX), Condition::None).unwrap();
    let run = |first, last, length, version| Run { first, last, length, version };
    assert_eq!(answer.runs, [run(0, 1, 1, 4), run(2, 2, 4, 5), run(3, 3, 1, 1)]);
    assert_eq!((&answer.data[..], answer.outcome.version), (&b"ABlongd"[..], 5));
    assert_eq!(osd.read_records(C, span(0, 3), Condition::Until(5)).unwrap().data, b"AB");

    let everything = Scope::Records(span(0, u64::MAX));
    assert_eq!(cause(osd.reset_records(C, everything, Condition::All(5))), Cause::VersionConflict);
    assert_eq!(osd.reset_records(C, everything, Condition::All(6)).unwrap().count, 4);
    assert_eq!(all(osd.probe(C, Level::Objects, 0)), []);
}

#[test]
fn plain_transfers_are_split_and_conditional_ones_are_not() {
    let mut rig = Rig::narrow();
    let (top, data) = (span(u64::MAX - 199, u64::MAX), noise(1, 20_000));
    assert_eq!(rig.osd.write_records(C, top, Versioning::None(3), &data).unwrap().count, 200);
    let answer = rig.osd.read_records(C, top, Condition::None).unwrap();
    assert_eq!(answer.runs, [Run { first: top.first, last: top.last, length: 100, version: 3 }]);
    assert_eq!((answer.outcome.count, answer.outcome.stopped), (200, None));
    assert!(answer.data == data);
    assert_eq!(cause(rig.osd.read_records(C, top, Condition::Equal(3))), Cause::ReplyTooLarge);

    rig.sent();
    let mut write = |records, versioning| rig.osd.write_records(C, records, versioning, &data);
    for (records, versioning) in [(top, Versioning::Auto), (span(0, 1), Versioning::None(1))] {
        let error = write(records, versioning).unwrap_err();
        assert!(matches!(error, Error::TooLarge { limit: 3000..NARROW, .. }), "{error}");
    }
    assert_eq!(cause(write(span(0, 2), Versioning::None(1))), Cause::UnevenRecords);
    assert_eq!(cause(write(span(0, u64::MAX), Versioning::None(1))), Cause::UnevenRecords);
    assert_eq!(rig.actions(), []);
}

#[test]
fn the_longest_record_is_read_back() {
    let Rig { osd, .. } = &mut Rig::wide();
    let data = noise(2, osd.limits().max_data);
    osd.write_records(C, span(9, 9), Versioning::Auto, &data).unwrap();
    for condition in [Condition::None, Condition::Equal(1)] {
        assert!(osd.read_records(C, span(9, 9), condition).unwrap().data == data);
    }
}

#[test]
fn a_batch_is_one_command_that_does_all_or_nothing() {
    let mut rig = Rig::narrow();
    let create = Versioning::Equal { expected: 0, next: 1 };
    let mut batch = Batch::new();
    batch.write(span(0, 1), create, b"oldx").reset(Scope::Records(span(1, 1)), Condition::None);
    let answers = rig.osd.batch(C, batch.read(span(0, 9), Condition::None)).unwrap();
    assert_eq!(answers.iter().map(|answer| answer.outcome.count).collect::<Vec<_>>(), [2, 1, 1]);
    assert_eq!(answers[2].data, b"ol");
    assert_eq!(rig.actions(), [Action::Records]);

    batch.clear();
    batch.write(span(5, 5), create, b"new").write(span(0, 0), create, b"clash");
    let error = rig.osd.batch(C, &batch).unwrap_err();
    let sense = error.sense().unwrap();
    assert_eq!((sense.cause, sense.detail), (Cause::VersionConflict, 1));
    batch.write(span(6, 6), create, &[0; NARROW]);
    assert!(matches!(rig.osd.batch(C, &batch), Err(Error::TooLarge { .. })));
    assert_eq!(rig.osd.read_records(C, span(0, 9), Condition::None).unwrap().data, b"ol");
}

#[test]
fn a_batch_past_the_limit_is_told_the_limit() {
    let Rig { osd, .. } = &mut Rig::wide();
    let mut batch = Batch::new();
    for record in 0..osd.limits().max_batch as u64 {
        batch.write(span(record, record), Versioning::Auto, b"x");
    }
    assert_eq!(osd.batch(C, &batch).unwrap().len(), 1024);
    let error = osd.batch(C, batch.reset(Scope::Container, Condition::None)).unwrap_err();
    assert_eq!(error.cause(), Some(Cause::BatchTooLarge));
    assert!(error.to_string().ends_with("(the limit is 1024)"), "{error}");
}

#[test]
fn probes_page_through_every_level() {
    let Rig { osd, .. } = &mut Rig::narrow();
    let numbers: Vec<_> = (0..500).map(|index| index * 2).chain([u64::MAX]).collect();
    for &n in &numbers {
        let at = |object, fork, record| Records { object, fork, first: record, last: record };
        for (container, records) in
            [(n, at(0, 0, 0)), (0, at(n, 0, 0)), (0, at(0, n, 0)), (0, at(0, 0, n))]
        {
            osd.write_records(container, records, Versioning::Auto, b"x").unwrap();
        }
    }
    for level in [Level::Containers, Level::Objects, Level::Forks(0), Level::Runs(0, 0)] {
        let found = all(osd.probe(0, level, 1)).into_iter().map(|found| match found {
            Probed::Entity { id, .. } => id,
            Probed::Run(run) => run.first,
            other => panic!("{other:?}"),
        });
        assert_eq!(found.collect::<Vec<_>>(), numbers[1..], "{level:?}");
    }
}
