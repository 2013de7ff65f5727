//! Running out of space, getting it back, and where data is placed.

use std::io::{self, Read};

use osd_core::Request;
use osd_initiator::{Cause, ObjectId, Osd, PreallocationPolicy};
use osd_protocol::FIRST_ID;
use osd_protocol::cdb::{Action, Cdb};
use osd_protocol::envelope::{self, Envelope};
use osd_protocol::record::{Condition, Records, Scope, Versioning};
use osd_protocol::vendor::{self, Upload};
use osd_protocol::{Sense, Writer};
use osd_store::MIN_MEMORY;
use osd_tests::programs::noise;
use osd_tests::simulation::{Event, Rig, assert_clean, contents, object, refusal};

const MIB: usize = 1 << 20;

/// Creates objects of `size` bytes until the device is full, and returns how many.
fn fill(osd: &mut Osd, first: u64, size: usize) -> u64 {
    let data = noise(1, size);
    let full = (first..).find_map(|number| {
        let cause = osd.create_and_write(object(number), 0, &data).err()?.cause();
        assert_eq!(cause, Some(Cause::DeviceFull));
        assert_eq!(refusal(osd.length(object(number))), Cause::NoSuchObject);
        Some(number)
    });
    full.unwrap() - first
}

#[test]
fn a_full_device_deletes_and_is_fully_usable_again() {
    for size in [0, 100, 3000, 100_000] {
        let (rig, disk) = Rig::new(2 * MIB);
        let mut osd = rig.osd();
        osd.create_partition(FIRST_ID).unwrap();
        let empty = osd.capacity().unwrap();
        let first = fill(&mut osd, 0, size);
        let total = first + fill(&mut osd, first, 0);
        assert!(osd.capacity().unwrap().free() < 100_000);

        // After a kill, so that recovery has to manage without room as well.
        let mut osd = Rig::mount(disk, MIN_MEMORY).unwrap().osd();
        let mut numbers: Vec<_> = (0..total).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut numbers);
        numbers.into_iter().for_each(|number| osd.remove(object(number)).unwrap());
        assert_clean(&mut osd);
        assert!(osd.capacity().unwrap().used <= empty.used + 8192);
        let again = fill(&mut osd, 0, size);
        assert!(again * 100 >= first * 99, "{again} objects of {size} bytes after {first}");
    }
}

#[test]
fn a_full_device_cuts_clears_truncates_resets_and_is_read() {
    let (rig, _) = Rig::new(4 * MIB);
    let (mut osd, mut data) = (rig.osd(), noise(2, MIB));
    osd.put(object(0), &data[..], None).unwrap();
    let records = Records { object: 1, fork: 1, first: 0, last: 99 };
    osd.write_records(1, records, Versioning::Auto, &data[..10_000]).unwrap();
    let count = fill(&mut osd, 1, 50_000);
    fill(&mut osd, count + 1, 0);
    assert_eq!(refusal(osd.write(object(0), 0, &data)), Cause::DeviceFull);

    osd.cut(object(0), 1000, 10).unwrap();
    osd.clear(object(0), 5000, 10).unwrap();
    osd.reset_records(1, Scope::Records(Records { first: 5, last: 6, ..records }), Condition::None)
        .unwrap();
    osd.set_length(object(0), 300_001).unwrap();
    data.drain(1000..1010);
    data[5000..5010].fill(0);
    assert_eq!(contents(&mut osd, object(0)).unwrap(), data[..300_001]);
    osd.append(object(0), &data[..600_000]).unwrap();
    assert_clean(&mut osd);
}

#[test]
fn a_large_removal_is_instant_and_a_write_waits_for_its_space() {
    let (rig, disk) = Rig::new(32 * MIB);
    let mut osd = rig.osd();
    osd.create_partition(FIRST_ID).unwrap();
    assert!(fill(&mut osd, 0, 500) > 30_000);
    rig.shut_down();
    disk.take_log();
    osd.force_remove_partition(FIRST_ID).unwrap();
    rig.shut_down();
    let writes = disk.take_log().iter().filter(|event| matches!(event, Event::Write(..))).count();
    assert!(writes < 50, "{writes} writes to remove thousands of nodes");

    // What waits to be freed outlasts a restart.
    let mut osd = Rig::mount(disk, MIN_MEMORY).unwrap().osd();
    assert_clean(&mut osd);
    let data = noise(3, 29 * MIB);
    osd.put(object(0), &data[..], None).unwrap();
    assert!(contents(&mut osd, object(0)).unwrap() == data);
    assert_clean(&mut osd);
}

