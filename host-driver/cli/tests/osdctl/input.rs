//! Streams, descriptors, empty values and odd bytes, as scripts give them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use serde_json::{Value, json};

use crate::local_functions::workshop;
use crate::security::secured;
use crate::shell::*;

#[test]
fn only_one_file_is_standard_input() {
    let shell = secured();
    shell.ok("grant $P writer --keys master --allow writer");
    for script in [
        "cat master | osdctl --keys - put $O -",
        "cat writer | osdctl --credential - put $O -",
        "osdctl --keys /dev/stdin put $O - <master",
        "echo x | osdctl --keys master put $O - --attr username file:/dev/stdin",
        "echo 0 4 | osdctl --keys master write $O /dev/fd/0 --ranges-file -",
        "echo write 1/1/0/0 file:- | osdctl --keys master record batch -",
        "echo write 1/1/0/0 /dev/stdin | osdctl --keys master record batch -",
    ] {
        shell.script(script, 2, "only one file can be standard input");
    }
    assert_eq!(shell.ok("get $O --keys master"), "0123456789");
    let script = "echo x=1 | osdctl fn try upper.wasm --parameters-file /dev/stdin";
    workshop().script(script, 2, "only one file");
}

#[test]
fn standard_input_serves_any_one_file() {
    let shell = Shell::new();
    let script = "
        printf name | osdctl attr set $O username file:-
        printf name | osdctl query $P --equal username file:- | grep -x $O
        osdctl put $O digits --attr 0x10000:1 file:digits <digits
        osdctl put $O /dev/null --attr 0x10000:1 file:/dev/null </dev/null";
    shell.script(script, 0, "");
}

#[test]
fn an_empty_option_is_refused_and_an_empty_variable_names_nothing() {
    let shell = Shell::new();
    for option in ["-d", "--credential", "--keys"] {
        shell.fails(&format!("{option} '' fn keygen vendor"), 2, "a value is required");
    }
    shell.script("OSD_KEYS= OSD_CREDENTIAL= osdctl ls", 0, "");
}

#[test]
fn a_descriptor_is_written_and_not_replaced() {
    let shell = Shell::new();
    let script = "
        exec 3>gone 4<gone; rm gone
        osdctl get $O /dev/fd/3; cmp digits - <&4
        exec 3>log; echo before >&3
        osdctl get $O /dev/fd/3; echo after >&3";
    shell.script(script, 0, "");
    assert_eq!(shell.load("log"), b"before\n0123456789after\n");
    assert_eq!(shell.names(), ["digits", "log", "osd.img"]);
}

#[test]
fn a_descriptor_that_was_not_given_for_writing_is_left_alone() {
    let shell = secured();
    let master = shell.load("master");
    for command in ["get $O", "grant $O"] {
        let line = format!("osdctl {command} /dev/fd/$n --keys master");
        shell.script(&format!("n=3; {line} 3<master"), 1, "cannot write");
        // Among these numbers is the image's.
        let each = format!("for n in 3 4 5 6; do ! {line} || exit 3; done");
        shell.script(&format!("exec 3>&- 4>&- 5>&- 6>&-; {each}"), 0, "");
    }
    assert_eq!(shell.load("master"), master);
    shell.ok("check --keys master");
}

#[test]
fn a_new_image_is_for_its_owner_alone() {
    let script = "umask 0; osdctl -d new.img format --size 1M; test $(stat -c %a new.img) = 600";
    Shell::new().script(script, 0, "");
}

#[test]
fn a_master_key_from_a_descriptor_is_not_rotated() {
    let shell = secured();
    let script = "
        ln -s /proc/self/fd/0 link; cp master copy; exec <copy; rm copy
        osdctl --keys link keys rotate master";
    shell.script(script, 1, "a new master key needs a regular file");
    assert!(shell.path("link").is_symlink());
    shell.ok("ls --keys master");
}

