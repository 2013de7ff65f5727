//! What the random workloads do not reach: extreme numbers, quotas, timestamps and collections.

use osd_initiator::{
    AttributeId, Batch, Cause, Listing, Match, ObjectId, Osd, Probed, Result, Riders, Timestamps,
};
use osd_protocol::Criterion;
use osd_protocol::FIRST_ID;
use osd_protocol::attribute::{ALL, ALL_USER_OBJECTS, collection, current, partition, root, user};
use osd_protocol::record::{Condition, Level, Position, Records, Run, Scope, Versioning};
use osd_tests::simulation::{Rig, assert_clean, contents, object, refusal};

const MAX: u64 = u64::MAX;
const PARTITION: ObjectId = ObjectId::partition(FIRST_ID);
const COLOUR: AttributeId = AttributeId::new(0x1_0000, 1);

fn device() -> (Rig, Osd) {
    let rig = Rig::new(16 << 20).0;
    let mut osd = rig.osd();
    osd.create_partition(FIRST_ID).unwrap();
    (rig, osd)
}

fn record(object: u64, fork: u64, record: u64) -> Records {
    Records { object, fork, first: record, last: record }
}

fn number(osd: &mut Osd, id: ObjectId, name: AttributeId) -> u64 {
    osd.get_attributes(id, &[name]).unwrap().number(name).unwrap()
}

fn set(osd: &mut Osd, id: ObjectId, name: AttributeId, value: u64) {
    osd.set_attribute(id, name, &value.to_be_bytes()).unwrap();
}

fn members(osd: &mut Osd, collection: ObjectId) -> Vec<u64> {
    osd.list(Listing::Members(collection)).map(|id| id.unwrap() - FIRST_ID).collect()
}

#[test]
fn every_number_is_a_valid_address_and_none_is_a_wildcard() {
    let mut osd = device().1;
    let edges = [0, FIRST_ID, MAX];
    let addresses: Vec<[u64; 4]> =
        (0..81).map(|n| [27, 9, 3, 1].map(|place| edges[n / place % 3])).collect();
    for (index, [container, object, fork, at]) in addresses.iter().enumerate() {
        osd.write_records(
            *container,
            record(*object, *fork, *at),
            Versioning::Auto,
            &[index as u8; 2],
        )
        .unwrap();
    }
    for (index, [container, object, fork, at]) in addresses.iter().enumerate() {
        let records = record(*object, *fork, *at);
        assert_eq!(
            osd.read_records(*container, records, Condition::Equal(1)).unwrap().data,
            [index as u8; 2]
        );
        assert_eq!(
            osd.reset_records(*container, Scope::Records(records), Condition::None).unwrap().count,
            1
        );
    }
    assert_eq!(osd.probe(0, Level::Containers, 0).count(), 0);
    assert_clean(&mut osd);
}

#[test]
fn all_records_of_a_fork_cost_what_is_stored() {
    let mut osd = device().1;
    let all = Records { object: 1, fork: 1, first: 0, last: MAX };
    assert_eq!(osd.write_records(1, all, Versioning::None(3), &[]).unwrap().count, 1 << 64);
    osd.write_records(1, record(1, 1, 1 << 40), Versioning::None(MAX), b"x").unwrap();
    assert_eq!(refusal(osd.write_records(1, all, Versioning::Auto, &[])), Cause::VersionOverflow);
    let runs = osd.read_records(1, all, Condition::None).unwrap().runs;
    assert_eq!(runs[2], Run { first: (1 << 40) + 1, last: MAX, length: 0, version: 3 });

    let outcome = osd.reset_records(1, Scope::Records(all), Condition::Until(4)).unwrap();
    assert_eq!((outcome.count, outcome.stopped.unwrap().record), (1 << 40, 1 << 40));
    let outcome = osd.reset_records(1, Scope::Records(all), Condition::None).unwrap();
    assert_eq!(outcome.count, (1 << 64) - (1 << 40));
}

