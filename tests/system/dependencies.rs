//! What our crates must not link, and the core's modules must not import.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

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

/// The source of a module, with its submodules and without comments.
fn code_of(path: &Path) -> String {
    if let Ok(folder) = fs::read_dir(path) {
        return folder.map(|entry| code_of(&entry.unwrap().path())).collect();
    }
    let text = fs::read_to_string(path.with_extension("rs")).unwrap();
    text.lines().filter(|line| !line.trim().starts_with("//")).collect()
}

#[test]
fn each_module_of_the_core_uses_only_those_declared_before_it() {
    let sources = checkout().join("firmware/core/src");
    let root = fs::read_to_string(sources.join("lib.rs")).unwrap();
    let declared =
        root.lines().filter_map(|line| line.trim_start_matches("pub ").strip_prefix("mod "));
    let floors = Vec::from_iter(declared.map(|name| name.trim_end_matches(';')));
    assert!(floors.len() > 10);
    for (floor, name) in floors.iter().enumerate() {
        for path in code_of(&sources.join(name)).split("crate::").skip(1) {
            let several = path.strip_prefix('{').and_then(|list| list.split('}').next());
            for path in several.map_or(vec![path], |list| list.split(',').collect()) {
                let used = path.trim().split(|it: char| !it.is_alphanumeric() && it != '_').next();
                assert!(floors[..=floor].contains(&used.unwrap()), "{name} uses crate::{path:.30}");
            }
        }
    }
}
