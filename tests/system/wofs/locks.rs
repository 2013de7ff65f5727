//! Locks on object ranges, and their leases.

use std::io;
use std::time::Duration;

use osd_models::{Fork, transact};
use osd_tests::cluster::Client;
use osd_tests::programs::{noise, wait_until};
use wofs::Wofs;

use crate::simulated::{KIB, MIB, Simulated, contents, create, options, refused};

const AT_ONCE: Duration = Duration::ZERO;

#[test]
fn a_lock_keeps_others_off_its_objects_alone_and_stays_with_its_bytes() {
    let system = Simulated::new(16 * MIB);
    let (holder, other, mut model) = (system.open(), system.open(), noise(1, 5 << 20));
    let file = create(&holder, "file", &model);
    let lock = holder.lock(file, 2 * MIB + 10..2 * MIB + 20).unwrap();
    refused!(other.lock_within(file, 3 * MIB - 1..3 * MIB, AT_ONCE), Busy);
    refused!(other.lock_within(file, 0..u64::MAX, AT_ONCE), Busy);
    refused!(lock.read(MIB, &mut [0]), Invalid);

    let before = other.conflicts();
    other.write(file, 3 * MIB, b"after").unwrap();
    other.append(file, &b"end"[..]).unwrap();
    other.insert(file, 0, &noise(2, 900 << 10)[..]).unwrap();
    other.cut(file, 0, 300 * KIB).unwrap();
    assert_eq!(other.conflicts(), before);
    let moved = 2 * MIB + 600 * KIB;
    drop(other.lock_within(file, moved - 1..moved, AT_ONCE).unwrap());
    refused!(other.lock_within(file, moved + MIB - 1..moved + MIB, AT_ONCE), Busy);

    let mut seen = [0; 10];
    lock.read(2 * MIB + 10, &mut seen).unwrap();
    assert_eq!(seen, model[(2 << 20) + 10..][..10]);
    lock.replace(2 * MIB + 10..2 * MIB + 20, &b"held"[..]).unwrap();
    model[3 << 20..][..5].copy_from_slice(b"after");
    model.splice((2 << 20) + 10..(2 << 20) + 20, *b"held");
    assert!(contents(&other, file) == [&noise(2, 900 << 10)[300 << 10..], &model, b"end"].concat());
}

#[test]
fn a_waiter_takes_its_offset_as_it_is_when_its_turn_comes() {
    let system = Simulated::new(8 * MIB);
    let (holder, waiter) = (system.open(), system.open());
    let file = create(&holder, "file", b"0123456789");
    let lock = holder.lock(file, 0..10).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| waiter.insert(file, 8, &b"+"[..]).unwrap());
        wait_until("it waits", || waiter.conflicts() > 0);
        lock.replace(0..1, &b"abcde"[..]).unwrap();
    });
    assert_eq!(contents(&holder, file), b"abcde123+456789");
}

#[test]
fn a_renewed_lease_holds_and_one_that_ran_out_is_fenced() {
    let system = Simulated::new(8 * MIB);
    let (holder, other) = (system.open(), system.open());
    let file = create(&holder, "file", b"old");
    let lock = holder.lock(file, 0..3).unwrap();
    for _ in 0..3 {
        system.0.advance(options().lease.as_millis() as u64 - 1);
        refused!(other.lock_within(file, 0..3, AT_ONCE), Busy);
        holder.renew().unwrap();
    }
    system.expire_leases();
    other.write(file, 0, b"new").unwrap();
    refused!(lock.replace(0..3, &b"late"[..]), LeaseLost);
    assert_eq!(contents(&holder, file), b"new");
    holder.append(file, &b"er"[..]).unwrap();
    assert_eq!(system.assert_tidy().objects_reclaimed, 0);
}

#[test]
fn a_lease_lasts_at_least_100_ms() {
    let system = Simulated::new(4 * MIB);
    let open = |milliseconds| {
        let mut options = options();
        options.lease = Duration::from_millis(milliseconds);
        Wofs::open(system.devices(&Client::new()), options)
    };
    open(100).unwrap();
    refused!(open(99), Invalid);
}

#[test]
fn the_background_renews_the_lease_and_frees_garbage() {
    let (system, client, mut lively) = (Simulated::new(8 * MIB), Client::new(), options());
    (lively.background, lively.lease) = (true, Duration::from_millis(100));
    let (holder, other) = (Wofs::open(system.devices(&client), lively).unwrap(), system.open());
    let file = create(&holder, "file", b"old");
    holder.set_size(file, 0).unwrap();
    wait_until("it is freed", || system.0.objects(options().partition) == [0, 0, 0]);

    let _lock = holder.lock(file, 0..0).unwrap();
    let mut osd = system.0.connect(0, &client).unwrap();
    let mut lease_end = || {
        let sessions = Fork { object: 6, fork: 1 };
        transact(&mut osd, options().partition, |it| it.list::<u64>(sessions, 0, 1)).unwrap()[0].1
    };
    let before = lease_end();
    system.expire_leases();
    wait_until("it has renewed", || lease_end() > before);
    refused!(other.lock_within(file, 0..0, AT_ONCE), Busy);
}

#[test]
fn a_lock_that_4096_inserts_have_passed_is_lost() {
    let system = Simulated::new(8 * MIB);
    let (holder, other) = (system.open(), system.open());
    let file = create(&holder, "file", &[]);
    holder.write(file, 100, b"held").unwrap();
    let lock = holder.lock(file, 100..104).unwrap();
    (0..4096).for_each(|_| other.insert_zeros(file, 0, 1).unwrap());
    let mut seen = [0; 4];
    assert_eq!((lock.read(100, &mut seen).unwrap(), &seen), (4, b"held"));
    other.insert_zeros(file, 0, 1).unwrap();
    refused!(lock.replace(100..104, io::empty()), LeaseLost);
}
