//! What our crates must not link.

use std::collections::BTreeSet;

use osd_tests::programs::{checkout, succeed, tool};

/// The names of all crates that go into `package`.
fn crates_in(package: &str, flags: &[&str]) -> BTreeSet<String> {
    let mut tree = tool(env!("CARGO"));
    tree.current_dir(checkout()).args(["tree", "--offline", "--locked", "--package", package]);
    let lines = succeed(tree.args(["--edges", "no-dev", "--prefix", "none"]).args(flags));
    lines.lines().filter_map(|line| line.split(' ').next()).map(String::from).collect()
}

#[test]
fn without_its_default_features_the_library_links_no_firmware_and_no_wasm_engine() {
    let mut crates = crates_in("osd-initiator", &["--no-default-features"]);
    crates.retain(|name| name.starts_with("osd-") || name.contains("wasm"));
    let allowed = ["osd-driver", "osd-initiator", "osd-protocol", "osd-serial", "osd-wait"];
    assert_eq!(Vec::from_iter(crates), allowed);
    assert!(crates_in("osd-initiator", &[]).contains("osd-core"));
}

#[test]
fn the_daemon_links_neither_the_guests_driver_nor_the_library() {
    let crates = crates_in("vhost-device-osd", &[]);
    assert!(crates.contains("osd-protocol"));
    for name in ["osd-driver", "osd-initiator", "virtio-drivers"] {
        assert!(!crates.contains(name), "{name}");
    }
}
