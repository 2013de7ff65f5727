use serde_json::json;

use crate::shell::*;

#[test]
fn values_are_typed_and_shown_in_their_own_format() {
    let shell = Shell::new();
    shell.ok("attr set $O username Zoë max-length 2k 0x10000:1 hex:00ff 0x10000:2 file:digits");
    assert_eq!(shell.ok("attr get $O username"), "Zoë\n");
    assert_eq!(shell.ok("attr get $O max-length"), "2048 (2.00 KiB)\n");
    assert_eq!(shell.ok("attr get $O 65536:1"), "hex:00ff\n");
    assert_eq!(shell.bytes("attr get $O 65536:1 --raw"), [0, 0xff]);
    assert_eq!(shell.ok("attr page $O 2"), "00000002000000080000000000000800\n");
    assert_eq!(column(&shell.json("attr list $O 0x10000"), "value"), json!([null, "0123456789"]));
    let length = shell.json("attr get $O 1:0x82");
    assert_eq!((&length["title"], &length["value"]), (&json!("logical length"), &json!(10)));
    assert!(shell.ok("attr list /").contains("RUST-OSD Device"));

    shell.ok("attr unset $O username");
    shell.fails("attr get $O username", 1, "username is not defined");
    shell.fails("attr get $P logical-length", 2, "a partition has no attribute");
    shell.fails("attr set $O username", 2, "expected a value");
    shell.fails("attr set $O 0x10000:1 hex:abc", 2, "pairs of hex digits");
    shell.fails("attr set $O username x object-id 5", 1, "cannot be set");
    assert_eq!(shell.json("stat $O")["username"], json!(null));
}

#[test]
fn text_from_the_device_stays_text() {
    let shell = Shell::new();
    let name = "\x1b]0;title\x07\n\u{9b}2J\u{202e}<b>\"";
    let value = format!("hex:{}", hex::encode(name));
    shell.ok(&format!("put $O digits --attr username {value} --attr 0x10000:1 {value}"));
    shell.ok(&format!("attr set / name {value}"));
    for line in ["ls $P", "stat $O", "attr list $O", "info", "collection get $P/all username"] {
        for output in [shell.ok(line), shell.ok(&format!("{line} --json"))] {
            assert!(output.contains("title"), "{line}");
            assert!(output.chars().all(|c| matches!(c, ' '..='~' | '\n' | '\t')), "{output:?}");
        }
    }
    assert_eq!(shell.ok("ls $P").lines().count(), 2);
    assert_eq!(shell.json("ls $P")[0]["username"], name);
}

#[test]
fn reads_leave_access_times_alone_unless_asked() {
    let shell = Shell::new();
    shell.ok("get $O");
    assert_eq!(shell.ok("attr get $O data-accessed"), "never\n");
    shell.ok("get $O --timestamps always");
    assert_ne!(shell.json("stat $O")["data_accessed"], 0);
}

#[test]
fn collections_group_query_and_change_their_members() {
    let shell = Shell::new();
    shell.ok("create $P/0 --count 2");
    shell.ok("collection create $P/0x20000");
    shell.ok("collection join $P/0x20000 $O");
    shell.ok("collection join $P/0x20000 0x10002");
    shell.ok("collection set $P/0x20000 username both");
    let members = shell.json("collection members $P/0x20000");
    assert_eq!(column(&members, "object"), json!([0x10000, 0x10002]));
    assert_eq!(shell.json("stat $O")["collections"], json!([0x20000]));
    let values = "0x10000/0x10000\tusername=both\n0x10000/0x10002\tusername=both\n";
    assert_eq!(shell.ok("collection get $P/0x20000 username"), values);

    let found = |query: &str| column(&shell.json(&format!("query {query}")), "object");
    assert_eq!(found("$P --equal username both --max logical-length 0"), json!([0x10002]));
    assert_eq!(found("$P/0x20000 --between logical-length 5 1K"), json!([0x10000]));
    assert_eq!(
        found("$P --any --has username --equal object-id 0x10001").as_array().unwrap().len(),
        3
    );
    shell.fails("query $P --equal username ''", 2, "cannot be empty");

    shell.ok("collection create $P/0x30000 --tracking --from all");
    assert_eq!(column(&shell.json("collection ls $P"), "member_count"), json!([2, 3]));
    shell.ok("query $P --max logical-length 0 --into 0x30000");
    shell.ok("collection purge $P/0x30000");
    assert_eq!(found("$P"), json!([0x10000]));

    shell.fails("collection rm $P/0x20000", 1, "not empty");
    shell.ok("collection leave $P/0x20000 $O");
    shell.fails("collection leave $P/0x20000 $O", 1, "is not in");
    shell.ok("collection rm $P/0x20000");
}
