//! Functions and credentials as a user meets them: with the daemon, `osdctl` and a guest.

use std::fs;
use std::path::Path;
use std::process::Command;

use osd_tests::functions::path;
use osd_tests::programs::{Daemon, program, refuse, succeed};

use super::*;

const BLOWFISH_KEY: &str = "00112233445566778899aabbccddeeff";

fn osdctl(folder: &Path, line: &str) -> Command {
    let mut command = program("osdctl");
    command.current_dir(folder).env("OSD_DEVICE", "osd.sock").env("OSD_KEYS", "master");
    command.args(line.split_whitespace());
    command
}

#[test]
fn a_guest_with_a_credential_gets_what_awk_and_openssl_would_give() {
    let folder = tempfile::tempdir().unwrap();
    let (here, daemon) =
        (folder.path(), Daemon::start(folder.path(), &["--size", "32M", "--trace", "osd.pcap"]));
    let (run, shell) = (
        |line: &str| succeed(&mut osdctl(here, line)),
        |script: &str| succeed(Command::new("sh").current_dir(here).args(["-ec", script])),
    );
    fs::write(here.join("table"), table(20_000)).unwrap();
    fs::write(here.join("cipher.key"), [KEY, b"\r\n"].concat()).unwrap();
    fs::write(here.join("blowfish.key"), format!("key={BLOWFISH_KEY} mode=ecb")).unwrap();
    fs::write(here.join("criteria"), "field=2 min=87").unwrap();
    shell(&format!(
        "openssl enc -provider legacy -provider default -bf-ecb -K {BLOWFISH_KEY} <table >table.bf
        awk -F, '$2 >= 87' table >expected"
    ));

    run("secure --method alldata");
    run("fn keygen vendor");
    for name in ["lz4", "xchacha20poly1305", "blowfish", "select"] {
        run(&format!("fn sign {} --key vendor --name {name} --version 1", path(name).display()));
        if name == "lz4" {
            refuse(&mut osdctl(here, "fn load lz4.osdfn"), "does not trust the function's signer");
            run("fn trust vendor.pub");
        }
        run(&format!("fn load {name}.osdfn"));
    }
    for line in [
        "create 0x10000",
        "fn bind 0x10000 lz4",
        "fn bind 0x10000 xchacha20poly1305@1 --parameters-file cipher.key",
        "create 0x10000/0x10001",
        "fn bind 0x10000/0x10001 blowfish --parameters-file blowfish.key",
        "fn bind 0x10000/0x10001 select --parameters-file criteria",
        "grant 0x10000 writer --allow writer",
        "grant 0x10000 raw --deny fun-exe",
    ] {
        run(line);
    }

    let script = "
        osdctl ls 0x10000 2>&1 | grep 'needs a credential'
        export OSD_CREDENTIAL=writer
        osdctl put 0x10000/0x10000 table
        osdctl put 0x10000/0x10001 table.bf
        osdctl get 0x10000/0x10000 | cmp - table
        osdctl get 0x10000/0x10001 | cmp - expected
        osdctl get 0x10000/0x10001 --credential raw 2>&1 | grep FUN_EXE";
    let mut guest = program("osd-vm");
    guest.current_dir(here).args(["--socket", "osd.sock"]);
    guest.args(
        ["writer", "raw", "table", "table.bf", "expected"].iter().flat_map(|name| ["--copy", name]),
    );
    succeed(guest.args(["--", "sh", "-exc", script]));

    let chain = run("fn bindings 0x10000/0x10001");
    let names: Vec<_> = chain.lines().filter_map(|line| line.split_whitespace().last()).collect();
    assert_eq!(
        names,
        ["lz4", "xchacha20poly1305", "blowfish", "select", "lz4", "xchacha20poly1305"]
    );
    assert!(!run("attr list 0x10000/0x10001").contains("key="));
    assert_eq!(run("attr get --raw 0x10000 0x50000002:2").as_bytes(), KEY);
    refuse(&mut osdctl(here, "fn rm select"), "the function is bound");
    run("fn unbind 0x10000/0x10001 select");
    run("fn rm select");
    assert_eq!(run("fn ls").lines().count(), 4);
    assert!(run("get 0x10000/0x10001").as_bytes() == table(20_000));

    let told = [fs::read(here.join("osd.pcap")).unwrap(), daemon.log().into_bytes()].concat();
    daemon.stop();
    let key_files = ["master", "writer"].map(|name| fs::read_to_string(here.join(name)).unwrap());
    let keys = key_files.iter().map(|text| hex::decode(text.lines().last().unwrap()).unwrap());
    for secret in keys.chain([KEY[4..].to_vec(), BLOWFISH_KEY.into()]) {
        assert!(!contains(&told, &secret));
    }
    shell("if grep -c confidential osd.img; then exit 1; fi");
}
