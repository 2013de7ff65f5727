//! Every kind of change, with every kind of failure before each of its commands.

use std::sync::{Arc, mpsc};

use osd_tests::cluster::{Client, Fate};
use osd_tests::programs::noise;
use wofs::{Error, Ino, Rename, Result, Wofs};

use crate::simulated::{KIB, MIB, Simulated, contents, create, refused};

const PIECE: usize = 260 << 10;

struct Change {
    make: fn(&Wofs, Ino) -> Result<()>,
    model: fn(&mut Vec<u8>),
}

/// The insert takes objects on two devices, and the cut merges what it leaves.
const CHANGES: [Change; 4] = [
    Change {
        make: |wofs, file| wofs.insert(file, 1000, &noise(2, 1100 << 10)[..]),
        model: |bytes| drop(bytes.splice(1000..1000, noise(2, 1100 << 10))),
    },
    Change {
        make: |wofs, file| wofs.cut(file, 100 * KIB, 500 * KIB),
        model: |bytes| drop(bytes.drain(100 << 10..600 << 10)),
    },
    Change {
        make: |wofs, file| wofs.write(file, PIECE as u64, &noise(3, PIECE)),
        model: |bytes| bytes[PIECE..][..PIECE].copy_from_slice(&noise(3, PIECE)),
    },
    Change {
        make: |wofs, _| {
            let new =
                wofs.create(Ino::ROOT, b"new", wofs::NewInode::new(wofs::Kind::File, 0o644))?;
            wofs.write(new.ino, 0, b"replaced")?;
            wofs.rename((Ino::ROOT, b"new"), (Ino::ROOT, b"file"), Rename::Replace)
        },
        model: |bytes| *bytes = b"replaced".into(),
    },
];

fn original() -> Vec<u8> {
    noise(1, 3 * PIECE)
}

/// Empties the top directory, and syncs a file with a piece on each device.
fn prepare(system: &Simulated) -> Ino {
    let wofs = system.open();
    for entry in wofs.list(Ino::ROOT).unwrap() {
        wofs.unlink(Ino::ROOT, &entry.name).unwrap();
    }
    let file = create(&wofs, "file", &[]);
    original().chunks(PIECE).for_each(|piece| wofs.append(file, piece).unwrap());
    wofs.close().unwrap();
    file
}

fn current(system: &Simulated) -> Vec<u8> {
    let wofs = system.open();
    contents(&wofs, wofs.resolve(b"file").unwrap().ino)
}

/// Returns the number of objects that the checks reclaimed.
fn fail_at_every_command(fate: Fate, powerless: &'static [usize]) -> u64 {
    let (system, mut reclaimed) = (Simulated::new(6 * MIB), 0);
    let cut_power =
        move |system: &Simulated| powerless.iter().for_each(|it| system.0.cut_power(*it));
    for (index, change) in CHANGES.iter().enumerate() {
        let mut changed = original();
        (change.model)(&mut changed);
        for commands in 0.. {
            let (file, client, devices) = (prepare(&system), Client::new(), system.clone());
            let wofs = system.open_as(&client);
            client.after(commands, move || {
                // The daemons flush by themselves, each at a time of its own.
                for position in devices.0.positions().filter(|it| !powerless.contains(it)) {
                    devices.0.connect(position, &Client::new()).unwrap().flush().unwrap();
                }
                cut_power(&devices);
                fate
            });
            let made = (change.make)(&wofs, file);
            // A client that lives on may free only what has really been replaced.
            let _ = wofs.reclaim();
            let synced = made.and(wofs.sync());
            let failed = client.call_off();
            client.kill();
            if !failed {
                cut_power(&system);
            }

            let found = current(&system);
            let context = format!("change {index}, after {commands} commands: {synced:?}");
            assert!(found == changed || synced.is_err() && found == original(), "{context}");
            reclaimed += system.assert_tidy().objects_reclaimed;
            assert!(current(&system) == found, "{context}");
            if !failed {
                synced.unwrap();
                break;
            }
        }
    }
    reclaimed
}

