use std::io::{self, Read, Seek, SeekFrom, Write};

use osd_initiator::protocol::CopySource;
use osd_initiator::protocol::attribute::{partition, user};
use osd_initiator::protocol::cdb::Action;
use osd_initiator::{Cause, Error, Listing, ObjectId, Options, Osd};

use crate::rig::*;

/// Fails when it is read.
struct Broken;

impl Read for Broken {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::Error::other("the source broke"))
    }
}

#[test]
fn random_edits_agree_with_a_vector() {
    for Rig { osd, .. } in &mut Rig::both() {
        let (mut model, mut random) = (Vec::new(), fastrand::Rng::with_seed(7));
        for step in 0..200 {
            let data = noise(step, random.usize(..12_000));
            let at = random.usize(..=model.len());
            let end = at + data.len();
            match random.u8(..7) {
                0 => {
                    osd.write(ID, at as u64, &data).unwrap();
                    model.splice(at..end.min(model.len()), data);
                }
                1 => {
                    assert_eq!(osd.append(ID, &data).unwrap(), model.len() as u64);
                    model.extend(data);
                }
                2 => {
                    osd.insert(ID, at as u64, &data).unwrap();
                    model.splice(at..at, data);
                }
                3 => {
                    let inserted = osd.insert_from(ID, at as u64, &data[..]).unwrap();
                    assert_eq!(inserted, data.len() as u64);
                    model.splice(at..at, data);
                }
                4 => {
                    osd.cut(ID, at as u64, data.len() as u64).unwrap();
                    model.drain(at..end.min(model.len()));
                }
                5 => {
                    osd.clear(ID, at as u64, data.len() as u64).unwrap();
                    model.splice(at..end.min(model.len()), vec![0; data.len()]);
                }
                _ => {
                    osd.set_length(ID, end as u64).unwrap();
                    model.resize(end, 0);
                }
            }
            assert!(contents(osd, ID) == model, "step {step}");
        }
    }
}

#[test]
fn a_transfer_is_split_only_past_the_limit() {
    let mut rig = Rig::wide();
    let limit = rig.osd.limits().max_data;
    assert_eq!(limit, 8 << 20);
    let data = noise(1, limit + 1);
    rig.osd.write(ID, 0, &data[..limit]).unwrap();
    assert_eq!(rig.actions(), [Action::Write]);
    rig.osd.write(ID, 0, &data).unwrap();
    assert_eq!(rig.actions(), [Action::Write; 2]);
    assert!(contents(&mut rig.osd, ID) == data);
}

#[test]
fn reads_stop_at_the_end() {
    for Rig { osd, .. } in &mut Rig::both() {
        let piece = NARROW - 240;
        for length in [0, 5, piece, 2 * piece, 10_000] {
            let data = noise(2, length);
            osd.put(ID, &data[..], None).unwrap();
            let mut buffer = vec![0; 20_000];
            assert_eq!(osd.read(ID, 0, &mut buffer).unwrap(), length);
            assert_eq!(buffer[..length], data);
            assert_eq!(osd.read(ID, length as u64, &mut buffer).unwrap(), 0);
            assert_eq!(cause(osd.read(ID, length as u64 + 1, &mut buffer)), Cause::StartBeyondEnd);
        }
    }
}

#[test]
fn an_overflowing_write_writes_no_piece() {
    let mut rig = Rig::narrow();
    assert_eq!(cause(rig.osd.write(ID, u64::MAX - 9000, &[1; 10_000])), Cause::RangeOverflow);
    assert_eq!(rig.osd.length(ID).unwrap(), 0);
}

#[test]
fn an_object_is_a_stream() {
    let mut rig = Rig::narrow();
    let data = noise(3, 20_000);
    let mut object = rig.osd.object(ID);
    object.seek(SeekFrom::Start(10)).unwrap();
    object.write_all(&data).unwrap();
    object.flush().unwrap();
    assert_eq!(object.seek(SeekFrom::End(-20_002)).unwrap(), 8);
    let mut read = Vec::new();
    object.read_to_end(&mut read).unwrap();
    assert_eq!(read, [&[0, 0], &data[..]].concat());
    for position in [1 << 40, u64::MAX] {
        object.seek(SeekFrom::Start(position)).unwrap();
        assert_eq!(object.read(&mut read).unwrap(), 0);
    }
    assert_eq!(object.seek(SeekFrom::Current(1)).unwrap_err().kind(), io::ErrorKind::InvalidInput);

    let missing = rig.osd.object(ObjectId::new(P, 0x99999)).read(&mut read).unwrap_err();
    assert_eq!(missing.kind(), io::ErrorKind::NotFound);
    assert_eq!(missing.downcast::<Error>().unwrap().cause(), Some(Cause::NoSuchObject));
}

