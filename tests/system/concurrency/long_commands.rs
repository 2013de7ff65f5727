//! What goes on beside a long command, and what stops one.

use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use osd_initiator::{AttributeId, Batch, Cause, Error, Match, ObjectId, Options, Osd};
use osd_protocol::attribute::{ALL_USER_OBJECTS, partition};
use osd_protocol::record::{Condition, Records, Versioning};
use osd_protocol::security::Method;
use osd_protocol::{CopySource, Criterion, FIRST_ID};
use osd_tests::programs::{Daemon, noise, open};
use osd_tests::simulation::{assert_clean, contents, object, refusal};

use super::{Device, Notes, sometime};

const MEMBERS: u64 = 20_000;
const ALL: ObjectId = ObjectId::new(FIRST_ID, ALL_USER_OBJECTS);
const NOTE: AttributeId = AttributeId::new(0x1_0000, 1);
const ELSEWHERE: ObjectId = ObjectId::new(FIRST_ID + 1, FIRST_ID);
/// So many commands within another one's span are no accident of timing.
const MANY: usize = 10;

fn populate(osd: &mut Osd) {
    osd.create_partition(FIRST_ID).unwrap();
    (0..MEMBERS / 1000).for_each(|_| _ = osd.create_many(FIRST_ID, 1000).unwrap());
    osd.put(ELSEWHERE, &noise(1, 8192)[..], None).unwrap();
}

fn populated() -> Device {
    let device = Device::new(256 << 20);
    populate(&mut device.client());
    device
}

fn note_on_all(osd: &mut Osd, note: u64) -> osd_initiator::Result<()> {
    osd.set_member_attributes(ALL, &[(NOTE, &note.to_be_bytes())])
}

fn note_of(osd: &mut Osd, member: u64) -> u64 {
    osd.get_attributes(object(member), &[NOTE]).unwrap().number(NOTE).unwrap_or(0)
}

fn reads_go_on_during_a_long_change(device: &Device) {
    let (seen, mut reader) = (Notes::default(), device.client());
    // A write that has to wait shows that the change has begun.
    let notes = seen.clone();
    let mut writer = device.client_that(move |_| {
        let (first, last) = (note_of(&mut reader, 0), note_of(&mut reader, MEMBERS - 1));
        assert!(first <= last, "half of a change can be seen");
        assert!(contents(&mut reader, ELSEWHERE).unwrap()[1..] == noise(1, 8192)[1..]);
        notes.add(last);
    });
    let mut changer = device.client_that(move |_| writer.write(ELSEWHERE, 0, b"w").unwrap());
    sometime(|round| {
        note_on_all(&mut changer, round).unwrap();
        assert_eq!(note_of(&mut device.client(), MEMBERS - 1), round);
        seen.take().iter().filter(|note| **note == round - 1).count() >= MANY
    });
    assert_clean(&mut device.client());
}

#[test]
fn reads_go_on_during_a_long_change_and_see_none_of_it() {
    reads_go_on_during_a_long_change(&populated());
}

#[test]
fn so_do_reads_that_are_signed_and_use_up_nonces() {
    let mut device = populated();
    let mut manager = device.client();
    device.credential = Some(manager.set_master_key(None, |_| Ok(())).unwrap().credential());
    manager.set_method(Method::AllData).unwrap();
    reads_go_on_during_a_long_change(&device);
}

/// `store` counts up beside `long`, which must tell the count that it saw, if it can.
fn writes_go_on_during(
    device: &Device,
    store: impl Fn(&mut Osd, u64) + Send + 'static,
    mut long: impl FnMut(&mut Osd) -> Option<u64>,
) {
    let (stored, mut writer, mut count) = (Notes::default(), device.client(), 0);
    store(&mut writer, count);
    let notes = stored.clone();
    let mut client = device.client_that(move |_| {
        count += 1;
        store(&mut writer, count);
        notes.add(count);
    });
    sometime(|_| {
        let seen = long(&mut client);
        stored.take().iter().filter(|count| Some(**count) > seen).count() >= MANY
    });
    assert_clean(&mut device.client());
}

