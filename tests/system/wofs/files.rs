//! One client's files: contents, layout, limits and damage.

use std::io::{self, Read};
use std::{ptr, slice};

use osd_initiator::protocol::record::{Condition, Records, Versioning};
use osd_models::{Fork, transact};
use osd_tests::cluster::Client;
use osd_tests::programs::noise;
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};
use wofs::{
    Error, Ino, Kind, Location, MAX_CHANGE, MAX_OBJECT, MAX_SIZE, NewInode, Piece, SMALL_OBJECT,
    Wofs,
};

use crate::simulated::{KIB, MIB, Simulated, contents, create, options, refused};

#[test]
fn random_changes_match_a_vector_and_leave_no_small_neighbours() {
    for seed in 0..3 {
        let system = Simulated::new(24 * MIB);
        let (wofs, mut model, mut rng) =
            (system.open(), Vec::new(), fastrand::Rng::with_seed(seed));
        let file = create(&wofs, "file", &[]);
        for step in 0..150 {
            let most = rng.choice([10, 10_000, 300_000, 300_000, 2_500_000]).unwrap();
            let (size, length) = (model.len(), rng.usize(..most));
            let (at, data) = (rng.usize(..=size), noise(step, length));
            let (inside, offset) = (at..size.min(at + length), at as u64);
            match if size > 8 << 20 { 0 } else { rng.u8(..9) } {
                0 | 1 => {
                    drop((wofs.cut(file, offset, length as u64).unwrap(), model.drain(inside)))
                }
                2 | 3 => drop((
                    wofs.insert(file, offset, &data[..]).unwrap(),
                    model.splice(at..at, data),
                )),
                4 => drop((wofs.write(file, offset, &data).unwrap(), model.splice(inside, data))),
                5 => drop((wofs.append(file, &data[..]).unwrap(), model.splice(size.., data))),
                6 => {
                    wofs.clear(file, offset, length as u64).unwrap();
                    model[inside].fill(0);
                }
                7 => {
                    wofs.write(file, (size + length) as u64, b"far").unwrap();
                    model.extend(std::iter::repeat_n(0, length).chain(*b"far"));
                }
                _ => {
                    model.resize((size + length).saturating_sub(most / 2), 0);
                    wofs.set_size(file, model.len() as u64).unwrap();
                }
            }
            assert!(contents(&wofs, file) == model, "seed {seed}, step {step}");
            let pieces = wofs.pieces(file).unwrap();
            let small = |piece: &Piece| piece.stored.is_some() && piece.length < SMALL_OBJECT;
            assert!(
                pieces.iter().all(|piece| piece.stored.is_none() || piece.length <= MAX_OBJECT)
            );
            assert!(!pieces.windows(2).any(|pair| pair.iter().all(small)), "{step}: {pieces:#?}");
        }
        assert_eq!(system.assert_tidy().objects_reclaimed, 0);
    }
}

#[test]
fn a_file_is_dealt_out_to_all_devices_and_an_insert_moves_none_of_it() {
    let system = Simulated::new(16 * MIB);
    let wofs = system.open();
    let file = create(&wofs, "file", &noise(1, 21 * MIB as usize));
    assert_eq!(system.0.objects(options().partition), [7, 7, 7]);

    let objects = || wofs.pieces(file).unwrap().into_iter().map(|it| it.stored.unwrap().object);
    let mut expected: Vec<_> = objects().collect();
    wofs.insert(file, 2 * MIB + 500 * KIB, &b"new"[..]).unwrap();
    expected.splice(3..3, [objects().nth(3).unwrap(), expected[2]]);
    assert_eq!(objects().collect::<Vec<_>>(), expected);

    wofs.unlink(Ino::ROOT, b"file").unwrap();
    wofs.reclaim().unwrap();
    assert_eq!(system.0.objects(options().partition), [0, 0, 0]);
}

