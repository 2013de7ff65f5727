//! A stock Linux guest under stock QEMU, booted by `osd-vm`.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use osd_initiator::{ObjectId, Osd};
use osd_tests::programs::{Daemon, Running, noise, program, refuse, succeed, wait_until};
use rustix::process::Signal;
use tempfile::{TempDir, tempdir};

/// `osd-vm` in `folder`, running `script` until its first failure.
fn guest(folder: impl AsRef<Path>, options: &[&str], script: &str) -> Command {
    let mut command = program("osd-vm");
    command.current_dir(folder).args(options).args(["--", "sh", "-exc", script]);
    command
}

#[test]
fn files_come_back_identical_after_a_reboot_and_from_the_host() {
    let folder = tempdir().unwrap();
    let files =
        [("0x10000/0x10000", "large", noise(1, 100 << 20)), ("0x10000/0x10001", "empty", vec![])];
    for (_, name, contents) in &files {
        fs::write(folder.path().join(name), contents).unwrap();
    }
    let options = ["--image", "osd.img", "--copy", "large", "--copy", "empty"];
    let store = "
        /usr/bin/lsscsi --generic
        sg_inq /dev/sg0
        osdctl put 0x10000/0x10000 large
        osdctl put 0x10000/0x10001 empty";
    let seen = succeed(&mut guest(&folder, &options, store));
    let listed: Vec<_> = seen.lines().filter(|line| line.starts_with('[')).collect();
    assert!(
        matches!(listed[..], [line] if line.contains(" osd ") && line.contains("/dev/sg0")),
        "{seen}"
    );
    assert!(seen.contains("Peripheral device type: object based storage"), "{seen}");

    let compare = "
        osdctl get 0x10000/0x10000 copy
        cmp copy large
        osdctl get 0x10000/0x10001 copy
        cmp copy empty";
    succeed(&mut guest(&folder, &options, compare));

    for (id, name, contents) in &files {
        succeed(program("osdctl").current_dir(&folder).args(["-d", "osd.img", "get", id, "copy"]));
        assert!(fs::read(folder.path().join("copy")).unwrap() == *contents, "{name} differs");
    }
}

