//! Names, streams and files as people give them, in every program.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use osd_function::{Filter, Function};
use osd_initiator::{ObjectId, Options, Osd};
use osd_stock_functions::Select;
use osd_tests::programs::{Daemon, Running, noise, open, program, refuse, succeed, wait_until};
use rustix::fs::{CWD, Mode, mkfifoat};
use rustix::process::{Pid, Signal, getpgid, kill_process};
use tempfile::tempdir;

const OBJECT: ObjectId = ObjectId::new(0x10000, 0x10000);
const ODD: &str = "x\x1b]0;title\x07\nforged\u{202e}";
const ESCAPED: &str = r"x\u{1b}]0;title\u{7}\nforged\u{202e}";
const DAEMON: &str = "vhost-device-osd --socket-path osd.sock --image osd.img --size 16M";

/// Each program, with arguments that fail on the missing file that follows them.
const FAILING: [&str; 6] = [
    "osdctl credential",
    "osd-board --firmware",
    "osd-conformance --device",
    "osd-vm --copy",
    "vhost-device-osd --socket-path osd.sock --board",
    "wofs check",
];

fn command(folder: impl AsRef<Path>, line: &str) -> Command {
    let mut words = line.split(' ');
    let mut command = program(words.next().unwrap());
    command.current_dir(folder).args(words);
    command
}

fn full_disk() -> File {
    File::options().write(true).open("/dev/full").unwrap()
}

fn format_image(path: &Path) {
    Osd::format_image(path, Some(32 << 20), Options::default()).unwrap().close().unwrap();
}

#[test]
fn every_program_writes_its_manual_and_completions() {
    let folder = tempdir().unwrap();
    for (name, _) in FAILING.map(|line| line.split_once(' ').unwrap()) {
        succeed(command(&folder, name).args(["--write-help", "share"]));
        for file in [
            format!("man/man1/{name}.1"),
            format!("bash-completion/completions/{name}"),
            format!("fish/vendor_completions.d/{name}.fish"),
            format!("zsh/site-functions/_{name}"),
        ] {
            let text = fs::read_to_string(folder.path().join("share").join(&file)).unwrap();
            assert!(text.contains("version"), "{file}");
        }
        assert!(succeed(command(&folder, name).arg("--version")).starts_with(&format!("{name} ")));
    }
    assert!(folder.path().join("share/man/man1/osdctl-fn-bind.1").exists());
}

#[test]
fn a_name_stays_text_in_every_complaint() {
    let folder = tempdir().unwrap();
    for line in FAILING {
        refuse(command(&folder, line).arg(ODD), ESCAPED);
        let output = command(&folder, line).args(["missing", "--x\r\u{202e}\nforged"]).output();
        let output = output.unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(2), "{said}");
        assert!(!said.contains(['\r', '\u{202e}']) && !said.contains("\nforged"), "{said:?}");
    }
}

#[test]
fn a_name_forges_no_line_of_the_log() {
    let folder = tempdir().unwrap();
    let mut daemon = Daemon::start(folder.path(), &["--size", "16M", "--socket-path", ODD]);
    daemon.wait_for_log(&format!("listening on {ESCAPED}"));
    daemon.stop();
}

#[test]
fn no_program_panics_on_a_stream_that_fails() {
    let folder = tempdir().unwrap();
    for line in FAILING {
        let status = command(&folder, line).arg("missing").stderr(full_disk()).status().unwrap();
        assert_eq!(status.code(), Some(1), "{line}");
    }
    let flags = "osd-vm --print-qemu-flags --socket osd.sock";
    let (_, closed) = io::pipe().unwrap();
    succeed(command(&folder, flags).stdout(closed));
    format_image(&folder.path().join("osd.img"));
    for line in [flags, "osd-conformance --device osd.img"] {
        refuse(command(&folder, line).stdout(full_disk()), "cannot write to standard output");
    }
}

