//! The manual's examples, each page in a folder of its own. Its Rust examples are doctests.
//!
//! Blocks marked `sh` run, and a line that ends in `# prints TEXT` must do so. Those marked `shell`
//! build or install something, and do not.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{env, fs};

use osd_tests::programs::{checkout, host_can_mount, program, succeed, tool};
use tempfile::tempdir;

const NOT_RUN: [&str; 7] = ["cargo ", "ci/", "export ", "packaging/", "qemu/", "sudo ", "virsh "];
const PRELUDE: &str = r#"
    trap 'umount -ql mnt || :; kill $daemon $daemons 2>/dev/null || :' EXIT
    prints() { test "$(cat)" = "$1"; }
"#;

fn blocks<'a>(page: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    let fenced = page.split("\n```").skip(1).step_by(2);
    fenced.filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

fn checked(line: &str) -> String {
    match line.split_once(" # prints ") {
        Some((command, text)) => format!("{command} | prints '{text}'\n"),
        None => format!("{line}\n"),
    }
}

fn run(page: &str) {
    let (text, folder) = (fs::read_to_string(checkout().join(page)).unwrap(), tempdir().unwrap());
    for name in ["README.md", "firmware"] {
        symlink(checkout().join(name), folder.path().join(name)).unwrap();
    }
    if let Some(manifest) = blocks(&text, "toml").next() {
        let manifest = manifest.replace("PATH/TO", checkout().to_str().unwrap());
        fs::create_dir_all(folder.path().join("head/src")).unwrap();
        fs::write(folder.path().join("head/Cargo.toml"), manifest).unwrap();
        fs::write(folder.path().join("head/src/lib.rs"), blocks(&text, "rust").next().unwrap())
            .unwrap();
    }
    // Without FUSE a note says so, and the tests of Wofs run the same commands in a guest.
    let can_run = |block: &&str| !block.starts_with("mkdir mnt") || host_can_mount();
    let lines = blocks(&text, "sh").filter(can_run).flat_map(str::lines);
    let script = PRELUDE.to_owned() + &String::from_iter(lines.map(checked));

    let ours = Path::new(program("osdctl").get_program()).parent().unwrap().to_owned();
    let path = env::var_os("PATH").unwrap();
    let path = env::join_paths([ours].into_iter().chain(env::split_paths(&path))).unwrap();
    let mut shell = tool("bash");
    succeed(shell.current_dir(&folder).env("PATH", path).args(["-exo", "pipefail", "-c", &script]));
}

macro_rules! pages {
    ($($test:ident: $page:literal,)*) => {
        const RUN: &[&str] = &[$($page),*];
        $(#[test] fn $test() { run($page) })*
    };
}

pages! {
    flash: "docs/flash.md",
    functions: "docs/functions.md",
    installing: "docs/installing.md",
    osdctl: "docs/osdctl.md",
    readme: "README.md",
    running: "docs/running.md",
    security: "docs/security.md",
    wofs: "docs/wofs.md",
    writing_functions: "docs/writing-functions.md",
}

fn all_pages() -> Vec<(PathBuf, String)> {
    let docs = fs::read_dir(checkout().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = docs.filter(|path| path.extension().is_some_and(|ending| ending == "md"));
    let pages = pages.chain([checkout().join("README.md")]);
    pages.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

#[test]
fn no_example_is_left_out() {
    for (path, text) in all_pages() {
        let is_run = RUN.iter().any(|page| path.ends_with(page));
        assert_eq!(blocks(&text, "sh").next().is_some(), is_run, "{path:?}");
        for line in blocks(&text, "shell").flat_map(str::lines) {
            assert!(NOT_RUN.iter().any(|start| line.starts_with(start)), "{path:?}: {line}");
        }
        assert!(!text.contains("no_run") && !text.contains("```console"), "{path:?}");
    }
}

#[test]
fn every_link_leads_somewhere() {
    let anchor = |heading: &str| {
        let kept = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        kept.replace(|c: char| !c.is_alphanumeric() && c != '-', "")
    };
    for (path, text) in all_pages() {
        let links = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, place) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let target = fs::read_to_string(target).unwrap_or_else(|_| panic!("{path:?}: {link}"));
            let mut headings = target.lines().filter(|line| line.starts_with('#'));
            assert!(place.is_empty() || headings.any(|it| anchor(it) == place), "{path:?}: {link}");
        }
    }
}
