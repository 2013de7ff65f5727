//! What is held in memory has a limit, and passing it is refused in time and in plain words.

use serde_json::json;

use crate::local_functions::workshop;
use crate::shell::*;

#[test]
fn endless_input_is_refused() {
    let shell = workshop();
    shell.ok("format --size 8M");
    shell.ok("put $O /dev/null");
    shell.save("batch", "write 1/1/1/0 -");
    let (text, module) = ("has more than 65536 bytes", "has more than 262528 bytes");
    for (line, message) in [
        ("ls --keys -", text),
        ("ls --credential -", text),
        ("credential -", text),
        ("fn trust -", text),
        ("fn distrust -", text),
        ("fn sign upper.wasm --key -", text),
        ("fn show upper.osdfn --signer -", text),
        ("fn bind $O upper --parameters-file -", text),
        ("fn try upper.wasm batch --parameters-file -", text),
        ("fn sign - --name up --key vendor", module),
        ("fn show -", module),
        ("fn load -", module),
        ("fn try - batch", module),
        ("attr set $O username file:-", "longer than a value's 65534 bytes"),
        ("query $P --min username file:-", "longer than a value's 65534 bytes"),
        ("get $O --ranges-file -", "larger than 32 MiB"),
        ("record batch -", "larger than 32 MiB"),
        ("record batch batch", "does not fit one batch"),
        ("record write 1/1/1/0 -", "the limit is 8388608 bytes"),
        ("record write 1/1/1/0 - --if none --version 1 --count 2", "the limit is 268435456 bytes"),
        ("write $O - --stride 2 --segment 1", "the limit is 268435456 bytes"),
        ("write $O - --ranges 0:1T", "the limit is 268435456 bytes"),
        ("write $O - --ranges 0:4", "longer than the 4 bytes"),
        ("append $O - --stride 2 --segment 1", "the limit is 268435456 bytes"),
        ("append $O - --ranges 0:1T", "the limit is 268435456 bytes"),
    ] {
        shell.script(&format!("osdctl {line} </dev/zero"), 1, message);
        shell.script(&format!("yes | osdctl {line}"), 1, message);
    }
    assert_eq!(shell.ok("get $O"), "");
}

#[test]
fn a_long_line_is_not_repeated_whole() {
    let shell = Shell::new();
    shell.save("zeros", "0 ".repeat(1 << 20));
    let said = shell.script("osdctl get $O --ranges-file zeros", 1, "line 1: expected an offset");
    assert!(said.len() < 4000);
    shell.fails("record batch zeros", 1, "line 1: too many words");
}

#[test]
fn lists_are_counted_before_their_files_are_read() {
    let shell = Shell::new();
    for (start, item, end, items) in [
        ("attr set $O", "username file:missing", "", "attributes"),
        ("put $O digits", "--attr username file:missing", "", "attributes"),
        ("collection set $P/all", "username file:missing", "", "attributes"),
        ("query $P", "--min username file:missing", "", "criteria"),
        ("copy", "$O", "$P/0", "sources"),
    ] {
        let line = format!("{start} {} {end}", [item; 1025].join(" "));
        shell.fails(&line, 1, &format!("too many {items} for one command (the limit is 1024)"));
    }
    shell.save("batch", "read 1/1/1/0\n".repeat(1024) + "write 1/1/1/0 missing");
    shell.fails("record batch batch", 1, "line 1025: too many operations");
}

#[test]
fn records_of_any_size_pass_through_files() {
    let shell = Shell::empty();
    shell.ok("format --size 64M");
    let data = noise(33 << 20);
    shell.save("in", &data);
    let write = |count| format!("record write 1/1/1/0 in --if none --version 7 --count {count}");
    shell.fails(&write(2), 1, "a record of 17301504 bytes does not fit one command");
    shell.fails(&write(7), 1, "does not divide");
    assert_eq!(shell.ok(&write(33)), "wrote 33 records at version 7\n");

    shell.fails("--json record read 1/1/1/0 --count all", 1, "the limit is 33554432 bytes");
    let read = shell.json("record read 1/1/1/0 --count all -o out");
    assert_eq!(column(&read["runs"], "count"), json!([33]));
    assert!(shell.load("out") == data);
}

#[test]
fn a_benchmark_does_not_fill_the_device() {
    Shell::new().fails("bench write --span 15E", 1, "--span is more than the");
}

#[test]
fn the_longest_username_is_listed() {
    let shell = Shell::new();
    let name = "n".repeat(65_534);
    shell.save("name", &name);
    shell.ok("create $P/0 --count 2");
    shell.ok("attr set $P/0x10001 username file:name");
    shell.ok("attr set $P username file:name");
    let objects = shell.json("ls $P");
    assert_eq!(column(&objects, "logical_length"), json!([10, 0, 0]));
    assert!(objects[1]["username"] == name && shell.ok("ls").contains(&name));
}
