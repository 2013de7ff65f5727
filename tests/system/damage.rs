//! Damaged images give right data or an error, never wrong bytes and never a panic.

use fastrand::Rng;
use osd_initiator::{AttributeId, Cause, Form, ObjectId};
use osd_protocol::Damage;
use osd_protocol::attribute::{ALL_USER_OBJECTS, page};
use osd_store::{Layout, MIN_MEMORY, MediumError, MountError, Store};
use osd_tests::programs::noise;
use osd_tests::simulation::forge::{self, JOURNAL};
use osd_tests::simulation::{
    Disk, Event, Rig, Snapshot, Workload, assert_clean, contents, damage, object, refusal,
};

const LAYOUT: Layout = Layout::new(1024, 64 << 10);

/// A flushed image, either shut down or with entries in its journal, and what it holds.
fn used_image(shut_down: bool) -> (Vec<u8>, Snapshot) {
    let disk = Disk::new(vec![0; 1 << 20]);
    Rig::format(disk.clone(), LAYOUT);
    let rig = Rig::mount(disk.clone(), MIN_MEMORY).unwrap();
    let (mut osd, mut workload) = (rig.osd(), Workload::new(11));
    for step in 0..130 {
        workload.step(&mut osd);
        if step == 100 {
            rig.shut_down();
        }
    }
    osd.flush().unwrap();
    if shut_down {
        rig.shut_down();
    }
    (disk.contents(), workload.model.snapshot())
}

/// Flips a bit in every sector that was ever written, and in every byte of the superblocks' fields
/// and of the journal's start.
#[test]
fn a_flipped_bit_gives_right_data_or_an_error() {
    for shut_down in [true, false] {
        let ((image, expected), mut rng) = (used_image(shut_down), Rng::with_seed(1));
        let sectors = image
            .chunks(512)
            .enumerate()
            .filter(|(_, sector)| sector.iter().any(|byte| *byte != 0));
        let mut places: Vec<_> = sectors.map(|(index, _)| index * 512 + rng.usize(..512)).collect();
        places.extend((0..160).chain(4096..4096 + 160).chain(JOURNAL..JOURNAL + 200));
        let (mut refused, mut failed) = (0, 0);
        for place in &places {
            let disk = Disk::new(image.clone());
            disk.tamper(|bytes| bytes[*place] ^= 1 << rng.u8(..8));
            let Ok(rig) = Rig::mount(disk, MIN_MEMORY) else {
                assert!(!shut_down, "one flip at {place} made a clean image unusable");
                refused += 1;
                continue;
            };
            let mut osd = rig.osd();
            match Snapshot::of(&mut osd) {
                Ok(found) => found.assert_same(&expected, &format!("flip at {place}")),
                Err(error) => {
                    let damaged =
                        matches!(error.cause(), Some(Cause::DamagedData | Cause::DamagedMetadata));
                    assert!(damaged, "flip at {place}: {error}");
                    assert_ne!(
                        damage(&mut osd),
                        Ok(Vec::new()),
                        "check missed the flip at {place}"
                    );
                    failed += 1;
                }
            }
        }
        println!("{} flips: {refused} refused at mount, {failed} errors", places.len());
        assert!(failed > 50 && (shut_down || refused > 200));
    }
}

fn flip_within(disk: &Disk, pattern: &[u8]) {
    disk.tamper(|bytes| {
        let places: Vec<_> = (0..bytes.len() - pattern.len())
            .filter(|at| bytes[*at..].starts_with(pattern))
            .collect();
        assert!(!places.is_empty());
        places.into_iter().for_each(|at| bytes[at] ^= 1);
    });
}