#[test]
fn a_put_that_does_not_finish_leaves_the_old_data_and_no_waste() {
    struct Broken;
    impl Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::ErrorKind::BrokenPipe.into())
        }
    }
    let (rig, _) = Rig::new(8 * MIB);
    let (mut osd, large) = (rig.osd(), noise(4, 9 * MIB));
    osd.put(object(0), &b"old"[..], None).unwrap();
    let used = osd.capacity().unwrap().used;
    for id in [object(0), object(1)] {
        osd.put(id, large[..3 * MIB].chain(Broken), None).unwrap_err();
        assert_eq!(refusal(osd.put(id, &large[..], None)), Cause::DeviceFull);
        assert_eq!(refusal(osd.put(id, &large[..], Some(9 << 20))), Cause::DeviceFull);
    }
    assert_eq!(contents(&mut osd, object(0)).unwrap(), b"old");
    assert_eq!(refusal(osd.length(object(1))), Cause::NoSuchObject);
    while rig.tick() {}
    assert_eq!(osd.capacity().unwrap().used, used);
}

/// Sends a step of an upload on connection 7, and returns its reply.
fn upload(rig: &Rig, step: Upload, start: usize, data: &[u8]) -> Result<Vec<u8>, Sense> {
    let (mut parameters, mut reply) = ([0; 32], [0; 16]);
    let mut writer = Writer::new(&mut parameters);
    vendor::put(&mut writer, &step);
    let (mut cdb, length) = (Cdb::new(Action::Upload, object(0)), writer.position());
    cdb.set_extension(length as u32);
    cdb.set_start(start as u64);
    cdb.set_length(data.len().max(reply.len()) as u64);
    let data_out = &[&envelope::header(&cdb, 16), &parameters[..length], data].concat();
    let cdb = &Envelope { collect: false, tag: 0, length: data_out.len() as u32 }.encode();
    let done = rig.request(Request::new(7, cdb, data_out, &mut reply));
    done.sense.map_or(Ok(reply[..done.data_in_len].to_vec()), |sense| Err(*sense))
}

#[test]
fn an_abandoned_upload_gives_its_space_back() {
    for ending in ["disconnect", "restart", "idle", "pressure", "removal"] {
        let (mut rig, disk) = Rig::new(8 * MIB);
        rig.osd().put(object(0), &b"old"[..], None).unwrap();
        let token =
            vendor::decode(&upload(&rig, Upload::Begin { informed_size: 0 }, 0, &[]).unwrap())
                .unwrap();
        for part in 0..5 {
            upload(&rig, Upload::Write(token), part * MIB, &noise(5, MIB)).unwrap();
        }
        let other = noise(6, 5 * MIB);
        assert_eq!(refusal(rig.osd().put(object(1), &other[..], Some(5 << 20))), Cause::DeviceFull);
        assert_eq!(contents(&mut rig.osd(), object(0)).unwrap(), b"old");
        match ending {
            "disconnect" => rig.disconnect(7),
            "restart" => rig = Rig::mount(disk, MIN_MEMORY).unwrap(),
            "idle" => {
                rig.advance(3_600_001);
                rig.tick();
                assert!(rig.osd().capacity().unwrap().used < 100_000);
            }
            "pressure" => rig.advance(30_001),
            _ => rig.osd().remove(object(0)).unwrap(),
        }
        rig.osd().put(object(1), &other[..], Some(5 << 20)).unwrap();
        assert_eq!(
            upload(&rig, Upload::Commit(token), 0, &[]).unwrap_err().cause,
            Cause::NoSuchUpload
        );
        assert_eq!(
            contents(&mut rig.osd(), object(0)).ok(),
            (ending != "removal").then(|| b"old".to_vec())
        );
        assert_clean(&mut rig.osd());
    }
}

fn extent_sizes(osd: &mut Osd, id: ObjectId) -> Vec<u64> {
    osd.extents(id).map(|extent| extent.unwrap().bytes >> 10).collect()
}

/// Grows two objects in turn to 1 MiB, and returns the first one's extents in KiB.
fn grow_two(policy: PreallocationPolicy, informed: bool) -> Vec<u64> {
    let mut osd = Rig::new(16 * MIB).0.osd();
    let mut settings = osd.preallocation().unwrap();
    (settings.policy, settings.fixed_granularity) = (policy, 512 << 10);
    settings.boundaries = [128 << 10, 512 << 10];
    settings.granularities = [64 << 10, 128 << 10, 256 << 10];
    osd.set_preallocation(&settings).unwrap();
    osd.create_partition(FIRST_ID).unwrap();
    for id in [object(0), object(1)] {
        osd.create(id).unwrap();
        osd.inform_size(id, if informed { 1 << 20 } else { 0 }).unwrap();
    }
    for turn in 0..64 {
        osd.append(object(turn % 2), &[1; 32 << 10]).unwrap();
    }
    extent_sizes(&mut osd, object(0))
}

