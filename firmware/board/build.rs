//! Gives the linker its scripts.

fn main() {
    println!("cargo::rustc-link-search={}", std::env::var("CARGO_MANIFEST_DIR").unwrap());
    for script in ["memory.x", "link.x", "defmt.x"] {
        println!("cargo::rustc-link-arg-bins=-T{script}");
    }
    // The reader of the log picks the level.
    println!("cargo::rustc-env=DEFMT_LOG=debug");
    println!("cargo::rerun-if-changed=memory.x");
}