#[test]
fn damaged_data_names_its_object_and_spares_the_rest() {
    let (rig, disk) = Rig::new(8 << 20);
    let (mut osd, data) = (rig.osd(), noise(1, 100_000));
    osd.put(object(0), &data[..], None).unwrap();
    osd.put(object(1), &noise(2, 100_000)[..], None).unwrap();
    flip_within(&disk, &data[50_000..50_016]);

    let error = contents(&mut osd, object(0)).unwrap_err();
    assert_eq!(error.to_string(), "0x10000/0x10000: damaged data: a checksum does not match");
    assert_eq!(damage(&mut osd), Ok(vec![Damage::Data(object(0))]));
    assert_eq!(contents(&mut osd, object(1)).unwrap(), noise(2, 100_000));
    let mut start = vec![0; 49_152];
    osd.read(object(0), 0, &mut start).unwrap();
    assert_eq!(start, data[..49_152]);

    osd.write(object(0), 49_152, &data[49_152..53_248]).unwrap();
    assert_eq!(contents(&mut osd, object(0)).unwrap(), data);
    assert_clean(&mut osd);
}

#[test]
fn a_damaged_leaf_costs_only_its_objects_and_their_partition_can_still_go() {
    let (rig, disk) = Rig::new(8 << 20);
    let mut osd = rig.osd();
    osd.create_partition(object(0).partition).unwrap();
    for number in 0..1000 {
        osd.create_and_write(object(number), 0, &noise(number, 100)).unwrap();
    }
    rig.shut_down();
    flip_within(&disk, &noise(500, 100));

    let rig = Rig::mount(disk, MIN_MEMORY).unwrap();
    let mut osd = rig.osd();
    let lost = (0..1000).filter(|number| match contents(&mut osd, object(*number)) {
        Ok(data) => {
            assert_eq!(data, noise(*number, 100));
            false
        }
        Err(error) => {
            assert_eq!(error.sense().unwrap().object, Some(object(*number)));
            true
        }
    });
    let lost: Vec<_> = lost.collect();
    assert!(lost.contains(&500) && lost.len() < 30, "{lost:?}");
    assert!(
        matches!(damage(&mut osd).unwrap()[..], [Damage::Metadata(id)] if lost.contains(&(id.object - 0x1_0000)))
    );

    osd.force_remove_partition(object(0).partition).unwrap();
    while rig.tick() {}
    osd.put(object(500), &b"anew"[..], None).unwrap();
    assert_eq!(contents(&mut osd, object(500)).unwrap(), b"anew");
}

#[test]
fn a_damaged_journal_is_refused_until_it_is_salvaged() {
    let (rig, disk) = Rig::new(2 << 20);
    let mut osd = rig.osd();
    for number in 0..3 {
        osd.put(object(number), &noise(number, 50)[..], None).unwrap();
    }
    osd.flush().unwrap();
    flip_within(&disk, &noise(1, 50));
    let before = disk.contents();
    assert_eq!(Rig::mount(disk.clone(), MIN_MEMORY).err(), Some(MountError::DamagedJournal));
    assert!(disk.contents() == before);

    Store::salvage(disk.clone(), &mut vec![0; MIN_MEMORY]).unwrap();
    let mut osd = Rig::mount(disk, MIN_MEMORY).unwrap().osd();
    assert_eq!(contents(&mut osd, object(0)).unwrap(), noise(0, 50));
    assert_eq!(refusal(osd.length(object(1))), Cause::NoSuchObject);
    assert_clean(&mut osd);
}

#[test]
fn undoing_a_command_needs_nothing_of_the_journal() {
    let (rig, disk) = Rig::new(32 << 20);
    let mut osd = rig.osd();
    (0..500).for_each(|number| _ = osd.put(object(number), &noise(number, 100)[..], None).unwrap());
    let before = Snapshot::of(&mut osd).unwrap();
    disk.tamper(|bytes| bytes[JOURNAL..][..64 << 10].fill(0));

    let pointer = (AttributeId::new(page::COLLECTIONS, 1), &0x9_9999_u64.to_be_bytes()[..]);
    let values = [(AttributeId::new(0x1_0000, 1), &[7; 1500][..]), pointer];
    let all = ObjectId::new(object(0).partition, ALL_USER_OBJECTS);
    assert_eq!(refusal(osd.set_attributes(object(0), &values)), Cause::NoSuchCollection);
    assert_eq!(refusal(osd.set_member_attributes(all, &values)), Cause::NoSuchCollection);
    Snapshot::of(&mut osd).unwrap().assert_same(&before, "after the refusals");
    rig.shut_down();
    let mut osd = Rig::mount(disk, MIN_MEMORY).unwrap().osd();
    Snapshot::of(&mut osd).unwrap().assert_same(&before, "after a clean stop");
}

