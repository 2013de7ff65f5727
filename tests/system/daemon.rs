//! `vhost-device-osd` as a process: its files, its signals and its clients.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use osd_initiator::{Error, ObjectId, Options, Osd, Riders};
use osd_tests::programs::{Daemon, Running, noise, program, refuse, succeed, wait_until};
use rustix::process::Signal;
use tempfile::tempdir;

const PARTITION: u64 = 0x10000;
const CLIENT_LIMIT: usize = 64;

fn object(number: u64) -> ObjectId {
    ObjectId::new(PARTITION, 0x10000 + number)
}

fn contents(number: u64) -> Vec<u8> {
    noise(number, 1 + number as usize * 7919 % 30_000)
}

fn assert_stored(osd: &mut Osd, number: u64) {
    let mut stored = Vec::new();
    osd.object(object(number)).read_to_end(&mut stored).unwrap();
    assert!(stored == contents(number), "object {number} differs");
}

fn daemon_in(folder: &Path, socket: &str, image: &str) -> Command {
    let mut command = program("vhost-device-osd");
    command.current_dir(folder).args(["--socket-path", socket, "--image", image]);
    command
}

/// Writes objects until `signal` ends the daemon. Returns how many writes it acknowledged.
fn write_through_signal(daemon: &Daemon, signal: Signal) -> u64 {
    let mut osd = Osd::open(&daemon.socket).unwrap();
    osd.create_partition(PARTITION).unwrap();
    let written = AtomicU64::new(0);
    thread::scope(|scope| {
        scope.spawn(|| {
            wait_until("writes are under way", || written.load(Ordering::Relaxed) >= 200);
            daemon.process.signal(signal);
        });
        let error = loop {
            let number = written.load(Ordering::Relaxed);
            match osd.create_and_write(object(number), 0, &contents(number)) {
                Ok(_) => written.store(number + 1, Ordering::Relaxed),
                Err(error) => break error,
            }
        };
        assert!(matches!(error, Error::Disconnected), "{error}");
    });
    written.into_inner()
}

#[test]
fn acknowledged_writes_survive_sigkill_and_the_stale_socket_is_replaced() {
    let folder = tempdir().unwrap();
    let mut daemon = Daemon::start(folder.path(), &[]);
    let written = write_through_signal(&daemon, Signal::KILL);
    daemon.process.wait();
    assert!(daemon.socket.exists());

    let daemon = Daemon::start(folder.path(), &[]);
    let mut osd = Osd::open(&daemon.socket).unwrap();
    (0..written).for_each(|number| assert_stored(&mut osd, number));
    succeed(program("osdctl").arg("-d").arg(&daemon.socket).arg("check"));
}

#[test]
fn a_signal_ends_the_daemon_with_every_command_answered_or_not_run() {
    for signal in [Signal::TERM, Signal::INT] {
        let folder = tempdir().unwrap();
        let mut daemon = Daemon::start(folder.path(), &[]);
        let _silent_client = UnixStream::connect(&daemon.socket).unwrap();
        let written = write_through_signal(&daemon, signal);
        assert!(daemon.process.wait().success(), "{}", daemon.log());
        assert!(!daemon.socket.exists());

        let mut osd = Osd::open(&daemon.image).unwrap();
        (0..written).for_each(|number| assert_stored(&mut osd, number));
        assert!(osd.length(object(written)).is_err(), "a command ran and was not answered");
    }
}

#[test]
fn what_belongs_to_others_is_refused_and_left_as_it_was() {
    let folder = tempdir().unwrap();
    let folder = folder.path();
    let daemon = Daemon::start(folder, &[]);
    let letter = noise(1, 1 << 20);
    fs::write(folder.join("letter"), &letter).unwrap();

    refuse(&mut daemon_in(folder, "new.sock", "osd.img"), "in use");
    refuse(&mut daemon_in(folder, "new.sock", "letter"), "not an OSD image");
    refuse(&mut daemon_in(folder, "osd.sock", "new.img"), "the socket is in use");
    refuse(&mut daemon_in(folder, "letter", "new.img"), "is not a socket");
    refuse(&mut daemon_in(folder, "missing/new.sock", "new.img"), "cannot listen on missing/");
    refuse(daemon_in(folder, "new.sock", "new.img").args(["--trace", "letter"]), "not a trace");
    refuse(daemon_in(folder, "new.sock", "new.img").args(["--trace", "osd.img"]), "in use");
    for usage in [["--size", "many"], ["--media", "tape"]] {
        let output = daemon_in(folder, "new.sock", "new.img").args(usage).output().unwrap();
        assert_eq!(output.status.code(), Some(2));
    }

    assert!(fs::read(folder.join("letter")).unwrap() == letter);
    assert!(!folder.join("new.sock").exists() && !folder.join("new.img").exists());
    Osd::open(&daemon.socket).unwrap().create_partition(PARTITION).unwrap();
    daemon.stop();
}

