//! The device under load while its guest is paused, reset and robbed of its driver, and while its
//! daemon is killed.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use osd_initiator::{Error, Io, Listing, Osd};
use osd_tests::programs::{Daemon, Running, noise, open, program, succeed, wait_until};
use osd_tests::simulation::{contents, object};
use tempfile::tempdir;

const ROUNDS: usize = 20;

/// For rounds that take seconds each under emulation. `OSD_ROUNDS=20` runs as many as of the others.
fn slow_rounds() -> usize {
    std::env::var("OSD_ROUNDS").map_or(3, |rounds| rounds.parse().unwrap())
}

/// `load` keeps commands in flight on each processor, and returns once each has made its partition.
/// `verify` stores a file and reads it back.
const HELPERS: &str = "
    verify() { osdctl put 0x10000/0x10000 file; osdctl get 0x10000/0x10000 | cmp - file; }
    load() {
        loaders=; expected=$(($(osdctl ls | wc -l) + $(nproc)))
        for cpu in $(seq 0 $(($(nproc) - 1))); do
            taskset -c $cpu osdctl bench write --fua --span 64K --seconds 999 2>>errors &
            loaders=\"$loaders $!\"
        done
        until test $(osdctl ls | wc -l) -ge $expected; do :; done
    }
    await_sg() { until osdctl info >/dev/null 2>&1; do sleep 0.05; done; }
";

fn guest(folder: &Path, options: &str, script: &str) -> std::process::Command {
    fs::write(folder.join("file"), noise(1, 1_500_000)).unwrap();
    let mut command = program("osd-vm");
    command.current_dir(folder).args(["--socket", "osd.sock", "--copy", "file"]);
    command.args(options.split_whitespace()).args(["--", "sh", "-ec", &[HELPERS, script].concat()]);
    command
}

fn is_sound(daemon: Daemon) {
    let mut osd = Osd::open(&daemon.socket).unwrap();
    assert!(contents(&mut osd, object(0)).unwrap() == noise(1, 1_500_000));
    assert!(osd.check().all(|step| step.unwrap().damage.is_empty()));
    let log = daemon.log();
    assert!(!log.contains("WARN") && !log.contains("ERROR"), "{log}");
    daemon.stop();
}