#[test]
fn writes_go_on_during_a_copy_which_has_its_source_of_one_moment() {
    const SIZE: u64 = 24 << 20;
    let (device, source) = (Device::new(256 << 20), object(0));
    device.client().put(source, &noise(1, SIZE as usize)[..], None).unwrap();
    let at_both_ends = move |osd: &mut Osd, count: u64| {
        let data = count.to_be_bytes().repeat(2);
        osd.write_ranges(source, &[0..8, SIZE - 8..SIZE], &data, osd_initiator::Form::List)
            .unwrap();
    };
    writes_go_on_during(&device, at_both_ends, |osd| {
        osd.copy(object(1), &[CopySource::new(source)]).unwrap();
        let (other, end) = (&mut device.client(), SIZE as usize - 8);
        let copy = contents(other, object(1)).unwrap();
        assert!(copy[..8] == copy[end..] && copy[8..end] == noise(1, SIZE as usize)[8..end]);
        other.remove(object(1)).unwrap();
        Some(u64::from_be_bytes(*copy.first_chunk().unwrap()))
    });
}

#[test]
fn writes_go_on_during_a_query_which_sees_one_moment() {
    // From the last member down, so that a query that went on to a later state would meet them.
    let mark = |osd: &mut Osd, count: u64| {
        osd.set_attribute(object(MEMBERS - 1 - count.min(MEMBERS - 1)), NOTE, b"x").unwrap();
    };
    writes_go_on_during(&populated(), mark, |osd| {
        let marked = Criterion { attribute: NOTE, minimum: b"x", maximum: b"x" };
        Some(osd.query(ALL, Match::All, &[marked]).unwrap().len() as u64 - 1)
    });
}

#[test]
fn writes_go_on_during_a_batch_of_reads_which_sees_one_moment() {
    let record = |fork, key| Records { object: 1, fork, first: key, last: key };
    let (device, mut rows, mut reads) = (Device::new(64 << 20), Batch::new(), Batch::new());
    (0..1000).for_each(|row| _ = rows.write(record(1, 2 * row), Versioning::Auto, b""));
    device.client().batch(1, &rows).unwrap();
    reads.read(record(2, 0), Condition::None);
    (0..100)
        .for_each(|_| _ = reads.read(Records { last: 2000, ..record(1, 0) }, Condition::All(9)));
    reads.read(record(2, 0), Condition::None);
    let count_up = move |osd: &mut Osd, count: u64| {
        osd.batch(1, Batch::new().write(record(2, 0), Versioning::Auto, &count.to_be_bytes()))
            .unwrap();
    };
    writes_go_on_during(&device, count_up, |osd| {
        let answers = osd.batch(1, &reads).unwrap();
        assert_eq!(answers[0].data, answers[101].data);
        Some(u64::from_be_bytes(*answers[0].data.first_chunk().unwrap()))
    });
}

#[test]
fn writes_go_on_during_a_check_which_finds_no_fault_in_them() {
    let overwrite = |osd: &mut Osd, count: u64| {
        osd.write(object(count * 997 % MEMBERS), 0, &noise(count, 5000)).unwrap();
    };
    writes_go_on_during(&populated(), overwrite, |osd| {
        assert_clean(osd);
        None
    });
}

#[test]
fn an_abort_stops_a_long_change_midway_and_undoes_it() {
    let device = populated();
    let (is_held_up, mut other) = (Notes::default(), device.client());
    let notes = is_held_up.clone();
    let mut writer = device.client_that(move |session| {
        notes.add(1);
        session.abort(Some(7));
    });
    let mut changer = device.client_that(move |session| {
        let written = writer.write(ELSEWHERE, 0, b"w");
        if !is_held_up.take().is_empty() && written.is_err() {
            session.abort(Some(7));
        }
    });
    sometime(|round| {
        let result = note_on_all(&mut changer, round);
        let notes = [0, MEMBERS - 1].map(|member| note_of(&mut other, member));
        assert_eq!(notes, [round - u64::from(result.is_err()); 2]);
        result.is_err_and(|error| error.cause() == Some(Cause::Aborted))
    });
    assert_clean(&mut other);
}

