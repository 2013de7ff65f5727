//! `fn keygen`, `sign`, `show` and `try`.

use std::os::unix::fs::PermissionsExt;

use crate::shell::Shell;

/// There is no device. `upper.wasm` is signed as `upper.osdfn` with `vendor`.
pub fn workshop() -> Shell {
    let shell = Shell::empty();
    let upper = include_str!("../../../../firmware/functions/examples/upper.wat");
    shell.save("upper.wasm", wat::parse_str(upper).unwrap());
    shell.ok("fn keygen vendor");
    shell.ok("fn sign upper.wasm --key vendor --version 2.1 --description 'In capitals'");
    shell
}

#[test]
fn a_key_is_private_and_never_overwritten() {
    let shell = workshop();
    let key = shell.load("vendor");
    assert_eq!(shell.path("vendor").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    shell.save("other.pub", "mine");
    let names = shell.names();
    shell.fails("fn keygen vendor", 1, "vendor exists");
    shell.fails("fn keygen other", 1, "other.pub exists");
    shell.fails("fn sign upper.wasm --key vendor -o vendor", 1, "vendor exists");
    assert_eq!((shell.load("vendor"), shell.names()), (key, names));
}

#[test]
fn key_files_survive_editors() {
    let shell = workshop();
    let (key, signed) =
        (String::from_utf8(shell.load("vendor")).unwrap(), shell.load("upper.osdfn"));
    let windows = format!("\u{feff}{}\r\n", key.replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let wrapped = format!("{}\n {}", &key[..60], &key[60..]);
    for saved in [windows.into_bytes(), utf16, key.trim().into(), wrapped.into_bytes()] {
        shell.save("saved", saved);
        shell.ok("fn sign upper.wasm --key saved --version 2.1 --description 'In capitals'");
        assert_eq!(shell.load("upper.osdfn"), signed);
    }
    shell.save("saved", &key[..60]);
    shell.fails("fn sign upper.wasm --key saved", 1, "the key in saved is not 64 hex digits");
    shell.save("saved", "\n");
    shell.fails("fn sign upper.wasm --key saved", 1, "saved is empty");
    shell.fails("fn sign upper.wasm --key vendor.pub", 1, "is a public key");
    shell.fails("fn show upper.osdfn --signer vendor", 1, "is a secret key");
}

#[test]
fn only_good_modules_are_signed_and_only_unaltered_files_shown() {
    let shell = workshop();
    let shown = shell.json("fn show upper.osdfn --signer vendor.pub");
    assert_eq!([&shown["name"], &shown["version"], &shown["kind"]], ["upper", "2.1", "filter"]);
    shell.ok("fn keygen other");
    shell.fails("fn show upper.osdfn --signer other.pub", 1, "not signed by other.pub");
    shell.fails("fn show upper.wasm", 1, "an unsigned module");
    shell.fails("fn sign upper.osdfn --key vendor", 1, "signed already");
    shell.fails("fn sign upper.wasm --key vendor --kind codec", 1, "no export encode");
    shell.fails("fn sign upper.wasm --key vendor --name ../up", 2, "a name is");
    let mut file = shell.load("upper.osdfn");
    file[100] ^= 1;
    shell.save("upper.osdfn", file);
    shell.fails("fn show upper.osdfn", 1, "the signature does not match");
    shell.fails("fn try upper.osdfn vendor.pub", 1, "the signature does not match");
}

#[test]
fn a_filter_is_tried_on_a_file() {
    let shell = workshop();
    shell.save("text", "abc\n".repeat(32768));
    shell.save("blank", "\u{feff}\r\n");
    for function in ["upper.wasm", "upper.osdfn --parameters-file blank"] {
        assert!(shell.ok(&format!("fn try {function} text")) == "ABC\n".repeat(32768));
    }
    assert_eq!(shell.json("fn try upper.wasm text --summary")["bytes_out"], 131072);
    shell.fails("fn try upper.wasm text --parameters x=1", 1, "upper takes no parameters");
    shell.fails("fn try upper.wasm --parameters-file -", 2, "only one file");
}

#[test]
fn a_codec_must_give_the_data_back() {
    let shell = Shell::empty();
    shell.save("data", vec![5; 70_000]);
    for (name, dropped) in [("good", 1), ("bad", 2)] {
        let codec = format!(
            r#"(module
            (import "osd" "input" (func $input (param i32 i32) (result i32)))
            (import "osd" "output" (func $output (param i32 i32) (result i32)))
            (memory (export "memory") 2)
            (func $copy (param $more i32) (result i32)
                (drop (call $output (i32.const 0)
                    (i32.add (call $input (i32.const 0) (i32.const 99999)) (local.get $more))))
                i32.const 0)
            (func (export "init") (param i32) (result i32) i32.const 0)
            (func (export "encode") (param i32 i64 i64 i64) (result i32) (call $copy (i32.const 1)))
            (func (export "decode") (param i32) (result i32) (call $copy (i32.const -{dropped}))))"#
        );
        shell.save(name, wat::parse_str(codec).unwrap());
    }
    assert_eq!(shell.json("fn try good data")["bytes_out"], 70_002);
    shell.fails("fn try bad data", 1, "decoding does not give the data back");
}
