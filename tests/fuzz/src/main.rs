//! Fuzzes the target that the folder `$OSD_CORPUS` is named after, and puts its seeds there.

#![no_main]

use std::path::PathBuf;
use std::sync::LazyLock;
use std::{env, fs};

use osd_tests::fuzz::{TARGETS, Target};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let corpus = PathBuf::from(env::var_os("OSD_CORPUS").expect("ci/fuzz sets OSD_CORPUS"));
    let target = TARGETS.into_iter().find(|target| corpus.ends_with(target.name));
    let target = target.expect("a target has that name");
    for (number, seed) in (target.seeds)().iter().enumerate() {
        fs::write(corpus.join(format!("seed-{number}")), seed).expect("the corpus is writable");
    }
    target
});

libfuzzer_sys::fuzz_target!(init: { LazyLock::force(&TARGET); }, |input: &[u8]| {
    (TARGET.run)(input);
});