#[test]
fn a_cut_through_thousands_of_pieces_takes_few_commands_and_frees_them_all() {
    let (system, client) = (Simulated::new(16 * MIB), Client::new());
    let wofs = system.open_as(&client);
    let (file, mut model) = (create(&wofs, "sparse", &[]), vec![0; 4399]);
    for at in (0..4400).step_by(2) {
        model[at] = at as u8 | 1;
        wofs.write(file, at as u64, &model[at..=at]).unwrap();
    }
    assert_eq!((wofs.pieces(file).unwrap().len(), contents(&wofs, file)), (4399, model.clone()));

    let before = client.commands();
    wofs.cut(file, 101, 4200).unwrap();
    assert!(client.commands() - before < 40, "{}", client.commands() - before);
    model.drain(101..4301);
    assert_eq!(contents(&wofs, file), model);
    assert_eq!(system.assert_tidy().objects_reclaimed, 0);
}

#[test]
fn a_change_that_is_refused_or_whose_reader_fails_leaves_nothing() {
    struct Broken;
    impl Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::ErrorKind::ConnectionReset.into())
        }
    }
    let system = Simulated::new(16 * MIB);
    let wofs = system.open();
    let file = create(&wofs, "file", b"hello");
    refused!(wofs.insert(file, 2, io::repeat(1).take(20 * MIB).chain(Broken)), Reader);
    refused!(wofs.insert(file, 2, io::repeat(1)), Full);
    refused!(wofs.insert(file, 6, &b"x"[..]), Invalid);
    refused!(wofs.cut(file, 6, 1), Invalid);
    refused!(wofs.write(file, u64::MAX, b"x"), TooLarge);
    refused!(wofs.write(file, MAX_SIZE, b"x"), TooLarge);
    refused!(wofs.insert_zeros(file, 0, MAX_SIZE), TooLarge);
    refused!(wofs.write(Ino::ROOT, 0, b"x"), IsADirectory);
    assert_eq!(contents(&wofs, file), b"hello");

    wofs.insert_zeros(file, 2, MAX_SIZE - 5).unwrap();
    let mut end = [1; 8];
    assert_eq!(wofs.read(file, MAX_SIZE - 4, &mut end).unwrap(), 4);
    assert_eq!((&end[..4], wofs.read(file, u64::MAX, &mut [0]).unwrap()), (&b"\0llo"[..], 0));
    assert_eq!(system.assert_tidy().objects_reclaimed, 0);
}

#[test]
fn a_write_of_more_than_8_gib_is_refused_before_any_command() {
    let (system, client) = (Simulated::new(4 * MIB), Client::new());
    let wofs = system.open_as(&client);
    let (file, length) = (create(&wofs, "file", &[]), MAX_CHANGE as usize + 1);
    #[allow(unsafe_code)]
    // SAFETY: the mapping is never removed. Unlike a vector, a read-only one claims no memory.
    let zeros = unsafe {
        let start = mmap_anonymous(ptr::null_mut(), length, ProtFlags::READ, MapFlags::PRIVATE);
        slice::from_raw_parts(start.unwrap().cast::<u8>(), length)
    };
    let before = client.commands();
    refused!(wofs.write(file, 0, zeros), TooLarge);
    assert_eq!(client.commands(), before);
}

#[test]
fn too_many_devices_are_refused_before_any_is_wiped() {
    let system = Simulated::new(4 * MIB);
    let file = create(&system.open(), "file", b"kept");
    let devices = (0..).flat_map(|_| system.devices(&Client::new())).take(1025).collect();
    let error = Wofs::force_make(devices, &options()).unwrap_err();
    assert_eq!(error.to_string(), "a file system has at most 1024 devices");
    assert_eq!(contents(&system.open(), file), b"kept");
}

#[test]
fn a_file_system_of_a_later_format_asks_for_a_newer_release() {
    let system = Simulated::new(4 * MIB);
    let mut osd = system.0.connect(1, &Client::new()).unwrap();
    let labelled = transact(&mut osd, options().partition, |transaction| {
        transaction.put(Fork { object: 0, fork: 1 }.key(0), &"wofs 2");
        Ok::<_, osd_models::Error>(())
    });
    labelled.unwrap();
    let error = Wofs::open(system.devices(&Client::new()), options()).err().unwrap();
    let expected = "the file system has format version 2, which needs a newer release";
    assert_eq!(error.to_string(), expected);
}