#[test]
fn conditions_apply_to_resets_at_every_level() {
    let mut osd = device().1;
    for (object, fork, at, version) in
        [(1, 0, 5, 1), (1, 7, 0, 2), (2, 0, 0, 1), (2, 3, 4, 1), (2, 3, 9, 5), (3, 0, 0, 1)]
    {
        osd.write_records(9, record(object, fork, at), Versioning::None(version), b"r").unwrap();
    }
    for scope in [Scope::Container, Scope::Object(2), Scope::Fork(2, 3)] {
        assert_eq!(refusal(osd.reset_records(9, scope, Condition::All(5))), Cause::VersionConflict);
        assert_eq!(
            refusal(osd.reset_records(9, scope, Condition::Equal(0))),
            Cause::VersionConflict
        );
    }
    let outcome = osd.reset_records(9, Scope::Container, Condition::Until(5)).unwrap();
    assert_eq!(outcome.stopped, Some(Position { object: 2, fork: 3, record: 9 }));
    let mut probe = |level| osd.probe(9, level, 0).collect::<Result<Vec<_>>>().unwrap();
    assert!(matches!(
        probe(Level::Objects)[..],
        [Probed::Entity { id: 2, .. }, Probed::Entity { id: 3, .. }]
    ));
    assert!(matches!(probe(Level::Forks(2))[..], [Probed::Entity { id: 3, .. }]));
    assert!(matches!(probe(Level::Runs(2, 3))[..], [Probed::Run(Run { first: 9, last: 9, .. })]));
    assert_eq!(osd.reset_records(9, Scope::Container, Condition::All(6)).unwrap().count, 1);
}

#[test]
fn probe_and_read_page_through_many_runs() {
    let mut osd = device().1;
    for hundreds in 0..600 {
        let mut batch = Batch::new();
        for at in hundreds * 100..(hundreds + 1) * 100 {
            batch.write(record(1, 1, at * 2), Versioning::Auto, &[at as u8; 20]);
        }
        osd.batch(1, &batch).unwrap();
    }
    let firsts = osd.probe(1, Level::Runs(1, 1), 0).map(|probed| match probed.unwrap() {
        Probed::Run(run) => run.first,
        other => panic!("{other:?}"),
    });
    assert!(firsts.eq((0..60_000).map(|at| at * 2)));
    let answer =
        osd.read_records(1, Records { last: MAX, ..record(1, 1, 0) }, Condition::None).unwrap();
    assert!(answer.data.into_iter().eq((0..60_000u64).flat_map(|at| [at as u8; 20])));
}

#[test]
fn a_lost_race_is_refused_without_touching_the_medium() {
    let (rig, disk) = Rig::new(4 << 20);
    let (mut osd, mut batch) = (rig.osd(), Batch::new());
    let fresh = Versioning::Equal { expected: 0, next: 1 };
    osd.write_records(1, record(1, 1, 2), fresh, b"won").unwrap();
    disk.take_log();
    batch.write(record(1, 1, 1), fresh, &[0; 100_000]).write(record(1, 1, 2), fresh, b"lost");
    let sense = *osd.batch(1, &batch).unwrap_err().sense().unwrap();
    assert_eq!((sense.cause, sense.detail, disk.events()), (Cause::VersionConflict, 1, 0));
}

#[test]
fn the_device_finds_ids_when_the_highest_is_taken() {
    let mut osd = device().1;
    assert_eq!(osd.create_collection(PARTITION).unwrap(), object(0));
    assert_eq!(osd.create(PARTITION).unwrap(), object(1));
    assert_eq!(refusal(osd.create(object(0))), Cause::ObjectExists);
    osd.create(ObjectId::new(FIRST_ID, MAX)).unwrap();
    assert_eq!(osd.create_many(FIRST_ID, 2).unwrap(), 0x1_0002..=0x1_0003);
    assert_eq!(number(&mut osd, PARTITION, partition::OBJECT_COUNT), 5);
    assert_eq!(osd.create_partition(0).unwrap(), FIRST_ID + 1);
}