/// Has QEMU obey `command` each time that the guest says `now`, and answers when it has.
fn disturb(folder: &Path, options: &str, script: &str, commands: &[&str]) -> usize {
    let mut command = guest(folder, &format!("--qmp qmp {options}"), script);
    let mut vm = Running::start(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
    let (mut monitor, mut rounds) = (None, 0);
    for line in BufReader::new(vm.0.stdout.take().unwrap()).lines() {
        assert_eq!(line.unwrap(), "now");
        let greeting = monitor.is_none().then_some("qmp_capabilities");
        let monitor = monitor.get_or_insert_with(|| {
            BufReader::new(UnixStream::connect(folder.join("qmp")).unwrap())
        });
        for command in greeting.iter().chain(commands) {
            writeln!(monitor.get_mut(), r#"{{"execute": "{command}"}}"#).unwrap();
            let mut lines = monitor.lines().map(Result::unwrap);
            let answer = lines
                .find(|line| line.starts_with(r#"{"return"#) || line.starts_with(r#"{"error"#));
            assert_eq!(answer.as_deref(), Some(r#"{"return": {}}"#));
        }
        writeln!(vm.0.stdin.as_mut().unwrap()).ok();
        rounds += 1;
    }
    assert!(vm.wait().success());
    rounds
}

#[test]
fn pause_and_resume_with_more_queues_than_processors() {
    let folder = tempdir().unwrap();
    let daemon = Daemon::start(folder.path(), &[]);
    let script = format!(
        "verify; load
        for round in $(seq {ROUNDS}); do echo now; read -r _; osdctl flush; done
        verify; kill $loaders; test ! -s errors"
    );
    assert_eq!(disturb(folder.path(), "--cpus 2 --queues 5", &script, &["stop", "cont"]), ROUNDS);
    is_sound(daemon);
}

#[test]
fn guest_resets() {
    let folder = tempdir().unwrap();
    let daemon = Daemon::start(folder.path(), &[]);
    let rounds = slow_rounds();
    let script = format!(
        "verify
        test $OSD_BOOT -le {rounds} || exit 0
        load; kill -0 $loaders; echo now; wait"
    );
    let options = format!("--reboots {rounds}");
    assert_eq!(disturb(folder.path(), &options, &script, &["system_reset"]), rounds);
    is_sound(daemon);
}

#[test]
fn driver_reloads_with_fewer_queues_than_processors() {
    let folder = tempdir().unwrap();
    let daemon = Daemon::start(folder.path(), &[]);
    let rounds = slow_rounds();
    let script = format!(
        "driver=/sys/bus/virtio/drivers/virtio_scsi; device=$(basename $driver/virtio*)
        verify
        for round in $(seq {rounds}); do
            load; verify; kill -0 $loaders
            echo $device >$driver/unbind; wait
            until rmmod virtio_scsi; do sleep 0.05; done
            insmod /modules/*virtio_scsi.ko; await_sg
        done
        verify"
    );
    succeed(&mut guest(folder.path(), "--cpus 2 --queues 1", &script));
    is_sound(daemon);
}

#[test]
fn the_pci_driver_gives_the_device_back_however_it_ends() {
    let folder = tempdir().unwrap();
    let daemon = Daemon::start(folder.path(), &[]);
    let script = r#"
        device=$(dirname $(readlink -f /sys/bus/virtio/drivers/virtio_scsi/virtio*))
        pci=pci:${device##*/}
        huge() { awk '/HugePages_Total/ { print $2 }' /proc/meminfo; }
        start() {
            osdctl -d $pci bench read --size 256K --seconds 999 & driver=$!
            echo started; read -r _
            test ! -e /dev/sg0
        }
        returned() { await_sg; until test $(huge) = 0; do sleep 0.05; done; verify; }

        osdctl -d pci:00:1f.0 info 2>&1 | grep "virtio-scsi is at ${device##*/}"
        (export OSD_DEVICE=$pci; verify; head -c 20000000 /dev/urandom >big
            osdctl put 0x10000/0x10001 big; osdctl get 0x10000/0x10001 --length 8M | cmp -n 8388608 - big
            osdctl get 0x10000/0x10001 | cmp - big)
        returned

        for signal in TERM KILL; do
            start
            osdctl -d $pci --timeout 1 info 2>&1 | grep 'another program'
            kill -$signal $driver; returned
        done

        # With its guardian killed too, nothing resets the device, so its memory has to stay.
        start
        kill -KILL $(cat /proc/$driver/task/$driver/children) $driver; wait
        test $(huge) -gt 0 -a ! -e /dev/sg0
        osdctl -d $pci check; returned"#;
    let mut command = guest(folder.path(), "", script);
    let mut vm = Running::start(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
    let (mut host, lines) = (open(&daemon.socket), BufReader::new(vm.0.stdout.take().unwrap()));
    let mut rounds = 0;
    for _ in lines.lines().filter(|line| line.as_ref().unwrap() == "started") {
        rounds += 1;
        // Each killed benchmark leaves its partition, and the file has the first.
        let partition = || host.list(Listing::Partitions).count() > rounds;
        wait_until("the benchmark is at work", partition);
        writeln!(vm.0.stdin.as_mut().unwrap()).unwrap();
    }
    assert_eq!((vm.wait().code(), rounds), (Some(0), 3));
    is_sound(daemon);
}

#[test]
fn across_kills_of_the_daemon_no_command_is_lost_or_runs_twice() {
    let folder = tempdir().unwrap();
    let (mut next, mut acknowledged) = (0u64, BTreeSet::new());
    for round in 0..=ROUNDS {
        let mut daemon = Some(Daemon::start(folder.path(), &["--size", "64M"]));
        let mut osd = Osd::open(folder.path().join("osd.sock")).unwrap();
        if round == 0 {
            osd.put(object(0), &[][..], None).unwrap();
        }
        let stored = contents(&mut osd, object(0)).unwrap();
        let stored: Vec<_> = stored.as_chunks().0.iter().copied().map(u64::from_be_bytes).collect();
        assert!(stored.is_sorted_by(|one, next| one < next), "a command has run twice");
        assert!(acknowledged.is_subset(&stored.into_iter().collect()));

        let (mut queue, kill_at) = (osd.queue(32, 8).unwrap(), next + 100 + 37 * round as u64);
        let mut step = || {
            while queue.in_flight() < queue.depth() {
                queue.buffer()?.copy_from_slice(&next.to_be_bytes());
                queue.submit(next, Io::append(object(0), 8))?;
                next += 1;
            }
            daemon.take_if(|_| next >= kill_at);
            let completed = queue.complete()?.unwrap();
            completed.result.map(|_| acknowledged.insert(completed.tag))
        };
        let error = std::iter::repeat_with(&mut step).find_map(Result::err);
        assert!(matches!(error, Some(Error::Disconnected)), "{error:?}");
    }
    assert!(acknowledged.len() > 100 * ROUNDS / 2);
}

/// The greedy ones stop only when the other is done, so starving it would never end.
#[test]
fn greedy_clients_leave_room_for_another() {
    let folder = tempdir().unwrap();
    let daemon = Daemon::start(folder.path(), &["--size", "256M"]);
    let (mut modest, done) = (Osd::open(&daemon.socket).unwrap(), AtomicBool::new(false));
    modest.put(object(0), &[][..], None).unwrap();
    thread::scope(|scope| {
        for size in [1 << 20, 64] {
            let (mut osd, done) = (Osd::open(&daemon.socket).unwrap(), &done);
            scope.spawn(move || {
                let mut queue = osd.queue(48, size).unwrap();
                while !done.load(Ordering::Relaxed) {
                    while queue.submit(0, Io::write(object(0), 0, size)).is_ok() {}
                    queue.complete().unwrap().unwrap().result.unwrap();
                }
            });
        }
        let work = (1..=50).try_for_each(|index| {
            modest.put(object(index), &noise(index, 5000)[..], None)?;
            modest.flush()
        });
        done.store(true, Ordering::Relaxed);
        work.unwrap();
    });
    assert!(
        (1..=50).all(|index| contents(&mut modest, object(index)).unwrap() == noise(index, 5000))
    );
    daemon.stop();
}
