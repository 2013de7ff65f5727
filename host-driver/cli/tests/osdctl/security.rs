//! `secure`, `keys`, `grant`, `revoke` and `credential`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::shell::Shell;

pub fn secured() -> Shell {
    let shell = Shell::new();
    shell.ok("secure --keys master");
    shell
}

#[test]
fn a_secured_device_serves_only_what_a_credential_allows() {
    let shell = secured();
    shell.fails("get $O", 1, "needs a credential; give --credential or --keys");
    assert_eq!(shell.ok("get $O --keys master"), "0123456789");
    shell.ok("grant $O reader --keys master --note Zoë");
    shell.ok("grant $O part --keys master --allow read --offset 2 --length 3 --expires 1h");
    shell.ok("grant $P writer --keys master --allow writer");
    for name in ["master", "reader"] {
        assert_eq!(fs::metadata(shell.path(name)).unwrap().permissions().mode() & 0o777, 0o600);
    }

    assert_eq!(shell.ok("get $O --credential reader"), "0123456789");
    shell.fails("put $O digits --credential reader", 1, "lacks the permission WRITE");
    shell.fails("ls $P --credential reader", 1, "does not cover this object");
    assert_eq!(shell.ok("get $O --offset 2 --credential part"), "234");
    shell.fails("get $O --credential part", 1, "does not cover this range");
    for line in ["put $P/0x20000 digits", "ls $P", "stat $O", "rm $P/0x20000"] {
        shell.ok(&format!("{line} --credential writer"));
    }
    shell.fails("rm -r $P --credential writer", 1, "does not cover this object");

    let (shown, secret) = (shell.json("credential reader"), shell.load("reader"));
    assert_eq!(
        [&shown["scope"], &shown["note"], &shown["method"]],
        ["object 0x10000/0x10000", "Zoë", "cmdrsp"]
    );
    let key = String::from_utf8(secret).unwrap().lines().last().unwrap().to_owned();
    assert!(!shell.ok("credential reader").contains(&key) && !shown.to_string().contains(&key));
    assert_eq!(shell.json("credential part")["allows"], json!(["read"]));
}

#[test]
fn revoking_and_rotating_end_credentials() {
    let shell = secured();
    for (line, message) in [
        ("revoke $O", "capability revoked"),
        ("keys rotate 0 --working 0", "key was replaced"),
        ("keys rotate $P", "key was replaced"),
        ("keys rotate root", "key was replaced"),
        ("keys rotate master", "key was replaced"),
    ] {
        shell.ok("grant $O reader --keys master");
        shell.ok("get $O --credential reader");
        shell.ok(&format!("{line} --keys master"));
        shell.fails("get $O --credential reader", 1, message);
    }
    shell.fails("grant $O reader --keys master --working 5", 1, "that key is not set");
    assert_eq!(shell.names(), ["digits", "master", "osd.img", "reader"]);
}

#[test]
fn an_interrupted_change_of_the_master_key_is_completed() {
    let shell = secured();
    let old = shell.load("master");
    shell.ok("keys rotate master --keys master");
    let new = shell.load("master");
    shell.save("master.new", &new);
    shell.save("master", &old);
    shell.ok("get $O --keys master");
    assert!(shell.load("master") == new && !shell.path("master.new").exists());
    // One that never took effect is in nobody's way.
    shell.save("master.new", &old);
    shell.ok("get $O --keys master");
    assert!(shell.load("master") == new);
}

#[test]
fn key_files_are_read_however_they_were_saved_and_never_overwritten() {
    let shell = secured();
    let text = shell.ok("grant $O - --keys master");
    let utf16 = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let crlf = format!("\u{feff}{}", text.replace('\n', " \r\n")).into_bytes();
    for saved in [
        crlf,
        utf16,
        text.replace('\n', " ")
            .to_uppercase()
            .replace("OSD-CREDENTIAL", "osd-credential")
            .into_bytes(),
    ] {
        shell.save("reader", saved);
        assert_eq!(shell.ok("get $O --credential reader"), "0123456789");
    }
    shell.save("reader", &text[..text.len() - 3]);
    shell.fails("get $O --credential reader", 1, "reader is damaged");
    shell.fails("get $O --credential master", 1, "give it with --keys");
    shell.fails("grant $O master --keys master", 1, "exists, and is not overwritten");
    shell.fails("secure --keys digits", 1, "does not begin with");
    shell.fails("secure --keys another", 1, "has a master key already");
    shell.ok("-d other.img format --size 8M");
    shell.fails("-d other.img secure --keys master", 1, "for another device");
    assert_eq!(shell.names(), ["digits", "master", "osd.img", "other.img", "reader"]);
}

#[test]
fn methods_can_be_set_for_a_partition_and_lifted() {
    let shell = secured();
    assert_eq!(shell.json("secure $P --method alldata --keys master")["method"], "alldata");
    assert_eq!(shell.json("grant $O reader --keys master")["method"], "alldata");
    shell.ok("grant $O weak --keys master --method capkey");
    shell.fails("get $O --credential weak", 1, "too weak");
    shell.ok("secure $P --inherit --keys master");
    shell.ok("secure --method capkey --keys master");
    shell.ok("get $O --credential weak");
    shell.ok("secure --method nosec --keys master");
    shell.ok("put $O digits");
}

#[test]
fn the_owner_of_an_image_survives_the_loss_of_its_key() {
    let shell = secured();
    assert_eq!(shell.json("keys forget")["master_key"], json!(null));
    assert_eq!(shell.ok("get $O"), "0123456789");
    shell.ok("secure --keys another");
    shell.fails("get $O --keys master", 1, "key was replaced");
}
