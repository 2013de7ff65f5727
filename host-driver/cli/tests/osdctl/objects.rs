use serde_json::json;

use crate::shell::*;

#[test]
fn objects_are_created_listed_copied_and_removed() {
    let shell = Shell::new();
    assert_eq!(shell.ok("create 131072"), "0x20000\n");
    assert_eq!(shell.ok("create $P/0 --count 2"), "0x10000/0x10001\n0x10000/0x10002\n");
    assert_eq!(shell.ok("copy $O $O $P/0x10005"), "0x10000/0x10005\n");
    assert_eq!(column(&shell.json("ls"), "object_count"), json!([4, 0]));
    assert_eq!(column(&shell.json("ls $P"), "logical_length"), json!([10, 0, 0, 20]));
    let listing = shell.ok("ls $P");
    let last: Vec<_> = listing.lines().last().unwrap().split_whitespace().take(2).collect();
    assert_eq!(last, ["0x10000/0x10005", "20"]);

    shell.ok("rm $P/0x10001 $P/0x10002 0x20000");
    shell.fails("rm $P/0x10001", 1, "0x10000/0x10001: no such object");
    shell.fails("rm $P", 1, "not empty");
    shell.fails("rm -r $P/", 2, "expected PARTITION/OBJECT");
    shell.fails("rm -r $P/0", 1, "");
    assert_eq!(column(&shell.json("ls $P"), "object"), json!([0x10000, 0x10005]));
    shell.ok("rm -r $P");
    assert_eq!(shell.ok("ls"), "");
}

#[test]
fn edits_give_the_right_bytes() {
    let shell = Shell::new();
    shell.save("xy", "xy");
    for (line, expected) in [
        ("insert $O 3 xy", "012xy3456789"),
        ("cut $O 1 3", "0y3456789"),
        ("append $O xy", "0y3456789xy"),
        ("write $O xy --offset 0x2", "0yxy56789xy"),
        ("clear $O 4 2", "0yxy\x00\x00789xy"),
        ("cut $O 7 1T", "0yxy\x00\x007"),
        ("truncate $O 3", "0yx"),
        ("write $O xy --ranges 4:1,0:1", "yyx\0x"),
        ("write $O digits --offset 1 --stride 5 --segment 4", "y0123\x004567\089"),
        ("append $O xy --stride 2 --segment 1", "y0123\x004567\089x\0y"),
    ] {
        assert_eq!(shell.ok(line), "");
        assert_eq!(shell.ok("get $O"), expected, "{line}");
    }
}

#[test]
fn parts_of_an_object_are_read() {
    let shell = Shell::new();
    for (options, expected) in [
        ("--offset 3 --length 4", "3456"),
        ("--offset 8 --length 1G", "89"),
        ("--offset 10", ""),
        ("--length 0", ""),
        ("--ranges 7:2,0:3", "78012"),
        ("--ranges 7:2,0:3 --offset 1 --form continuation --length 4", "8912"),
        ("--ranges 8:1T,0:1", "89"),
        ("--stride 4 --segment 3", "01245689"),
        ("--stride 0 --segment 2 --length 5 --form list", "01010"),
    ] {
        assert_eq!(shell.ok(&format!("read $O {options}")), expected, "{options}");
    }
}

#[test]
fn more_segments_than_a_command_holds_are_written_and_read() {
    let shell = Shell::new();
    let data = noise(300_000);
    shell.save("data", &data);
    shell.ok("write $P/0x20000 data --create --stride 2 --segment 1");
    assert!(shell.bytes("get $P/0x20000").iter().step_by(2).eq(&data));
    assert!(shell.bytes("get $P/0x20000 --stride 2 --segment 1") == data);
}

#[test]
fn bad_requests_are_named_and_change_nothing() {
    let shell = Shell::new();
    for (line, status, message) in [
        ("get $O --offset 11", 1, "beyond the end"),
        ("get $P/0", 1, "type of object"),
        ("insert $O 11 digits", 1, "beyond the end"),
        ("write $O digits --offset 0xfffffffffffffffa", 1, "overflows"),
        ("write $O digits --stride 0x8000000000000000 --segment 1", 1, "overflows"),
        ("write $O digits --ranges 0:4", 1, "longer than the 4 bytes"),
        ("write $O digits --ranges 0:11", 1, "the data has 10"),
        ("write $O digits --ranges 0:4,9:6 --form strided", 1, "one stride"),
        ("write $O digits --ranges 0:10,3:0", 2, "length zero"),
        ("write $O digits --stride 4 --segment 0", 2, "cannot be zero"),
        ("write $O - --ranges-file -", 2, "standard input"),
        ("get $O --stride 0 --segment 1", 2, "needs --length"),
        ("put 1/2 digits", 1, "reserved"),
        ("put $P digits", 2, "expected PARTITION/OBJECT"),
        ("cut $O 1 1.5K", 2, "whole number"),
        ("truncate $O 99999999999999999999", 2, "too large"),
    ] {
        shell.fails(line, status, message);
    }
    assert_eq!(shell.ok("get $O"), "0123456789");
    let error = shell.run("--json stat $P/0x77777").stderr;
    assert_eq!(
        serde_json::from_slice::<serde_json::Value>(&error).unwrap()["cause"],
        "NoSuchObject"
    );
}

#[test]
fn a_list_of_ranges_is_read_however_it_was_saved() {
    let shell = Shell::new();
    let utf16: Vec<_> = "\u{feff}7\t2\r\n0\t3".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for text in [
        &b"7 2\n0 3\n"[..],
        b"\xef\xbb\xbf7:2\r\n\r\n# comment\r\n0x0:3 # too",
        b"\"7\",\"2\"\r0;3;\r,,",
        &utf16,
    ] {
        shell.save("list", text);
        assert_eq!(shell.ok("get $O --ranges-file list"), "78012");
    }
    for (text, message) in [
        (&b"offset,length\r\n7,2"[..], "list, line 1: \"offset\""),
        (b"7 2\r\n\r\n1,024 3", "list, line 3: expected an offset and a length"),
        (b"7,2\n#REF!,3", "list, line 2: expected an offset and a length"),
        (b"# no ranges\n", "list lists nothing"),
        (b"7 2\n0\xa03", "list, line 2: this is not UTF-8"),
    ] {
        shell.save("list", text);
        shell.fails("get $O --ranges-file list", 1, message);
    }
}
