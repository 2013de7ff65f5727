//! The stock functions as modules and as signed files. Any failure here is a panic.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use osd_runtime::{Engine, Interpreter, Kind, Limits, Manifest, Package};

use crate::programs::{checkout, succeed};

/// The secret key that [`sign`] uses.
pub const VENDOR_SECRET: [u8; 32] = *b"the key of a vendor in the tests";

/// The public key that a device must trust to load what [`sign`] makes.
pub fn vendor_key() -> [u8; 32] {
    osd_runtime::public_key(&VENDOR_SECRET)
}

/// The interpreter and, with the feature `wasmtime`, the compiler.
pub fn engines(limits: Limits) -> Vec<Box<dyn Engine>> {
    vec![
        Box::new(Interpreter::new(limits)),
        #[cfg(feature = "wasmtime")]
        Box::new(osd_runtime::Compiler::new(limits).unwrap()),
    ]
}

/// The file of `select`, `sobel`, `blowfish`, `lz4`, `xchacha20poly1305` or the example `head`.
/// The first call brings all of them up to date.
pub fn path(name: &str) -> PathBuf {
    static PATHS: LazyLock<String> =
        LazyLock::new(|| succeed(&mut Command::new(checkout().join("firmware/functions/build"))));
    let path = PATHS.lines().find(|path| path.ends_with(&format!("/{name}.wasm")));
    path.unwrap_or_else(|| panic!("{name} is not among:\n{}", *PATHS)).into()
}

/// The module at [`path`].
pub fn module(name: &str) -> Vec<u8> {
    fs::read(path(name)).unwrap()
}

/// What a stock function is.
pub fn kind(name: &str) -> Kind {
    if matches!(name, "lz4" | "xchacha20poly1305") { Kind::Codec } else { Kind::Filter }
}

/// A stock function as a signed file.
pub fn signed(name: &str) -> Vec<u8> {
    sign(name, kind(name), &module(name))
}

/// Any module as a signed file.
pub fn sign(name: &str, kind: Kind, module: &[u8]) -> Vec<u8> {
    let manifest = Manifest::new(name, "1", kind);
    Package::sign(manifest, module, &VENDOR_SECRET).unwrap()
}

/// A filter that starts well, and whose every later call runs these instructions, in WebAssembly
/// text. They may call `$input` and `$output`, read `$length` and `$last`, and use two pages.
pub fn filter_from_text(instructions: &str) -> Vec<u8> {
    wat::parse_str(format!(
        r#"(module
            (import "osd" "input" (func $input (param i32 i32) (result i32)))
            (import "osd" "output" (func $output (param i32 i32) (result i32)))
            (memory (export "memory") 2)
            (func (export "init") (param i32) (result i32) i32.const 0)
            (func (export "filter") (param $length i32) (param $last i32) (result i32)
                {instructions} i32.const 0))"#
    ))
    .unwrap()
}