#[test]
fn quotas_are_inherited_and_enforced_on_every_way_in() {
    let mut osd = Rig::new(16 << 20).0.osd();
    set(&mut osd, ObjectId::ROOT, root::PARTITION_QUOTA, 1);
    set(&mut osd, ObjectId::ROOT, root::DEFAULT_MAX_LENGTH, 100_000);
    set(&mut osd, ObjectId::ROOT, root::DEFAULT_OBJECT_QUOTA, 2);
    let (id, data) = (object(0), vec![1; 100_001]);
    osd.put(id, &data[1..], None).unwrap();
    osd.create(object(1)).unwrap();
    let over = [
        refusal(osd.create_partition(0)),
        refusal(osd.write_records(FIRST_ID + 1, record(0, 0, 0), Versioning::Auto, b"x")),
        refusal(osd.create(PARTITION)),
        refusal(osd.create_collection(PARTITION)),
        refusal(osd.put(object(2), &b""[..], None)),
        refusal(osd.write_records(FIRST_ID, record(FIRST_ID + 2, 1, 0), Versioning::Auto, b"x")),
        refusal(osd.append(id, b"x")),
        refusal(osd.insert(id, 0, b"x")),
        refusal(osd.clear(id, 100_000, 1)),
        refusal(osd.set_length(id, 100_001)),
        refusal(osd.put(id, &data[..], None)),
        refusal(osd.write_records(FIRST_ID, record(FIRST_ID, 0, 100_000), Versioning::Auto, b"x")),
    ];
    assert_eq!(over, [Cause::QuotaExceeded; 12]);

    set(&mut osd, PARTITION, partition::CAPACITY_QUOTA, 150_000);
    let used = number(&mut osd, PARTITION, partition::USED_CAPACITY);
    assert!((100_000..105_000).contains(&used));
    let over = [
        refusal(osd.write(object(1), 0, &data[..60_000])),
        refusal(osd.put(object(1), &data[..60_000], None)),
        refusal(osd.set_attribute(object(1), COLOUR, &data[..60_000])),
        refusal(osd.write_records(FIRST_ID, record(3, 1, 0), Versioning::Auto, &data[..60_000])),
    ];
    assert_eq!(over, [Cause::QuotaExceeded; 4]);
    assert_eq!(number(&mut osd, PARTITION, partition::USED_CAPACITY), used);

    // Past its quota, a partition can still be overwritten and shrunk.
    set(&mut osd, PARTITION, partition::CAPACITY_QUOTA, 1000);
    osd.write(id, 0, &data[1..]).unwrap();
    osd.cut(id, 10, 50_000).unwrap();
    assert_eq!(contents(&mut osd, id).unwrap(), data[..50_000]);
}

#[test]
fn timestamps_follow_the_cdb_and_the_partition() {
    let (rig, mut osd) = device();
    let id = osd.create(PARTITION).unwrap();
    let times = |osd: &mut Osd| {
        [
            user::CREATED,
            user::ATTRIBUTES_ACCESSED,
            user::ATTRIBUTES_MODIFIED,
            user::DATA_ACCESSED,
            user::DATA_MODIFIED,
        ]
        .map(|name| number(osd, id, name).checked_sub(Rig::START))
    };
    let later = |osd: &mut Osd, timestamps, call: &dyn Fn(&mut Osd) -> Result<()>| {
        rig.advance(1);
        osd.with(Riders::new().timestamps(timestamps), call).unwrap();
    };
    assert_eq!(times(&mut osd), [Some(0), None, None, None, None]);
    later(&mut osd, Timestamps::Always, &|osd| osd.write(id, 0, b"a"));
    later(&mut osd, Timestamps::Always, &|osd| osd.read(id, 0, &mut [0]).map(drop));
    later(&mut osd, Timestamps::Always, &|osd| osd.set_attribute(id, COLOUR, b"red"));
    later(&mut osd, Timestamps::Always, &|osd| osd.length(id).map(drop));
    later(&mut osd, Timestamps::Never, &|osd| osd.write(id, 0, b"b"));
    assert_eq!(times(&mut osd), [0, 4, 3, 2, 1].map(Some));

    osd.set_attribute(PARTITION, partition::TIMESTAMP_BYPASS, &[0x7f]).unwrap();
    later(&mut osd, Timestamps::Always, &|osd| osd.write(id, 0, b"c"));
    assert_eq!(number(&mut osd, id, user::DATA_MODIFIED), Rig::START + 1);
    osd.set_attribute(PARTITION, partition::TIMESTAMP_BYPASS, &[0]).unwrap();
    later(&mut osd, Timestamps::Never, &|osd| osd.write(id, 0, b"d"));
    assert_eq!(number(&mut osd, id, user::DATA_MODIFIED), Rig::START + 7);
}

