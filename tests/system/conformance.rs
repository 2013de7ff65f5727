//! The same program, with the same arguments, on every medium and over every transport.

use std::path::Path;
use std::process::Command;

use osd_initiator::{ObjectId, Options, Osd};
use osd_tests::board::Board;
use osd_tests::programs::{Daemon, program, refuse, succeed};
use tempfile::tempdir;

const ARGUMENT: &str = "--set-master-key";

fn passes(command: &mut Command) {
    let report = succeed(command);
    assert!(report.ends_with("19 passed, 0 failed, 0 skipped\n"), "{report}");
}

fn conforms(device: &Path) {
    passes(program("osd-conformance").env("OSD_DEVICE", device).arg(ARGUMENT));
}

fn conforms_on(media: &str) {
    let folder = tempdir().unwrap();
    let image = folder.path().join("osd.img");
    succeed(program("osdctl").arg("-d").arg(&image).args([
        "format",
        "--size=32M",
        "--media",
        media,
    ]));
    conforms(&image);
}

#[test]
fn in_process() {
    conforms_on("block");
}

#[test]
fn on_nor() {
    conforms_on("nor");
}

#[test]
fn on_nand() {
    conforms_on("nand");
}

#[test]
fn over_the_socket() {
    let folder = tempdir().unwrap();
    let daemon = Daemon::start(folder.path(), &[]);
    conforms(&daemon.socket);
    daemon.stop();
}

fn conforms_in_a_guest(device: &str) {
    let mut guest = program("osd-vm");
    guest.arg("--copy").arg(program("osd-conformance").get_program());
    passes(guest.args(["--", "./osd-conformance", "-d", device, ARGUMENT]));
}

#[test]
fn in_a_guest() {
    conforms_in_a_guest("/dev/sg0");
}

#[test]
fn in_a_guest_through_our_own_driver() {
    conforms_in_a_guest("pci:");
}

/// The suite reaches every part of the firmware, so this is also where its size is judged.
#[test]
fn on_the_board_within_its_budget() {
    const BUDGET: [(&str, u64); 3] =
        [("code", 1408 << 10), ("static RAM", 576 << 10), ("deepest stack", 96 << 10)];
    let folder = tempdir().unwrap();
    let board = Board::start(folder.path(), &[]);
    conforms(&board.device);
    let log = board.stop();
    let (_, report) = log.split_once("bytes used: ").expect(&log);
    println!("{report}");
    for (name, most) in BUDGET {
        let used = report.split(", ").find_map(|part| part.strip_prefix(name)).expect(report);
        let used: u64 = used.trim().parse().unwrap();
        assert!((1..=most).contains(&used), "{name}: {used} bytes, and the budget is {most}");
    }
}

#[test]
fn data_is_not_erased_unasked_and_a_failing_device_fails() {
    let folder = tempdir().unwrap();
    let image = folder.path().join("osd.img");
    let mut osd = Osd::format_image(&image, Some(2 << 20), Options::default()).unwrap();
    osd.put(ObjectId::new(0x10000, 0x10000), &b"precious"[..], None).unwrap();
    osd.close().unwrap();
    let mut suite = program("osd-conformance");
    refuse(suite.arg("-d").arg(&image), "holds data");

    let output = suite.arg("--erase").output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(
        report.contains("FAILED  data::transfers_beyond_one_command: 0x10000/0x10000: device full"),
        "{report}"
    );
    assert_eq!(output.status.code(), Some(1));
}