#[test]
fn a_file_system_that_is_full_of_data_and_of_names_can_be_emptied_and_filled_again() {
    let system = Simulated::new(8 * MIB);
    let wofs = system.open();
    let mut sizes = Vec::new();
    for _ in 0..2 {
        let file = create(&wofs, "file", &[]);
        while wofs.append(file, io::repeat(1).take(300 * KIB)).is_ok() {}
        refused!(wofs.append(file, io::repeat(1).take(300 * KIB)), Full);
        sizes.push(wofs.stat(file).unwrap().size);
        let mut link = NewInode::new(Kind::Symlink, 0o777);
        link.target = &[b'x'; 2000];
        let add = |number: u32| wofs.create(Ino::ROOT, number.to_string().as_bytes(), link).err();
        assert!(matches!((0..).find_map(add), Some(Error::Full)));

        wofs.set_size(file, MIB + 1).unwrap();
        for entry in wofs.list(Ino::ROOT).unwrap() {
            wofs.unlink(Ino::ROOT, &entry.name).unwrap();
        }
    }
    assert!(sizes.iter().all(|size| *size > wofs.usage().unwrap().total * 3 / 4), "{sizes:?}");
}

#[test]
fn lost_data_is_an_error_that_names_the_device_and_stops_a_check_from_removing() {
    let system = Simulated::new(8 * MIB);
    let wofs = system.open();
    let (file, other) =
        (create(&wofs, "file", &noise(1, 2 << 20)), create(&wofs, "other", b"fine"));
    let Location { device, object, .. } = wofs.pieces(file).unwrap()[1].stored.unwrap();
    system.0.connect(device, &Client::new()).unwrap().remove(object).unwrap();

    let complaint = format!("osd{device} lacks bytes of object {:#x}", object.object);
    let error = wofs.read(file, 0, &mut vec![0; 2 << 20]).unwrap_err();
    assert!(error.to_string().ends_with(&complaint), "{error}");
    assert_eq!(wofs.check().unwrap().damage, [format!("{file}: {complaint}")]);
    assert_eq!(contents(&wofs, other), b"fine");
    wofs.unlink(Ino::ROOT, b"file").unwrap();
    system.assert_tidy();
}

#[test]
fn scrambled_metadata_causes_no_panic_and_no_hang() {
    let (partition, mut noticed) = (options().partition, 0);
    for seed in 0..120 {
        let (system, mut rng) = (Simulated::new(4 * MIB), fastrand::Rng::with_seed(seed));
        let wofs = system.open();
        let file = create(&wofs, "file", &[]);
        (0..34).for_each(|index| wofs.write(file, index * 9, b"data").unwrap());
        wofs.cut(file, 3, 2).unwrap();

        // Inodes, times, maps, nodes, slots or garbage.
        let mut osd = system.0.connect(0, &Client::new()).unwrap();
        let object = rng.choice([1, 2, 3, 3, 4, 5, 8]).unwrap();
        let table = Records { object, fork: 1, first: 0, last: u64::MAX };
        let runs = osd.read_records(partition, table, Condition::None).unwrap().runs;
        let first = rng.choice(runs).unwrap().first;
        let record = Records { first, last: first, ..table };
        let mut bytes = osd.read_records(partition, record, Condition::None).unwrap().data;
        let at = rng.usize(..bytes.len());
        let huge = [0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 1];
        bytes.splice(at..=at, if rng.bool() { vec![rng.u8(..)] } else { huge.into() });
        osd.write_records(partition, record, Versioning::Auto, &bytes).unwrap();

        let results = [
            wofs.check().map(|report| report.damage.is_empty()),
            wofs.read(file, 0, &mut [0; 400]).map(|_| true),
            wofs.insert(file, rng.u64(..300), &b"new"[..]).map(|()| true),
            wofs.unlink(Ino::ROOT, b"file").and_then(|()| wofs.reclaim()).map(|()| true),
        ];
        noticed += u32::from(!results.iter().all(|result| matches!(result, Ok(true))));
    }
    assert!(noticed > 40, "{noticed}");
}