#[test]
fn osd_vm_refuses_what_would_go_wrong_in_silence_or_late() {
    let folder = tempdir().unwrap();
    for (options, reason) in [
        ("--trace -", "cannot go to standard output"),
        ("--trace /dev/stdout", "cannot go to standard output"),
        ("--memory 15E", "that this host has"),
        ("--copy /proc/cpuinfo", "does not tell its size"),
        ("--kernel /dev/null", "not a regular file"),
    ] {
        let line = format!("osd-vm --image osd.img {options} -- true");
        refuse(&mut command(&folder, &line), reason);
    }
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn a_trace_into_a_pipe_is_whole() {
    let folder = tempdir().unwrap();
    let mut daemon = command(&folder, DAEMON);
    daemon.args(["--trace", "-"]).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut daemon = Running::start(&mut daemon);
    let mut trace = daemon.0.stdout.take().unwrap();
    let reader = thread::spawn(move || io::copy(&mut trace, &mut io::sink()).unwrap());
    let mut log = BufReader::new(daemon.0.stderr.take().unwrap()).lines();
    assert!(log.any(|line| line.unwrap().contains("listening on")));

    open(folder.path().join("osd.sock")).put(OBJECT, &noise(1, 3 << 20)[..], None).unwrap();
    daemon.signal(Signal::TERM);
    assert!(daemon.wait().success());
    assert!(reader.join().unwrap() > 3 << 20);
}

#[test]
fn a_trace_that_nobody_could_read_is_refused() {
    let folder = tempdir().unwrap();
    mkfifoat(CWD, folder.path().join("pipe"), Mode::RUSR | Mode::WUSR).unwrap();
    refuse(command(&folder, DAEMON).args(["--trace", "pipe"]), "start the reader first");
    refuse(command(&folder, DAEMON).args(["--trace", "-", "--background"]), "standard output");
}

/// A daemon that is not our child.
struct Detached(Pid);

impl Drop for Detached {
    fn drop(&mut self) {
        let _ = kill_process(self.0, Signal::TERM);
    }
}

#[test]
fn a_daemon_in_the_background_serves_once_the_program_returns() {
    let folder = tempdir().unwrap();
    let [socket, log] = ["osd.sock", "log"].map(|name| folder.path().join(name));
    let mut start = command(&folder, DAEMON);
    start.arg("--background").stdin(Stdio::piped()).stderr(File::create(&log).unwrap());
    let id: i32 = succeed(&mut start).strip_suffix('\n').unwrap().parse().unwrap();
    let daemon = Detached(Pid::from_raw(id).unwrap());
    open(&socket).create_partition(OBJECT.partition).unwrap();
    assert_eq!(getpgid(Some(daemon.0)), Ok(daemon.0));
    assert_eq!(fs::read_link(format!("/proc/{id}/fd/0")).unwrap(), Path::new("/dev/null"));

    let second = command(&folder, DAEMON).arg("--background").output().unwrap();
    assert_eq!((second.status.code(), &second.stdout[..]), (Some(1), &b""[..]));
    let said = String::from_utf8(second.stderr).unwrap();
    assert_eq!(said, "vhost-device-osd: cannot listen on osd.sock: the socket is in use\n");

    drop(daemon);
    // Nobody may be there to reap an orphan, but a dead one has no program any more.
    wait_until("the daemon has ended", || fs::read_link(format!("/proc/{id}/exe")).is_err());
    assert!(fs::read_to_string(log).unwrap().contains("shutting down"));
}

#[test]
fn a_mount_in_the_background_fails_with_its_whole_message() {
    let folder = tempdir().unwrap();
    format_image(&folder.path().join("osd.img"));
    succeed(&mut command(&folder, "wofs mkfs osd.img"));
    let reason = format!("wofs: cannot mount on {ESCAPED}: No such file");
    refuse(command(&folder, "wofs mount --background osd.img").arg(ODD), &reason);
}

#[test]
fn the_daemon_tells_systemd_that_it_serves() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_nonblocking(true).unwrap();
    let mut daemon = command(&folder, DAEMON);
    let _daemon = Running::start(daemon.args(["--log", "warn"]).env("NOTIFY_SOCKET", path));
    let mut message = [0; 64];
    wait_until("the daemon is ready", || systemd.recv(&mut message).is_ok());
    assert!(message.starts_with(b"READY=1\n"));
    open(folder.path().join("osd.sock")).create_partition(OBJECT.partition).unwrap();
}

#[test]
fn a_trickle_does_not_hold_the_fault_socket() {
    let folder = tempdir().unwrap();
    let daemon = Daemon::start(folder.path(), &["--size", "16M", "--fault-socket", "faults"]);
    let client = UnixStream::connect(folder.path().join("faults")).unwrap();
    client.set_read_timeout(Some(Duration::from_millis(250))).unwrap();
    let (mut replies, mut reply) = (BufReader::new(&client), String::new());
    while replies.read_line(&mut reply).is_err() {
        let _ = (&client).write_all(b" ");
    }
    assert!(reply.starts_with("no fault was sent"), "{reply}");
    daemon.stop();
}

#[test]
fn typographic_quotes_and_spaces_are_refused_unless_quoted() {
    for value in ["“Oslo”", "‘Oslo’", "„Oslo“", "«Oslo»", "Oslo\u{a0}", "Oslo\u{202f}min=1"]
    {
        let reason = Select::start(format!("field=1 equals={value}").as_bytes()).err().unwrap();
        assert_eq!(reason, "parameter 2 has a typographic quote or space; use plain ones");

        let mut select = Select::start(format!("field=1 equals='{value}'").as_bytes()).unwrap();
        let mut rows = Vec::new();
        select.filter(format!("Oslo,1\n{value},2\n").as_bytes(), &mut rows).unwrap();
        select.finish(&mut rows).unwrap();
        assert_eq!(rows, format!("{value},2\n").as_bytes());
    }
    assert!(Select::start("field=1 equals=L’Aquila".as_bytes()).is_ok());
}