#[test]
fn each_policy_reserves_what_it_should() {
    assert_eq!(grow_two(PreallocationPolicy::None, true), [32; 32]);
    assert_eq!(grow_two(PreallocationPolicy::Fixed, true), [512; 2]);
    assert_eq!(grow_two(PreallocationPolicy::Mgpa, false), [64, 64, 128, 128, 128, 256, 256]);
    assert_eq!(grow_two(PreallocationPolicy::Mgpa, true), [1024]);
}

#[test]
fn preallocation_scales_down_is_kept_and_returns_to_its_defaults() {
    let (rig, disk) = Rig::new(64 * MIB);
    let defaults = rig.osd().preallocation().unwrap();
    assert_eq!(
        (defaults.policy, defaults.boundaries),
        (PreallocationPolicy::Mgpa, [256 << 10, 1 << 20])
    );
    assert_eq!(defaults.granularities, [128 << 10, 256 << 10, 512 << 10]);
    let mut chosen = defaults;
    (chosen.policy, chosen.fixed_granularity) = (PreallocationPolicy::Fixed, 12_345);
    rig.osd().set_preallocation(&chosen).unwrap();
    let mut osd = Rig::mount(disk, MIN_MEMORY).unwrap().osd();
    assert_eq!(osd.preallocation().unwrap(), chosen);
    osd.format(None).unwrap();
    assert_eq!(osd.preallocation().unwrap(), defaults);
    assert_eq!(
        osd_store::Preallocation::for_medium(1 << 30).granularities,
        [2 << 20, 4 << 20, 8 << 20]
    );
}

#[test]
fn reservations_are_soft_and_close_releases_them() {
    let mut osd = Rig::new(16 * MIB).0.osd();
    osd.create_partition(FIRST_ID).unwrap();
    let start = |osd: &mut Osd, number| {
        osd.create(object(number)).unwrap();
        osd.inform_size(object(number), 4 << 20).unwrap();
        osd.append(object(number), &[1; 4096]).unwrap();
        osd.extents(object(number)).next().unwrap().unwrap().address.unwrap()
    };
    let (first, second) = (start(&mut osd, 0), start(&mut osd, 1));
    assert_eq!(second - first, 4 << 20);
    osd.close_object(object(1)).unwrap();
    assert_eq!(start(&mut osd, 2) - second, 4096);

    assert!(osd.capacity().unwrap().used < 50_000);
    osd.put(object(3), &noise(1, 14 * MIB)[..], None).unwrap();
    assert_clean(&mut osd);
}

#[test]
fn insert_and_cut_move_no_other_data() {
    let (rig, disk) = Rig::new(32 * MIB);
    let (mut osd, mut data) = (rig.osd(), noise(7, 24 * MIB));
    osd.put(object(0), &data[..], None).unwrap();
    disk.take_log();
    osd.insert(object(0), 1_000_001, b"inserted").unwrap();
    osd.cut(object(0), 2_000_003, 20_000_000).unwrap();
    let size = |event| if let Event::Write(_, bytes) = event { bytes.len() } else { 0 };
    assert!(disk.take_log().into_iter().map(size).sum::<usize>() < 3000);
    data.splice(1_000_001..1_000_001, *b"inserted");
    data.drain(2_000_003..22_000_003);
    assert!(contents(&mut osd, object(0)).unwrap() == data);
}

#[test]
fn format_limits_the_capacity_until_the_next_format() {
    let (rig, disk) = Rig::new(16 * MIB);
    let (mut osd, data) = (rig.osd(), noise(8, 10 * MIB));
    osd.put(object(0), &data[..], None).unwrap();
    assert_eq!(refusal(osd.format(Some(17 << 20))), Cause::CapacityOutOfRange);
    assert_eq!(osd.length(object(0)).unwrap(), 10 << 20);
    osd.format(Some(4 << 20)).unwrap();

    let mut osd = Rig::mount(disk, MIN_MEMORY).unwrap().osd();
    assert_eq!(osd.capacity().unwrap().total, 4 << 20);
    assert_eq!(refusal(osd.put(object(0), &data[..5 * MIB], None)), Cause::DeviceFull);
    osd.put(object(0), &data[..3 * MIB], None).unwrap();
    osd.format(None).unwrap();
    osd.put(object(0), &data[..], None).unwrap();
}

#[test]
fn overwrites_go_back_to_the_space_that_they_have_freed() {
    let (rig, data) = (Rig::new(256 * MIB).0, noise(1, 4 * MIB));
    let mut osd = rig.osd();
    osd.put(object(0), &data[..], None).unwrap();
    for _ in 0..25 {
        osd.write(object(0), 0, &data).unwrap();
        rig.tick();
        let highest = osd.extents(object(0)).filter_map(|extent| extent.unwrap().address).max();
        assert!(highest.unwrap() < 64 * MIB as u64, "{highest:?}");
    }
    assert!(contents(&mut osd, object(0)).unwrap() == data);
}
