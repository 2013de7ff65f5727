use std::fs::File;
use std::io::Write;

use rustix::pty::{self, OpenptFlags};
use serde_json::json;

use crate::shell::*;

#[test]
fn format_overwrites_only_what_it_may() {
    let shell = Shell::empty();
    shell.fails("format", 2, "needs --size");
    shell.fails("format --size 0", 2, "cannot be zero");
    shell.fails("format --size 1K", 1, "osd.img");
    shell.fails("info", 1, "No such file");
    assert!(shell.names().is_empty());

    shell.save("osd.img", "precious");
    shell.fails("format --size 8M", 1, "--force");
    shell.fails("ls", 1, "osd.img");
    assert_eq!(shell.load("osd.img"), b"precious");
    shell.ok("format --size 8M --force");
    shell.ok("create $P");
    shell.ok("format --size 16mib");
    let info = shell.json("info");
    assert_eq!((&info["medium_size"], &info["partition_count"]), (&json!(16 << 20), &json!(0)));

    shell.save("osd.img", "");
    shell.ok("format --size 0x800000");
    assert_eq!(shell.json("ls"), json!([]));
}

#[test]
fn format_asks_a_terminal_before_it_erases_objects() {
    let shell = Shell::new();
    let typing = |answer: &str| {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let mut keyboard = File::from(pty::openpt(flags).unwrap());
        pty::unlockpt(&keyboard).unwrap();
        let terminal = pty::ioctl_tiocgptpeer(&keyboard, flags).unwrap();
        writeln!(keyboard, "{answer}").unwrap();
        (keyboard, terminal)
    };
    let answering = |answer: &str| {
        let (_keyboard, terminal) = typing(answer);
        let (status, said) = complaint(&shell.command("format").stdin(terminal).output().unwrap());
        (status, said.contains("Erase them all?"))
    };
    assert_eq!(answering(""), (Some(1), true));
    let ((_keyboard, terminal), (_, closed)) = (typing("n"), std::io::pipe().unwrap());
    let unasked = shell.command("format").stdin(terminal).stderr(closed).status().unwrap();
    assert_eq!(unasked.code(), Some(1), "only a reader of the output may go away");
    assert_eq!(shell.ok("get $O"), "0123456789");
    assert_eq!(answering("y"), (Some(0), true));
    assert_eq!(answering("n"), (Some(0), false));
    shell.ok("record write 1/2/3/4 digits");
    assert_eq!(answering("n"), (Some(1), true));
}

#[test]
fn check_names_damaged_objects() {
    let shell = Shell::new();
    shell.save("big", noise(1 << 20));
    shell.ok("put $P/0x20000 big");
    assert_eq!(shell.json("check --salvage")["clean"], true);
    shell.damage("$P/0x20000", 5000);
    shell.fails("check", 1, "0x10000/0x20000: damaged data");
    let report = serde_json::from_slice::<serde_json::Value>(&shell.run("check --json").stdout);
    assert_eq!(column(&report.unwrap()["damage"], "id"), json!(["0x10000/0x20000"]));
    assert_eq!(shell.ok("get $O"), "0123456789");
}

#[test]
fn quotas_are_set_and_enforced() {
    let shell = Shell::new();
    let quotas = shell.json("quota $P --objects 1 --capacity 1M --collections 2");
    assert_eq!(quotas["capacity_quota"], 1 << 20);
    assert_eq!(quotas["membership_quota"], 2);
    shell.fails("create $P/0", 1, "quota exceeded (the limit is 1)");
    assert_eq!(shell.json("quota $P --objects none")["object_quota"], json!(null));
    shell.ok("create $P/0");
    shell.ok("quota $O --max-length 12");
    shell.fails("append $O digits", 1, "quota exceeded");
    shell.fails("quota $O --objects 1", 2, "does not apply to a user object");
    shell.fails("quota $P --collections 0x100000000", 2, "too large for 32 bits");
}

#[test]
fn preallocation_is_kept() {
    let shell = Shell::new();
    shell.ok("prealloc --policy fixed --fixed 256K --boundaries 1M,2M --granularities 64K,128K,1M");
    let expected = json!({
        "policy": "fixed", "fixed": 256 << 10, "boundaries": [1 << 20, 2 << 20],
        "granularities": [64 << 10, 128 << 10, 1 << 20],
    });
    assert_eq!(shell.json("prealloc"), expected);
    shell.fails("prealloc --boundaries 1M", 2, "expected 2 sizes");
}

#[test]
fn flush_takes_every_kind_of_target() {
    let shell = Shell::new();
    shell.ok("collection create $P/0x20000");
    for target in ["", "$P", "$P/0x20000", "$O", "$O --attributes", "$O --offset 10"] {
        assert_eq!(shell.ok(&format!("flush {target}")), "");
    }
    shell.fails("flush $O --offset 11", 1, "beyond the end");
    shell.fails("flush $P --attributes", 2, "need a user object");
}

#[test]
fn map_shows_extents_and_holes() {
    let shell = Shell::new();
    let data = noise(1 << 20);
    shell.save("big", &data);
    shell.ok("write $P/0x20000 big --create --offset 1M");
    let holes = json!([
        { "kind": "hole", "offset": 0, "length": 1 << 20 },
        { "kind": "data", "offset": 1 << 20, "length": 1 << 20 },
    ]);
    assert_eq!(shell.json("map $P/0x20000 --holes"), holes);
    let extents = shell.json("map");
    assert_eq!(column(&extents, "bytes"), json!([10, 1 << 20]));
    let address = extents[1]["address"].as_u64().unwrap() as usize;
    assert!(shell.load("osd.img")[address..][..data.len()] == data);

    shell.ok("map --svg map.svg");
    let picture = shell.ok("map --svg");
    assert_eq!(shell.load("map.svg"), picture.as_bytes());
    assert!(picture.contains(">0x10000/0x20000: 1.00 MiB in 1 extent<"), "{picture}");
}