#[test]
fn one_connection_lasts_through_guest_resets_and_shares_the_device_with_the_host() {
    let folder = tempdir().unwrap();
    let daemon = Daemon::start(folder.path(), &[]);
    let mut host = Osd::open(&daemon.socket).unwrap();
    let id = ObjectId::new(0x10000, 0x10000);
    host.put(id, &b"host\n"[..], None).unwrap();

    // Each boot adds a line from each processor, and so through each request queue.
    let script = r#"
        test "$(cat /sys/class/scsi_host/host0/nr_hw_queues)" = 2
        for cpu in 1 2; do
            taskset $cpu osdctl get 0x10000/0x10000 lines
            echo "$OSD_BOOT.$cpu" >>lines
            taskset $cpu osdctl put 0x10000/0x10000 lines
        done
        sg_reset --device /dev/sg0
        case $OSD_BOOT in
            1) echo leaving; reboot ;;
            2) reboot -f ;;
            3) rmmod virtio_scsi
               insmod /modules/*virtio_scsi.ko
               until test -e /dev/sg0; do sleep 0.1; done
               osdctl check >&2 ;;
        esac"#;
    let options = ["--socket", "osd.sock", "--cpus", "2", "--reboots", "2"];
    assert_eq!(succeed(&mut guest(&folder, &options, script)), "leaving\n");

    let mut lines = String::new();
    host.object(id).read_to_string(&mut lines).unwrap();
    assert_eq!(lines, "host\n1.1\n1.2\n2.1\n2.2\n3.1\n3.2\n");
    // The host, osd-vm's trial handshake, and QEMU.
    let log = daemon.log();
    assert_eq!(log.matches(" connected").count(), 3, "{log}");
    assert!(!log.contains("WARN") && !log.contains("ERROR"), "{log}");
    daemon.stop();
}

#[test]
fn records_ranges_collections_and_maps_work_from_a_guest() {
    let script = r#"
        object=0x10000/0x10000
        holds() { test "$(osdctl get $object)" = "$1"; }
        printf 'hello world' | osdctl put $object -
        printf ', wide' | osdctl insert $object 5 -
        holds 'hello, wide world'
        osdctl cut $object 0 7
        holds 'wide world'

        printf WW | osdctl write $object - --ranges 0:1,5:1 --form list
        printf +-= | osdctl write $object - --offset 1 --stride 3 --segment 1
        holds 'W+de-Wo=ld'
        test "$(osdctl get $object --ranges 5:5,0:2 --form continuation)" = Wo=ldW+

        printf aabbcc | osdctl record write 1/2/3/4 - --count 3 --if all --version 7
        printf zz | osdctl record write 1/2/3/5 - --if all --version 7 && exit 1
        printf BB | osdctl record write 1/2/3/5 - --if equal --version 7
        osdctl record reset 1/2/3/6
        test "$(osdctl record read 1/2/3/4 --count 3)" = aaBB
        test "$(osdctl record probe 1/2/3 | tail -n +2 | xargs)" = '4 1 2 7 5 1 2 8'

        osdctl collection create 0x10000/0x20000
        osdctl collection join 0x10000/0x20000 $object
        osdctl collection members 0x10000/0x20000 | grep $object
        osdctl attr set $object username text:greeting
        test "$(osdctl query 0x10000/0x20000 --equal username text:greeting)" = $object

        head -c 3000000 /dev/urandom | osdctl put 0x10000/0x10001 -
        test "$(osdctl map 0x10000/0x10001 | awk '{ sum += $4 } END { print sum }')" = 3000000
        osdctl map --svg map.svg
        grep -q '<svg' map.svg
        osdctl check"#;
    succeed(&mut guest(".", &[], script));
}

#[test]
fn names_arguments_streams_and_status_pass_byte_for_byte() {
    let folder = tempdir().unwrap();
    let odd = OsStr::from_bytes(b"-a 'b\" $c,\\\n\xff\xc3\xa9");
    let (contents, input) = (noise(1, 70_000), noise(2, 3 << 20));
    fs::write(folder.path().join(odd), &contents).unwrap();
    fs::write(folder.path().join("input"), &input).unwrap();

    let script = r#"cat; printf '<%s>' "$@" >&2; cat "./$1" >&2; sleep 1000 & exit 42"#;
    let mut command = program("osd-vm");
    command.arg("--copy").arg(folder.path().join(odd)).args(["--", "sh", "-c", script, "sh"]);
    command.arg(odd).arg("").stdin(File::open(folder.path().join("input")).unwrap());
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(42), "{}", String::from_utf8_lossy(&output.stderr));
    assert!(output.stdout == input);
    assert!(output.stderr == [b"<", odd.as_bytes(), b"><>", &contents].concat());
}

#[test]
fn a_command_that_cannot_finish_is_reported() {
    let output = program("osd-vm").args(["--", "no-such-program"]).output().unwrap();
    assert_eq!(output.status.code(), Some(127));
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot run no-such-program"));
    refuse(program("osd-vm").args(["--", "reboot"]), "--reboots 0");
    refuse(&mut guest(".", &[], "echo c >/proc/sysrq-trigger"), "Kernel panic");
}

#[test]
fn mistakes_are_named_before_an_image_is_created() {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("letter"), noise(1, 1 << 20)).unwrap();
    File::create(folder.path().join("huge")).unwrap().set_len(2 << 30).unwrap();
    let cases: [(&[&str], &str); 6] = [
        (&["--copy", "missing"], "cannot copy missing"),
        (&["--copy", "."], "not a regular file"),
        (&["--copy", "letter", "--copy", "./letter"], "the same name"),
        (&["--copy", "huge"], "1 GiB"),
        (&["--kernel", "letter"], "not a Linux kernel"),
        (&["--memory", "16M"], "at least"),
    ];
    for (options, reason) in cases {
        refuse(&mut guest(&folder, &[&["--image", "new.img"], options].concat(), ":"), reason);
        assert!(!folder.path().join("new.img").exists());
    }
    refuse(&mut guest(&folder, &["--image", "letter"], ":"), "not an OSD image");
    refuse(&mut guest(&folder, &["--socket", "missing"], ":"), "cannot attach to missing");
}

/// Boots a guest that then sleeps, and returns it with the `/proc` folders of its children.
fn sleeping_guest(folder: &TempDir, options: &[&str]) -> (Running, Vec<PathBuf>) {
    let mut command = guest(folder, options, "echo up; sleep 1000");
    command.env("TMPDIR", folder.path()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut vm = Running::start(&mut command);
    let line = BufReader::new(vm.0.stdout.as_mut().unwrap()).lines().next();
    assert_eq!(line.unwrap().unwrap(), "up");
    let parent = format!("\nPPid:\t{}\n", vm.0.id());
    let processes = fs::read_dir("/proc").unwrap().map(|entry| entry.unwrap().path());
    let is_child = |process: &PathBuf| {
        fs::read_to_string(process.join("status")).is_ok_and(|status| status.contains(&parent))
    };
    (vm, processes.filter(is_child).collect())
}

#[test]
fn no_process_or_file_outlives_osd_vm() {
    // Nobody may be there to reap an orphan, but a dead one has no program any more.
    let is_dead = |process: &PathBuf| fs::read_link(process.join("exe")).is_err();
    for signal in [Signal::TERM, Signal::KILL] {
        let folder = tempdir().unwrap();
        let (mut vm, children) = sleeping_guest(&folder, &[]);
        assert_eq!(children.len(), 2, "QEMU and the daemon");
        vm.signal(signal);
        assert_eq!(vm.wait().signal(), Some(signal.as_raw()));
        wait_until("the children are dead", || {
            let dead = children.iter().all(is_dead);
            assert!(dead || signal == Signal::KILL, "osd-vm did not wait for them");
            dead
        });
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
    }
}

#[test]
fn the_guest_ends_when_its_daemon_dies() {
    let folder = tempdir().unwrap();
    let daemon = Daemon::start(folder.path(), &[]);
    let (mut vm, _) = sleeping_guest(&folder, &["--socket", "osd.sock"]);
    drop(daemon);
    assert_eq!(vm.wait().code(), Some(1));
    let messages = std::io::read_to_string(vm.0.stderr.take().unwrap()).unwrap();
    assert!(messages.contains("the daemon hung up"), "{messages}");
}

#[test]
fn a_terminal_gets_a_shell_that_comes_back_after_a_reboot() {
    let folder = tempdir().unwrap();
    let screen = folder.path().join("screen");
    let mut terminal = Command::new("script");
    terminal.args(["--quiet", "--return", "--command", r#""$OSD_VM""#, "/dev/null"]);
    terminal.env("OSD_VM", program("osd-vm").get_program()).env("SHELL", "/bin/sh");
    terminal.stdin(Stdio::piped()).stdout(File::create(&screen).unwrap());
    let mut terminal = Running::start(&mut terminal);
    for (shells, line) in [(1, "reboot\n"), (2, "test -t 0 && exit 4$OSD_BOOT\n")] {
        wait_until("a shell prompts", || {
            let text = String::from_utf8_lossy(&fs::read(&screen).unwrap()).into_owned();
            assert!(terminal.0.try_wait().unwrap().is_none(), "{text}");
            text.split("built-in shell").nth(shells).is_some_and(|rest| rest.contains("# "))
        });
        terminal.0.stdin.as_mut().unwrap().write_all(line.as_bytes()).unwrap();
    }
    assert_eq!(terminal.wait().code(), Some(42));
}

#[test]
fn the_printed_flags_attach_a_vm_of_ones_own() {
    let folder = tempdir().unwrap();
    let socket = "it's a, socket";
    let daemon = Daemon::start(folder.path(), &["--socket-path", socket]);
    let flags = succeed(program("osd-vm").args(["--print-qemu-flags", "--socket", socket]));
    // With no kernel, the BIOS probes the device, finds nothing to boot and gives up.
    let line = format!(
        "exec qemu-system-x86_64 -accel tcg -nodefaults -display none -no-reboot -boot reboot-timeout=0 {flags}"
    );
    succeed(Command::new("sh").current_dir(&folder).args(["-c", &line]));
    let log = daemon.log();
    assert!(log.contains("client 1 connected") && !log.contains("ERROR"), "{log}");
    daemon.stop();
}
