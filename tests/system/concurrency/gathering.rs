//! Gathering on the target, when it is asked for and when the daemon is idle.

use std::time::Instant;

use osd_initiator::{Batch, MediaKind, ObjectId, Osd};
use osd_protocol::record::{Records, Versioning};
use osd_tests::programs::{Daemon, noise, open, wait_until};
use osd_tests::simulation::{Snapshot, assert_clean, contents, object};

use super::Device;

const SIZE: usize = 3 << 20;

fn scatter(osd: &mut Osd, id: ObjectId) {
    let (data, mut blocks) = (noise(1, SIZE), Vec::from_iter((0..SIZE).step_by(4096)));
    osd.put(id, &[][..], None).unwrap();
    osd.set_length(id, SIZE as u64).unwrap();
    fastrand::Rng::with_seed(1).shuffle(&mut blocks);
    blocks.into_iter().for_each(|at| osd.write(id, at as u64, &data[at..at + 4096]).unwrap());
}

/// It looks at a copy of the image, since a command would end the daemon's idleness.
fn extents(daemon: &Daemon, id: ObjectId) -> Option<usize> {
    let copy = daemon.image.with_extension("copy");
    std::fs::copy(&daemon.image, &copy).unwrap();
    Osd::open(&copy).ok()?.extents(id).collect::<Result<Vec<_>, _>>().ok().map(|all| all.len())
}

#[test]
fn only_what_was_read_is_gathered_within_the_rate_and_unless_that_is_switched_off() {
    let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let mut started = Instant::now();
    let [off, on] = [0, 1].map(|rate| {
        let flags = ["--size", "32M", "--gather-rate", &format!("{rate}M")];
        let daemon = Daemon::start(folders[rate].path(), &flags);
        let mut osd = open(&daemon.socket);
        (0..2).for_each(|number| scatter(&mut osd, object(number)));
        started = Instant::now();
        assert!(contents(&mut osd, object(0)).unwrap() == noise(1, SIZE));
        daemon
    });
    wait_until("it is gathered", || extents(&on, object(0)).is_some_and(|count| count <= 3));
    // A second of idleness, and then a second between windows. No slow machine can make it less.
    assert!(started.elapsed().as_secs() >= 2, "{:?}", started.elapsed());
    for (daemon, id) in [(&on, object(1)), (&off, object(0))] {
        assert!(open(&daemon.socket).extents(id).count() > 500);
    }
    let mut osd = open(&on.socket);
    assert!(contents(&mut osd, object(0)).unwrap() == noise(1, SIZE));
    assert_clean(&mut osd);
}

#[test]
fn on_flash_a_window_that_changes_too_many_nodes_is_made_smaller() {
    let mut options = osd_image::Options::default();
    options.media.kind = Some(MediaKind::Nand);
    let mut osd = Device::with(32 << 20, options).client();
    // Each has a block, and a tail that fills half of a leaf.
    for key in (0..600).map(|index| index * 7 % 600) {
        let record = Records { object: object(0).object, fork: 0, first: key, last: key };
        let data = noise(key, 2900);
        osd.batch(object(0).partition, Batch::new().write(record, Versioning::Auto, &data))
            .unwrap();
    }
    let before = Snapshot::of(&mut osd).unwrap();
    osd.gather(object(0)).unwrap();
    Snapshot::of(&mut osd).unwrap().assert_same(&before, "gathered");
    assert_clean(&mut osd);
}

#[test]
fn on_a_full_chip_writes_find_their_room_beside_a_gathering() {
    let mut options = osd_image::Options::default();
    options.media.kind = Some(MediaKind::Nand);
    let device = Device::with(16 << 20, options);
    let (mut writer, data) = (device.client(), noise(2, 1 << 20));
    scatter(&mut writer, object(0));
    writer.put(object(1), &data[..], None).unwrap();
    let mut osd = device.client_that(move |_| writer.write(object(1), 0, &data).unwrap());
    osd.gather(object(0)).unwrap();
    assert!(contents(&mut osd, object(0)).unwrap() == noise(1, SIZE));
    assert_clean(&mut osd);
}