#[test]
fn an_existing_image_keeps_its_size() {
    let folder = tempdir().unwrap();
    for size in ["64M", "128M"] {
        Daemon::start(folder.path(), &["--size", size]).stop();
        assert_eq!(fs::metadata(folder.path().join("osd.img")).unwrap().len(), 64 << 20);
    }
}

#[test]
fn clients_share_the_device_over_one_socket_and_over_several() {
    let folder = tempdir().unwrap();
    let daemon = Daemon::start(folder.path(), &["--socket-path", "second.sock"]);
    let second = folder.path().join("second.sock");
    let mut reader = Osd::open(&second).unwrap();
    reader.create_partition(PARTITION).unwrap();
    thread::scope(|scope| {
        for (client, socket) in (0..6).zip([&daemon.socket, &second].into_iter().cycle()) {
            let mut osd = Osd::open(socket).unwrap();
            scope.spawn(move || {
                for number in client * 20..(client + 1) * 20 {
                    let write =
                        |osd: &mut Osd| osd.create_and_write(object(number), 0, &contents(number));
                    osd.with(Riders::new().fua(), write).unwrap();
                }
            });
        }
    });
    (0..120).for_each(|number| assert_stored(&mut reader, number));
    daemon.stop();
    assert!(!second.exists());
}

#[test]
fn clients_are_limited_and_leave_nothing_behind() {
    let folder = tempdir().unwrap();
    let mut daemon = Daemon::start(folder.path(), &[]);
    let process = Path::new("/proc").join(daemon.process.0.id().to_string());
    let holdings = || ["fd", "task"].map(|kind| fs::read_dir(process.join(kind)).unwrap().count());
    let idle = holdings();

    let clients: Vec<_> = (0..CLIENT_LIMIT).map(|_| Osd::open(&daemon.socket).unwrap()).collect();
    assert!(Osd::open(&daemon.socket).is_err());
    daemon.wait_for_log("the limit is 64 clients");
    drop(clients);
    wait_until("the clients' threads and descriptors are gone", || holdings() == idle);

    for message in [&b""[..], b"\x01\0\0", b"GET / HTTP/1.1\r\n\r\n"] {
        UnixStream::connect(&daemon.socket).unwrap().write_all(message).unwrap();
    }
    Osd::open(&daemon.socket).unwrap().create_partition(PARTITION).unwrap();
    wait_until("the strangers' threads and descriptors are gone", || holdings() == idle);
    assert!(!fs::read_to_string(process.join("maps")).unwrap().contains("memfd:"));
    daemon.stop();
}

#[test]
fn a_client_killed_in_mid_put_leaves_the_old_data_and_no_used_space() {
    let folder = tempdir().unwrap();
    let daemon = Daemon::start(folder.path(), &[]);
    let mut osd = Osd::open(&daemon.socket).unwrap();
    osd.put(object(1), &contents(1)[..], None).unwrap();
    let mut used = || osd.capacity().unwrap().used;
    let slack = used() + (4 << 20);

    let mut put = program("osdctl");
    put.arg("-d").arg(&daemon.socket).args(["put", &object(1).to_string(), "-"]);
    let mut put = Running::start(put.stdin(Stdio::piped()));
    put.0.stdin.as_mut().unwrap().write_all(&noise(2, 40 << 20)).unwrap();
    wait_until("the new data takes space", || used() > slack);
    drop(put);
    wait_until("that space is free again", || used() < slack);
    assert_stored(&mut osd, 1);
}

#[test]
fn a_stopped_daemon_times_out_and_serves_again_when_continued() {
    let folder = tempdir().unwrap();
    let daemon = Daemon::start(folder.path(), &[]);
    daemon.process.signal(Signal::STOP);
    let status = format!("/proc/{}/status", daemon.process.0.id());
    wait_until("it has stopped", || fs::read_to_string(&status).unwrap().contains("T (stopped)"));
    let mut options = Options::default();
    options.timeout = Duration::from_millis(50);
    assert!(matches!(Osd::open_with(&daemon.socket, options), Err(Error::TimedOut(_))));

    daemon.process.signal(Signal::CONT);
    Osd::open(&daemon.socket).unwrap().create_partition(PARTITION).unwrap();
    daemon.stop();
}

#[test]
fn a_guest_whose_memory_is_not_shared_gets_an_explanation() {
    let private =
        "-object memory-backend-memfd,id=mem,size=128M,share=off -machine memory-backend=mem";
    for memory in ["", private] {
        let folder = tempdir().unwrap();
        let mut daemon = Daemon::start(folder.path(), &[]);
        let flags = format!(
            "-accel tcg -nodefaults -display none -m 128M {memory} \
             -chardev socket,id=osd,path=osd.sock -device vhost-user-scsi-pci,chardev=osd"
        );
        let mut qemu = Command::new("qemu-system-x86_64");
        qemu.current_dir(&folder).args(flags.split_whitespace()).stderr(Stdio::null());
        let _qemu = Running::start(&mut qemu);
        daemon.wait_for_log("the guest's memory is not shared");
        Osd::open(&daemon.socket).unwrap().create_partition(PARTITION).unwrap();
        daemon.stop();
    }
}
