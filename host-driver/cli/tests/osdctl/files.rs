use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Stdio;

use crate::shell::*;

#[test]
fn files_of_any_size_come_back_identical() {
    let shell = Shell::new();
    for size in [0, 1, 4096, 1 << 20, (8 << 20) - 1, 8 << 20, (9 << 20) + 1] {
        let data = noise(size);
        shell.save("in", &data);
        assert_eq!(shell.json("put $O in")["bytes"], size);
        assert_eq!(shell.json("get $O out")["bytes"], size);
        assert!(shell.load("out") == data && shell.bytes("get $O -") == data, "{size}");
        assert_eq!(shell.json("stat $O")["logical_length"], size);
    }
}

#[test]
fn a_killed_put_leaves_the_old_data() {
    let shell = Shell::new();
    let free = shell.json("info")["free_capacity"].as_u64().unwrap();
    let mut put = shell.command("put $O -").stdin(Stdio::piped()).spawn().unwrap();
    // The pipe holds far less, so most of this has gone to the device once it is written.
    put.stdin.as_mut().unwrap().write_all(&noise(20 << 20)).unwrap();
    put.kill().unwrap();
    put.wait().unwrap();
    assert_eq!(shell.ok("get $O"), "0123456789");
    assert_eq!(shell.json("check")["clean"], true);
    shell.save("most", vec![1; free as usize / 10 * 8]);
    shell.ok("put $P/0x20000 most");
}

#[test]
fn a_put_that_does_not_fit_leaves_the_old_data() {
    let shell = Shell::new();
    shell.fails("put $O /dev/zero", 1, "device full");
    shell.fails("put $O missing", 1, "cannot open missing");
    shell.fails("put $O .", 1, "is a directory");
    assert_eq!(shell.ok("get $O"), "0123456789");
}

#[test]
fn a_failed_get_leaves_the_file_as_it_was() {
    let shell = Shell::new();
    shell.save("big", noise(10 << 20));
    shell.ok("put $P/0x20000 big");
    shell.damage("$P/0x20000", 3 << 20);
    for file in ["digits", "new"] {
        shell.fails(&format!("get $P/0x20000 {file}"), 1, "damaged data");
        shell.fails(&format!("get $P/0x30000 {file}"), 1, "no such object");
    }
    assert_eq!(shell.load("digits"), b"0123456789");
    assert_eq!(shell.names(), ["big", "digits", "osd.img"]);
    shell.fails("get $O /dev/full", 1, "cannot write /dev/full");
}

#[test]
fn get_keeps_links_and_permissions() {
    let shell = Shell::new();
    shell.save("target", "old and longer than the new");
    fs::set_permissions(shell.path("target"), Permissions::from_mode(0o606)).unwrap();
    symlink("target", shell.path("link")).unwrap();
    shell.ok("get $O link");
    assert!(shell.path("link").is_symlink());
    assert_eq!(shell.load("target"), b"0123456789");
    assert_eq!(fs::metadata(shell.path("target")).unwrap().permissions().mode() & 0o777, 0o606);
}

#[test]
fn the_image_is_never_the_file() {
    let shell = Shell::new();
    fs::hard_link(shell.path("osd.img"), shell.path("alias")).unwrap();
    for line in ["get $O osd.img", "get $O alias", "put $O ./alias", "map --svg osd.img"] {
        shell.fails(line, 1, "is the device itself");
    }
    let image = || File::options().read(true).append(true).open(shell.path("osd.img")).unwrap();
    assert_eq!(shell.command("get $O").stdout(image()).output().unwrap().status.code(), Some(1));
    assert_eq!(shell.command("put $O -").stdin(image()).output().unwrap().status.code(), Some(1));

    shell.ok("-d other.img format --size 8M");
    let _running = osd_initiator::Osd::open(shell.path("other.img")).unwrap();
    shell.fails("get $O other.img", 1, "locked by another program");
    shell.fails("-d other.img ls", 1, "in use");
    assert_eq!(shell.ok("get $O"), "0123456789");
}

#[test]
fn names_need_not_be_utf8() {
    let shell = Shell::new();
    let [image, file] = [&b"\xff image"[..], b"caf\xe9 \n"].map(OsStr::from_bytes);
    fs::rename(shell.path("osd.img"), shell.path(image)).unwrap();
    for line in ["get $O", "append $O", "get $O"] {
        assert!(shell.command(line).arg(file).env("OSD_DEVICE", image).status().unwrap().success());
    }
    assert_eq!(fs::read(shell.path(file)).unwrap(), b"01234567890123456789");
}

#[test]
fn a_closed_pipe_is_quiet() {
    let shell = Shell::new();
    shell.ok("record write 1/2/3/4 digits");
    for line in ["get $O", "ls", "info --json", "record read 1/2/3/4", "map --svg", "check"] {
        let (_, closed) = io::pipe().unwrap();
        let output = shell.command(line).stdout(closed).output().unwrap();
        assert_eq!(complaint(&output), (Some(0), String::new()), "{line}");
    }
}