#[test]
fn an_aborted_copy_leaves_no_object_and_gives_its_space_back() {
    let device = Device::new(64 << 20);
    let (mut other, data) = (device.client(), noise(1, 24 << 20));
    other.put(object(0), &data[..], None).unwrap();
    for turns in [0, 3, 10] {
        let mut left = turns;
        let mut copier = device.client_that(move |session| match left {
            0 => session.abort(None),
            _ => (left, _) = (left - 1, session.sleep(Duration::from_micros(200))),
        });
        match copier.copy(object(1), &[CopySource::new(object(0))]) {
            Ok(_) => other.remove(object(1)).unwrap(),
            aborted => assert_eq!(refusal(aborted), Cause::Aborted),
        }
        assert_eq!(refusal(other.length(object(1))), Cause::NoSuchObject);
    }
    other.put(object(1), &data[..], None).unwrap();
    assert_clean(&mut other);
}

#[test]
fn the_long_change_of_a_client_that_has_gone_stops() {
    let folder = tempfile::tempdir().unwrap();
    let mut daemon = Daemon::start(folder.path(), &["--size", "256M"]);
    let mut other = open(&daemon.socket);
    populate(&mut other);
    sometime(|round| {
        let mut options = Options::default();
        options.long_timeout = Duration::from_millis(20);
        let mut client = Osd::open_with(&daemon.socket, options).unwrap();
        let is_gone = matches!(note_on_all(&mut client, round), Err(Error::TimedOut(_)));
        drop(client);
        daemon.wait_for_log(&format!("client {} disconnected", round + 1));
        assert_eq!(note_of(&mut other, 0), note_of(&mut other, MEMBERS - 1));
        is_gone && note_of(&mut other, 0) != round
    });
    assert_clean(&mut other);
    daemon.stop();
}

#[test]
fn what_cannot_fit_the_quota_or_the_device_is_refused_before_it_is_stored() {
    let device = populated();
    let mut osd = device.client();
    osd.put(object(0), &noise(1, 40 << 20)[..], None).unwrap();
    osd.flush().unwrap();
    let image_size = || device.folder.path().join("osd.img").metadata().unwrap().blocks() * 512;
    let (before, large) = (image_size(), [(NOTE, &[1; 60_000][..])]);
    let sources = [CopySource::new(object(0)); 6];
    let anywhere = ObjectId::partition(FIRST_ID);

    assert_eq!(refusal(osd.set_member_attributes(ALL, &large)), Cause::DeviceFull);
    assert_eq!(refusal(osd.copy(anywhere, &sources)), Cause::DeviceFull);
    osd.set_attribute(anywhere, partition::CAPACITY_QUOTA, &(60u64 << 20).to_be_bytes()).unwrap();
    assert_eq!(refusal(osd.set_member_attributes(ALL, &large)), Cause::QuotaExceeded);
    assert_eq!(
        refusal(osd.set_member_attributes(ALL, &[(NOTE, &[1; 2000])])),
        Cause::QuotaExceeded
    );
    assert_eq!(refusal(osd.copy(anywhere, &sources[..1])), Cause::QuotaExceeded);
    assert!(image_size() - before < 1 << 20, "it grew by {}", image_size() - before);
}

#[test]
fn a_long_reader_and_a_writer_that_needs_the_space_that_it_holds_both_succeed() {
    let device = Device::new(16 << 20);
    let mut writer = device.client();
    writer.create_partition(FIRST_ID).unwrap();
    (0..MEMBERS / 1000).for_each(|_| _ = writer.create_many(FIRST_ID, 1000).unwrap());
    let (written, data) = (Notes::default(), noise(1, 1 << 20));
    let notes = written.clone();
    let mut reader = device.client_that(move |_| {
        writer.write(object(0), 0, &data).unwrap();
        notes.add(1);
    });
    let criteria = [Criterion { attribute: NOTE, minimum: b"x", maximum: b"x" }; 8];
    sometime(|_| {
        assert!(reader.query(ALL, Match::Any, &criteria).unwrap().is_empty());
        written.take().len() > 16
    });
    assert_clean(&mut device.client());
}

#[test]
fn a_command_whose_checks_alone_outlast_a_turn_gets_its_answer() {
    let device = Device::new(16 << 20);
    let mut osd = device.client();
    osd.set_master_key(None, |_| Ok(())).unwrap();
    let source = |index: u64| CopySource::new(ObjectId::new(FIRST_ID + index % 50, FIRST_ID));
    let sources = Vec::from_iter((0..30_000).map(source));
    assert_eq!(refusal(osd.copy(object(0), &sources)), Cause::TooManyAttributes);
}