#[test]
fn put_creates_informs_and_closes() {
    let mut rig = Rig::narrow();
    let (id, data) = (ObjectId::new(0x20000, 0x30000), noise(4, 50_000));
    assert_eq!(rig.osd.put(id, &data[..], Some(50_000)).unwrap(), 50_000);
    assert_eq!(contents(&mut rig.osd, id), data);
    let got = rig.osd.get_attributes(id, &[user::INFORMED_SIZE, user::CLOSE]).unwrap();
    assert_eq!(got.number(user::INFORMED_SIZE), Some(50_000));
    assert_eq!(got.number(user::CLOSE), Some(1));
}

#[test]
fn an_interrupted_put_leaves_the_old_data() {
    let (_directory, path) = scratch();
    let mut osd = Osd::format_image(&path, Some(IMAGE_SIZE), Options::default()).unwrap();
    let (old, new) = (noise(5, 300_000), noise(6, 3 << 20));
    osd.put(ID, &old[..], None).unwrap();

    // More failures than the device has room or slots for, unless each one is aborted.
    for _ in 0..70 {
        let error = osd.put(ID, new.chain(Broken), None).unwrap_err();
        assert_eq!(error.to_string(), "the source broke");
    }
    assert_eq!(cause(osd.put(ID, io::repeat(1), None)), Cause::DeviceFull);
    assert_eq!(cause(osd.put(ID, Broken, Some(1 << 40))), Cause::DeviceFull);
    let other = ObjectId::new(P, 0x20000);
    osd.put(other, new.chain(Broken), None).unwrap_err();
    osd.close().unwrap();

    let mut osd = Osd::open(&path).unwrap();
    assert!(contents(&mut osd, ID) == old);
    assert_eq!(all(osd.list(Listing::Objects(P))), [ID.object]);
    assert!(all(osd.check()).iter().all(|step| step.damage.is_empty()));
    osd.put(ID, io::repeat(1).take(IMAGE_SIZE / 2), None).unwrap();
}

#[test]
fn a_long_insert_that_fails_is_undone() {
    let mut rig = Rig::narrow();
    rig.osd.write(ID, 0, b"left right").unwrap();
    let data = noise(7, 30_000);
    assert!(matches!(rig.osd.insert_from(ID, 4, data.chain(Broken)), Err(Error::Stream(_))));
    assert_eq!(contents(&mut rig.osd, ID), b"left right");
    rig.osd.set_attribute(ID, user::MAX_LENGTH, &20_000u64.to_be_bytes()).unwrap();
    assert_eq!(cause(rig.osd.insert(ID, 4, &data)), Cause::QuotaExceeded);
    assert_eq!(contents(&mut rig.osd, ID), b"left right");
    assert_eq!(cause(rig.osd.insert(ID, 11, b"x")), Cause::StartBeyondEnd);
}

#[test]
fn objects_come_and_go() {
    for Rig { osd, .. } in &mut Rig::both() {
        let partition = osd.create_partition(0).unwrap();
        assert!(partition > P);
        let any = ObjectId::partition(partition);
        let data = noise(8, 9000);
        let first = osd.create_and_write(any, 2, &data).unwrap();
        let copied = [&[0, 0], &data[..]].concat();
        assert_eq!(contents(osd, first), copied);
        assert_eq!(cause(osd.create(first)), Cause::ObjectExists);

        let source = CopySource::new(first);
        let copy = osd.copy(any, &[source; 2]).unwrap();
        assert_eq!(contents(osd, copy), copied.repeat(2));

        let many = osd.create_many(partition, 3).unwrap();
        osd.remove(first).unwrap();
        let expected: Vec<_> = [copy.object].into_iter().chain(many).collect();
        assert_eq!(all(osd.list(Listing::Objects(partition))), expected);
        let count = osd.get_attribute(any, partition::OBJECT_COUNT).unwrap();
        assert_eq!(count.unwrap(), 4u64.to_be_bytes());

        assert_eq!(cause(osd.remove_partition(partition)), Cause::NotEmpty);
        osd.force_remove_partition(partition).unwrap();
        assert_eq!(all(osd.list(Listing::Partitions)), [P]);
    }
}

#[test]
fn gathering_is_one_command_with_the_long_timeout() {
    let mut rig = Rig::wide();
    rig.osd.gather(ID).unwrap();
    assert_eq!(rig.actions(), [Action::Gather]);
    assert_eq!(rig.timeout(), Options::default().long_timeout);
}