#[test]
fn a_credential_goes_to_a_stream_or_an_empty_file() {
    let shell = secured();
    let script = "
        osdctl grant $O /dev/stdout --keys master | cat >piped
        osdctl grant $O /dev/fd/3 --keys master 3>&1 >/dev/null | cat >substituted
        osdctl grant $O /dev/fd/3 --keys master 3>opened
        : >empty; osdctl grant $O empty --keys master
        for name in piped substituted opened empty; do osdctl get $O --credential $name; done";
    shell.script(script, 0, "");
    shell.script("osdctl grant $O - --keys master >/dev/full", 1, "cannot write standard output");
}

#[test]
fn a_function_is_signed_from_and_to_a_stream() {
    let shell = workshop();
    let script = "
        cat upper.wasm | osdctl fn sign - --name up --key vendor -o /dev/stdout | cat >piped
        osdctl fn show piped --signer vendor.pub";
    shell.script(script, 0, "");
    shell.script("osdctl fn sign /dev/stdin --key vendor <upper.wasm", 2, "needs --name");
    shell.save("my é.wasm", shell.load("upper.wasm"));
    shell.fails("fn sign 'my é.wasm' --key vendor", 2, "see --name");
}

#[test]
fn no_message_gives_the_name_of_a_temporary_file() {
    let said = Shell::new().script("osdctl get $O missing/x", 1, "cannot write missing/x: No such");
    assert!(!said.contains(".osdctl-"), "{said}");
}

#[test]
fn a_file_of_digits_does_not_pass_for_a_number() {
    let shell = Shell::new();
    shell.save("size", "1048576\n");
    for line in ["attr set $O max-length file:size", "quota $O --max-length file:size"] {
        shell.fails(line, 2, "max-length is a number");
    }
}

#[test]
fn a_value_keeps_its_blanks() {
    let shell = Shell::new();
    shell.ok("attr set $O username 'a  '");
    assert_eq!(shell.ok("attr get $O username"), "a  \n");
}

#[test]
fn wrong_usage_stays_text_and_is_json_if_asked() {
    let shell = Shell::empty();
    let output = shell.command("put $O a").arg("b\r\u{202e}\nforged").output().unwrap();
    let (status, said) = complaint(&output);
    assert!(status == Some(2) && said.contains(r"b\r\u{202e} forged"), "{said}");

    for (line, message) in [
        ("--json get nonsense", "invalid value 'nonsense'"),
        ("ls --bogus --json", "unexpected argument '--bogus'"),
        ("--json attr", "subcommand"),
    ] {
        let output = shell.run(line);
        let error: Value = serde_json::from_slice(&output.stderr).unwrap();
        assert!(error["error"].as_str().unwrap().contains(message), "{error}");
        assert_eq!((output.status.code(), &error["cause"]), (Some(2), &Value::Null));
    }
}

#[test]
fn no_arguments_give_the_help() {
    Shell::empty().fails("", 2, "\n\nCommands:\n  format ");
}

#[test]
fn json_gives_what_is_not_text_as_hex() {
    let shell = Shell::new();
    shell.ok("attr set $O username hex:e9");
    for fields in [&shell.json("stat $O"), &shell.json("ls $P")[0]] {
        assert_eq!([&fields["username"], &fields["username_hex"]], [&json!(null), &json!("e9")]);
    }
    let output = shell.command("--json fn keygen").arg(OsStr::from_bytes(b"\xe9")).output();
    let fields: Value = serde_json::from_slice(&output.unwrap().stdout).unwrap();
    assert_eq!(fields["public_key_file_hex"], hex::encode(b"\xe9.pub"));
}

#[test]
fn a_note_is_json_too() {
    let shell = secured();
    shell.ok("grant $O reader --keys master");
    let (status, said) = complaint(&shell.run("--json fn bindings $O --credential reader"));
    assert_eq!(status, Some(0), "{said}");
    let first: Value = serde_json::from_str(said.lines().next().unwrap()).unwrap();
    assert!(first["note"].as_str().unwrap().starts_with("not shown"), "{said}");
}

#[test]
fn ranges_are_appended_from_a_pipe_out_of_the_same_image() {
    let shell = Shell::new();
    shell.script("osdctl get $O --length 3 | osdctl append $O - --ranges 0:3", 0, "");
    assert_eq!(shell.bytes("get 0x10000/0x10000"), b"0123456789012");
}
