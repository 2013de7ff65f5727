use std::fs;

use osd_initiator::protocol::Damage;
use osd_initiator::protocol::cdb::{Action, Cdb};
use osd_initiator::{
    Cause, Error, Flush, Form, Listing, ObjectId, Options, Osd, PreallocationPolicy,
};

use crate::rig::*;

#[test]
fn open_names_what_is_wrong_with_a_path() {
    let (directory, path) = scratch();
    let message = |path| Osd::open(path).unwrap_err().to_string();
    assert!(message(&*path).contains("osd.img: No such file"));
    assert!(message(directory.path()).contains("not a daemon's socket"));
    fs::write(&path, noise(1, 1 << 20)).unwrap();
    assert!(matches!(Osd::open(&path), Err(Error::Image(_))));
    let formatted = Osd::format_image(&path, Some(IMAGE_SIZE), Options::default());
    assert!(matches!(formatted, Err(Error::Image(error)) if error.is_foreign()));
    let _held = Osd::force_format_image(&path, Some(IMAGE_SIZE), Options::default()).unwrap();
    assert!(message(&*path).contains("in use"));

    let socket = directory.path().join("stale.sock");
    drop(std::os::unix::net::UnixListener::bind(&socket).unwrap());
    assert!(message(&*socket).contains("stale.sock: Connection refused"));
}

#[test]
fn a_raw_command_gets_its_data_and_sense() {
    for Rig { osd, .. } in &mut Rig::both() {
        let mut cdb = Cdb::new(Action::Write, ID);
        cdb.set_length(5);
        assert_eq!(osd.execute(&cdb, b"hello", &mut []).unwrap().sense, None);
        let (mut cdb, mut read) = (Cdb::new(Action::Read, ID), [0; 16]);
        cdb.set_length(16);
        let response = osd.execute(&cdb, &[], &mut read).unwrap();
        assert_eq!(response.sense.unwrap().cause, Cause::ReadPastEnd);
        assert_eq!(&read[..response.data_in_len], b"hello");
        let too_large = osd.execute(&cdb, &vec![0; 1 << 24], &mut []);
        assert!(matches!(too_large, Err(Error::TooLarge { .. })));
    }
}

#[test]
fn each_flush_reaches_its_object() {
    let mut rig = Rig::wide();
    let collection = rig.osd.create_collection(ObjectId::partition(P)).unwrap();
    rig.sent();
    let range = |offset| Flush::Range { id: ID, offset, length: 10 };
    rig.osd.flush().unwrap();
    let own = [Flush::Object(ID), Flush::Attributes(ID), range(0)];
    for part in [Flush::Partition(P), Flush::Collection(collection)].into_iter().chain(own) {
        rig.osd.flush_only(part).unwrap();
    }
    let wider = [Action::FlushOsd, Action::FlushPartition, Action::FlushCollection];
    assert_eq!(rig.actions(), [wider, [Action::Flush; 3]].concat());
    assert_eq!(cause(rig.osd.flush_only(range(1))), Cause::StartBeyondEnd);
    assert_eq!(cause(rig.osd.flush_only(Flush::Partition(P + 1))), Cause::NoSuchPartition);
}

#[test]
fn format_gives_the_space_back() {
    let Rig { osd, .. } = &mut Rig::wide();
    let before = osd.capacity().unwrap();
    osd.write(ID, 0, &noise(1, 4 << 20)).unwrap();
    assert!(osd.capacity().unwrap().free() <= before.free() - (4 << 20));
    osd.format(None).unwrap();
    assert_eq!(all(osd.list(Listing::Partitions)), [0; 0]);
    assert!(osd.capacity().unwrap().free() >= before.free());
    assert_eq!(cause(osd.format(Some(2 * IMAGE_SIZE))), Cause::CapacityOutOfRange);
}

#[test]
fn preallocation_is_settable() {
    let Rig { osd, .. } = &mut Rig::narrow();
    let mut settings = osd.preallocation().unwrap();
    assert_eq!(settings.policy, PreallocationPolicy::Mgpa);
    settings.policy = PreallocationPolicy::Fixed;
    settings.boundaries = [1 << 20, 3 << 20];
    settings.granularities = [64 << 10, 128 << 10, 256 << 10];
    settings.fixed_granularity = 512 << 10;
    osd.set_preallocation(&settings).unwrap();
    assert_eq!(osd.preallocation().unwrap(), settings);
}

#[test]
fn maps_and_extents_page() {
    let Rig { osd, .. } = &mut Rig::narrow();
    let ranges: Vec<_> = (0..700).map(|index| index << 16..(index << 16) + 4096).collect();
    osd.write_ranges(ID, &ranges, &noise(1, 700 * 4096), Form::Auto).unwrap();
    let map = all(osd.map(ID, 0));
    assert!(map.windows(2).all(|pair| pair[0].offset + pair[0].length == pair[1].offset));
    let data = map.iter().filter(|part| !part.hole).map(|p| p.offset..p.offset + p.length);
    assert_eq!(data.collect::<Vec<_>>(), ranges);
    for scope in [ObjectId::ROOT, ObjectId::partition(P), ID] {
        let extents = all(osd.extents(scope));
        assert_eq!(extents.iter().map(|extent| extent.bytes).sum::<u64>(), 700 * 4096);
        assert!(extents.is_sorted_by(|left, right| left.first < right.first));
    }
}

#[test]
fn check_names_the_object_whose_bit_was_flipped() {
    let (_directory, path) = scratch();
    let mut osd = Osd::format_image(&path, Some(16 << 20), Options::default()).unwrap();
    osd.put(ID, &noise(1, 1 << 20)[..], None).unwrap();
    assert!(all(osd.check()).iter().map(|step| step.verified).sum::<u64>() >= 1 << 20);
    let address = all(osd.extents(ID))[0].address.unwrap();
    osd.close().unwrap();

    let mut image = fs::read(&path).unwrap();
    image[address as usize + 100] ^= 1;
    fs::write(&path, image).unwrap();
    let mut osd = Osd::open(&path).unwrap();
    let damage: Vec<_> = all(osd.check()).into_iter().flat_map(|step| step.damage).collect();
    assert_eq!(damage, [Damage::Data(ID)]);
    assert_eq!(cause(osd.read(ID, 0, &mut [0; 4096])), Cause::DamagedData);
}
