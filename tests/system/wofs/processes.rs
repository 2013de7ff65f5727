//! The program and the daemons as processes that are misused and killed.

use std::fs;
use std::io::Write;
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use osd_initiator::{Listing, Osd};
use osd_tests::programs::{Daemon, Running, noise, refuse, succeed, wait_until};
use wofs::{Device, Options, Wofs};

use crate::races::{BLOCK, block, tags};
use crate::simulated::{contents, create};
use crate::stage::{SOCKETS, Stage};

fn open(stage: &Stage) -> Arc<Wofs> {
    let mut options = Options::default();
    options.lease = Duration::from_secs(1);
    Wofs::open(SOCKETS.map(|socket| Device::at(stage.path(socket))).into(), options).unwrap()
}

#[test]
fn a_missing_swapped_or_foreign_device_is_named_at_mount() {
    let (stage, [a, b, c]) = (Stage::new(), SOCKETS);
    for image in ["blank.img", "other.img"] {
        Osd::format_image(stage.path(image), Some(8 << 20), Default::default()).unwrap();
    }
    succeed(stage.wofs("mkfs").arg("other.img"));
    for (devices, reason) in [
        (&[a, c][..], "device 2 (b/osd.sock at mkfs) is missing"),
        (&[b, c], "device 1 (a/osd.sock at mkfs) is missing"),
        (&[a, b, "gone.sock"], "gone.sock: cannot open"),
        (&[a, c, b], "c/osd.sock is swapped: it belongs in place 3; b/osd.sock is swapped"),
        (&[a, b, b], "device 3 (c/osd.sock at mkfs) is missing"),
        (&[a, b, "blank.img"], "blank.img is foreign: it holds no Wofs"),
        (&["other.img", b, c], "other.img is foreign: it holds another Wofs"),
        (&[a, b, c, "other.img"], "other.img is foreign"),
    ] {
        refuse(stage.wofs("mount").args(devices).arg("absent"), reason);
    }

    let file = create(&open(&stage), "kept", b"data");
    refuse(
        stage.wofs("mkfs").args(["blank.img", b]),
        "b/osd.sock has partition 0x776f6673 already",
    );
    refuse(stage.wofs("mkfs").args(["--partition", "0x20000", a, b, a]), "listed twice");
    succeed(stage.wofs("mkfs").arg("blank.img"));
    succeed(stage.wofs("mkfs").args(["--partition", "0x20000", a, b]));
    assert_eq!(contents(&open(&stage), file), b"data");
    assert!(succeed(stage.wofs("map").args(SOCKETS).arg("kept")).contains("+0 on "));
    succeed(stage.wofs("mkfs").arg("--force").args(SOCKETS));
    refuse(stage.wofs("map").args(SOCKETS).arg("kept"), "no such file");
}

#[test]
fn an_insert_that_is_killed_halfway_is_undone_and_a_check_reclaims_its_objects() {
    let stage = Stage::new();
    let file = create(&open(&stage), "file", b"hello world");
    let mut insert = stage.wofs("insert");
    insert
        .args(SOCKETS.iter().flat_map(|socket| ["-d", socket]))
        .args(["--lease", "1s", "file", "5", "-"]);
    let mut victim = Running::start(insert.stdin(Stdio::piped()));
    // More than it gathers in memory, so the first 16 objects are stored once this is taken.
    victim.0.stdin.as_mut().unwrap().write_all(&noise(1, 20 << 20)).unwrap();
    drop(victim);

    let wofs = open(&stage);
    assert_eq!(contents(&wofs, file), b"hello world");
    // This waits for the dead client's lock, and so for the end of its lease.
    let reports = [wofs.check().unwrap(), wofs.check().unwrap()];
    assert_eq!(reports.iter().map(|report| report.objects_reclaimed).sum::<u64>(), 16);
    let objects = stage.daemons.iter().map(|daemon| {
        let listing = Listing::Objects(Options::default().partition);
        Osd::open(&daemon.socket).unwrap().list(listing).count()
    });
    assert_eq!(objects.sum::<usize>(), 1);
}

#[test]
fn clients_carry_on_through_killed_daemons_and_lose_no_insert() {
    let mut stage = Stage::new();
    let clients = [open(&stage), open(&stage)];
    let file = create(&clients[0], "file", &(0..20).flat_map(block).collect::<Vec<_>>());
    let (done, kills_left) = (AtomicUsize::new(0), AtomicUsize::new(6));
    let acknowledged = std::thread::scope(|scope| {
        let writers = [0, 1].map(|index| {
            let (wofs, done, kills_left) = (&clients[index], &done, &kills_left);
            scope.spawn(move || {
                let (mut rng, mut acknowledged) =
                    (fastrand::Rng::with_seed(index as u64), Vec::new());
                while kills_left.load(Ordering::SeqCst) > 0 && acknowledged.len() < 400 {
                    let (tag, at) = (rng.u64(..), rng.u64(..20) * BLOCK as u64);
                    if wofs.insert(file, at, &block(tag)[..]).is_ok() {
                        acknowledged.push(tag);
                        done.fetch_add(1, Ordering::SeqCst);
                    }
                }
                // With no writer left, nobody must wait for more.
                done.fetch_add(1 << 20, Ordering::SeqCst);
                acknowledged
            })
        });
        for position in [0, 1, 2, 0, 2, 0] {
            let before = done.load(Ordering::SeqCst);
            wait_until("more inserts are done", || {
                done.load(Ordering::SeqCst) > before.min(1 << 19) + 4
            });
            let folder = stage.daemons.remove(position).image.parent().unwrap().to_owned();
            stage.daemons.insert(position, Daemon::start(&folder, &[]));
            kills_left.fetch_sub(1, Ordering::SeqCst);
        }
        writers.map(|writer| writer.join().unwrap()).concat()
    });
    drop(clients);

    let wofs = open(&stage);
    let found = tags(&contents(&wofs, file));
    assert!(acknowledged.len() >= 30 && acknowledged.iter().all(|tag| found.contains(tag)));
    assert!(found.iter().copied().filter(|tag| *tag < 20).eq(0..20));
    assert_eq!(wofs.check().unwrap().damage, [""; 0]);
    fs::remove_file(&stage.daemons[1].socket).unwrap();
    refuse(stage.wofs("check").args(SOCKETS), "b/osd.sock");
}
