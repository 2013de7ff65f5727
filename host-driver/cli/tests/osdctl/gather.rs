//! `gather`.

use osd_initiator::{ObjectId, Osd};
use serde_json::{Value, json};

use crate::security::secured;
use crate::shell::*;

const BLOCK: usize = 4096;
const BLOCKS: usize = 512;

/// Fills `$O` and overwrites random blocks of it. Returns its bytes.
fn scatter(shell: &Shell) -> Vec<u8> {
    let (id, mut data) = (ObjectId::new(0x10000, 0x10000), noise(BLOCKS * BLOCK));
    let mut osd = Osd::open(shell.path("osd.img")).unwrap();
    osd.put(id, &data[..], None).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        let offset = random.usize(..BLOCKS) * BLOCK;
        let block = &mut data[offset..][..BLOCK];
        random.fill(block);
        osd.write(id, offset as u64, block).unwrap();
    }
    osd.close().unwrap();
    data
}

fn extents(shell: &Shell, options: &str) -> usize {
    shell.json(&format!("map $O {options}")).as_array().unwrap().len()
}

/// The runs of `$O` with their versions, and its timestamps.
fn versions_and_times(shell: &Shell) -> (Value, String) {
    (shell.json("record probe $O/0"), shell.ok("attr page $O 3"))
}

#[test]
fn a_scattered_object_becomes_one_extent_and_keeps_its_bytes_versions_and_times() {
    let shell = Shell::new();
    let data = scatter(&shell);
    let (before, kept) = (extents(&shell, ""), versions_and_times(&shell));
    assert!(before > 100, "{before}");
    let versions = column(&kept.0, "version");
    assert!(versions.as_array().unwrap().iter().any(|version| *version != versions[0]));

    let report = shell.json("gather $O");
    assert_eq!([&report["extents_before"], &report["extents_after"]], [before, 1]);
    assert_eq!(extents(&shell, ""), 1);
    assert_eq!(shell.ok("gather $O --timestamps always"), "1 extent before, 1 after\n");
    assert_eq!(versions_and_times(&shell), kept);
    assert!(shell.bytes("get $O") == data);
    shell.ok("check");
}

#[test]
fn an_empty_and_a_tiny_object_are_gathered_already() {
    let shell = Shell::new();
    shell.ok("create $P/0x20000");
    assert_eq!(shell.ok("gather $P/0x20000"), "0 extents before, 0 after\n");
    assert_eq!(shell.ok("gather $O"), "1 extent before, 1 after\n");
    assert_eq!(shell.ok("get $O"), "0123456789");
}

#[test]
fn only_a_user_object_that_exists_is_gathered() {
    let shell = Shell::new();
    shell.ok("collection create $P/0x20000");
    shell.fails("gather $P/0x77777", 1, "0x10000/0x77777: no such object");
    shell.fails("gather $P", 2, "expected PARTITION/OBJECT");
    shell.fails("gather $P/0x20000", 1, "type of object");
    shell.fails("gather $P/0", 1, "type of object");
}

#[test]
fn a_credential_that_may_only_write_gathers_without_counting() {
    let shell = Shell::new();
    scatter(&shell);
    shell.ok("secure --keys master");
    shell.ok("grant $O writer --keys master --allow write");
    assert_eq!(
        shell.json("gather $O --credential writer"),
        json!({ "id": "0x10000/0x10000", "partition": 0x10000, "object": 0x10000 })
    );
    assert_eq!(extents(&shell, "--keys master"), 1);
    assert_eq!(shell.ok("gather $O --credential writer"), "");
}

#[test]
fn gathering_needs_write_on_the_whole_object() {
    let shell = secured();
    shell.ok("grant $O reader --keys master");
    shell.ok("grant $O part --keys master --allow write --offset 0 --length 5");
    shell.fails("gather $O --credential reader", 1, "lacks the permission WRITE");
    shell.fails("gather $O --credential part", 1, "does not cover this range");
}