#[test]
fn a_killed_client_leaves_each_change_done_or_undone() {
    assert!(fail_at_every_command(Fate::Killed, &[]) > 0);
}

#[test]
fn so_does_a_lost_reply() {
    fail_at_every_command(Fate::Unanswered, &[]);
}

#[test]
fn so_does_a_power_cut_of_the_first_device_under_a_living_client() {
    fail_at_every_command(Fate::Runs, &[0]);
}

#[test]
fn so_does_a_power_cut_of_the_other_devices_under_a_living_client() {
    fail_at_every_command(Fate::Runs, &[1, 2]);
}

#[test]
fn so_does_a_power_cut_of_everything() {
    fail_at_every_command(Fate::Killed, &[0, 1, 2]);
}

#[test]
fn a_client_that_stalls_past_its_lease_at_any_command_cannot_undo_its_successors_write() {
    let (system, mut fenced) = (Simulated::new(6 * MIB), 0);
    for commands in 0.. {
        let (file, client, others) = (prepare(&system), Client::new(), system.clone());
        let wofs = system.open_as(&client);
        // Each adds one to a count that it has read under the lock.
        let increment = move |wofs: &Wofs| {
            let (lock, mut count) = (wofs.lock(file, 0..1)?, [0]);
            lock.read(0, &mut count)?;
            lock.replace(0..1, &[count[0].wrapping_add(1)][..])
        };
        client.after(commands, move || {
            others.expire_leases();
            let successor = others.open();
            increment(&successor).unwrap();
            assert_eq!(successor.check().unwrap().damage, [""; 0]);
            Fate::Runs
        });
        let (late, stalled) = (increment(&wofs), client.call_off());
        assert!(matches!(late, Ok(()) | Err(Error::LeaseLost)), "{late:?}");
        fenced += u32::from(late.is_err());
        increment(&wofs).unwrap();

        let mut expected = original();
        expected[0] = expected[0].wrapping_add(1 + u8::from(stalled) + u8::from(late.is_ok()));
        assert!(current(&system) == expected, "after {commands} commands");
        system.assert_tidy();
        if !stalled {
            return assert!(fenced > 5);
        }
    }
}

#[test]
fn a_check_between_any_two_commands_of_a_living_client_takes_nothing_from_it() {
    let system = Simulated::new(6 * MIB);
    for commands in 0.. {
        let (client, checker) = (Client::new(), system.open());
        prepare(&system);
        let wofs = system.open_as(&client);
        // A check would wait for the lock on a file that has a name, but this one loses its name.
        let file = create(&wofs, "doomed", &[]);
        let (report, reports) = mpsc::channel();
        client.after(commands, move || {
            checker.unlink(Ino::ROOT, b"doomed").unwrap();
            report.send(checker.check().unwrap()).unwrap();
            Fate::Runs
        });
        let written = wofs.write(file, 0, &original());
        if !client.call_off() {
            return written.unwrap();
        }
        refused!(written, Stale);
        let report = reports.recv().unwrap();
        assert_eq!((report.clients, report.objects_reclaimed, report.damage.len()), (1, 0, 0));
        assert_eq!(system.assert_tidy().objects_reclaimed, 0);
    }
}

#[test]
fn a_reader_whose_objects_are_freed_at_any_command_gets_the_new_bytes() {
    let system = Simulated::new(6 * MIB);
    for commands in 0.. {
        let (file, client) = (prepare(&system), Client::new());
        let (reader, writer): (_, Arc<Wofs>) = (system.open_as(&client), system.open());
        client.after(commands, move || {
            writer.write(file, 100, &noise(2, 2 * PIECE)).and_then(|()| writer.reclaim()).unwrap();
            Fate::Runs
        });
        let mut bytes = vec![0; 3 * PIECE];
        reader.read(file, 0, &mut bytes).unwrap();
        let overtaken = client.call_off();
        assert!(bytes == original() || bytes == current(&system), "after {commands} commands");
        if !overtaken {
            break;
        }
    }
}