#[test]
fn pages_have_names_and_a_directory() {
    let mut osd = device().1;
    let id = osd.create(PARTITION).unwrap();
    let longest = vec![7; 0xfffe];
    osd.set_attribute(id, COLOUR, &longest).unwrap();
    let directory = osd.get_attributes(id, &[AttributeId::new(0, ALL)]).unwrap();
    assert!(directory.iter().map(|(name, _)| name.number).eq([
        0,
        1,
        2,
        3,
        4,
        5,
        0x1_0000,
        0x2000_0000
    ]));
    assert!(
        directory
            .get(AttributeId::new(0, 1))
            .unwrap()
            .starts_with(b"INCITS  T10 User Object Information\0")
    );
    let all = osd.get_attributes(id, &[AttributeId::new(ALL, ALL)]).unwrap();
    assert_eq!(
        (all.get(COLOUR), all.number(user::OBJECT_ID)),
        (Some(&longest[..]), Some(FIRST_ID))
    );

    let before = number(&mut osd, id, user::USED_CAPACITY);
    let (_, got) = osd
        .with(Riders::new().get(current::CAPACITY_CHANGE), |osd| osd.write(id, 0, &longest))
        .unwrap();
    assert_eq!(
        got.number(current::CAPACITY_CHANGE),
        Some(number(&mut osd, id, user::USED_CAPACITY) - before)
    );
}

#[test]
fn queries_and_member_commands_work_through_tracking_collections() {
    let mut osd = device().1;
    for (number, colour) in ["red", "green", "blue", "", "red"].into_iter().enumerate() {
        let id = osd.create_and_write(object(number as u64), 0, &vec![0; number]).unwrap();
        osd.set_attribute(id, COLOUR, colour.as_bytes()).unwrap();
    }
    let everyone = ObjectId::new(FIRST_ID, ALL_USER_OBJECTS);
    let warm = Criterion { attribute: COLOUR, minimum: b"green", maximum: b"red" };
    let long =
        Criterion { attribute: user::LOGICAL_LENGTH, minimum: &3u64.to_be_bytes(), maximum: &[] };
    let ids = |numbers: &[u64]| numbers.iter().map(|number| number + FIRST_ID).collect::<Vec<_>>();
    assert_eq!(osd.query(everyone, Match::All, &[warm, long]).unwrap(), ids(&[4]));
    assert_eq!(osd.query(everyone, Match::Any, &[warm, long]).unwrap(), ids(&[0, 1, 3, 4]));

    let matches = osd.create_tracking_collection(object(100), None).unwrap();
    osd.query_into(everyone, Match::All, &[warm], matches.object).unwrap();
    assert_eq!(
        (members(&mut osd, matches), number(&mut osd, matches, collection::TYPE)),
        (vec![0, 1, 4], 1)
    );
    let copy = osd.create_tracking_collection(object(101), Some(matches.object)).unwrap();
    let lengths = osd.get_member_attributes(copy, &[user::LOGICAL_LENGTH]);
    assert!(
        lengths
            .map(|entry| entry.unwrap().attributes.number(user::LOGICAL_LENGTH).unwrap())
            .eq([0, 1, 4])
    );
    assert!(members(&mut osd, copy).is_empty());

    // An object made anew is not the member that had its ID.
    osd.remove(object(1)).unwrap();
    osd.create(object(1)).unwrap();
    osd.remove_members(matches).unwrap();
    assert_eq!((members(&mut osd, everyone), members(&mut osd, matches)), (vec![1, 2, 3], vec![]));
}

#[test]
fn pointers_to_a_removed_collection_lapse() {
    let mut osd = device().1;
    let id = osd.create(object(0)).unwrap();
    osd.set_attribute(PARTITION, partition::MEMBERSHIP_QUOTA, &1u32.to_be_bytes()).unwrap();
    let [first, second] = [1, 2].map(|number| osd.create_collection(object(number)).unwrap());
    osd.join(id, first.object).unwrap();
    assert_eq!(refusal(osd.join(id, second.object)), Cause::QuotaExceeded);
    let again = osd.set_attribute(id, AttributeId::new(4, 9), &first.object.to_be_bytes());
    assert_eq!(refusal(again), Cause::AlreadyMember);

    osd.force_remove_collection(first).unwrap();
    osd.create_collection(first).unwrap();
    assert_eq!((osd.memberships(id).unwrap(), members(&mut osd, first)), (vec![], vec![]));
    osd.join(id, second.object).unwrap();
    assert_eq!(members(&mut osd, second), [0]);
}