#[test]
fn what_is_no_usable_image_is_refused_by_name_and_unwritten() {
    let image = Rig::new(2 << 20).1.contents();
    let patched = |at: usize, value: u8| {
        let mut image = image.clone();
        image[at] = value;
        forge::sign_superblocks(&mut image);
        image
    };
    let mut both_torn = image.clone();
    (both_torn[100], both_torn[4196]) = (!image[100], !image[4196]);
    let truncated = |actual| MountError::Truncated { expected: 2 << 20, actual };
    for (bytes, expected) in [
        (Vec::new(), MountError::NotAnImage),
        (noise(1, 2 << 20), MountError::NotAnImage),
        (image[..1 << 20].to_vec(), truncated(1 << 20)),
        (image[..600].to_vec(), truncated(600)),
        (patched(8, 2), MountError::NewerVersion(2)),
        (patched(12, 4), MountError::NewerFeatures(4)),
        (patched(25, 3), MountError::DamagedSuperblock),
        (both_torn, MountError::DamagedSuperblock),
    ] {
        let disk = Disk::new(bytes);
        assert_eq!(Rig::mount(disk.clone(), MIN_MEMORY).err(), Some(expected));
        assert_eq!(disk.events(), 0);
    }
}

#[test]
fn after_a_failed_flush_the_device_reads_but_takes_no_changes() {
    let (rig, disk) = Rig::new(2 << 20);
    let mut osd = rig.osd();
    osd.put(object(0), &b"kept"[..], None).unwrap();
    disk.fail_when(|event| matches!(event, Event::Flush).then_some(MediumError::Failed));
    assert_eq!(refusal(osd.flush()), Cause::MediumFailed);
    disk.fail_when(|_| None);
    assert_eq!(refusal(osd.flush()), Cause::NeedsRestart);
    assert_eq!(refusal(osd.write(object(0), 0, b"lost")), Cause::NeedsRestart);
    assert_eq!(contents(&mut osd, object(0)).unwrap(), b"kept");
}

#[test]
fn a_leaf_whose_keys_are_out_of_order_is_damage() {
    let disk = Disk::new(vec![0; 1 << 20]);
    Rig::format(disk.clone(), LAYOUT);
    let rig = Rig::mount(disk.clone(), MIN_MEMORY).unwrap();
    let ranges = Vec::from_iter((0..300).map(|index| 2 * index..2 * index + 1));
    rig.osd().put(object(0), &[][..], None).unwrap();
    rig.osd().write_ranges(object(0), &ranges, &[7; 300], Form::Auto).unwrap();
    rig.shut_down();
    let image = disk.contents();
    for block in forge::pages_of(&image) {
        disk.tamper(|bytes| {
            let page = &mut bytes[block * 1024..][..1024];
            let is_well_filled_leaf = page[4] == 0 && page[6] > 40;
            // A high byte of the record in slot 20.
            page[34 + 20 * 10 + 3] ^= u8::from(is_well_filled_leaf);
            forge::sign_page(bytes, block);
        });
    }
    let mut osd = Rig::mount(disk, MIN_MEMORY).unwrap().osd();
    let causes = (0..599).filter_map(|at| osd.read(object(0), at, &mut [0]).err()?.cause());
    let mut causes = causes.collect::<Vec<_>>();
    causes.dedup();
    assert_eq!(causes, [Cause::DamagedMetadata]);
}
