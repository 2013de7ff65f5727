//! Signed functions.

use anyhow::Result;
use osd_initiator::{Cause, ObjectId, Osd};
use osd_runtime::{Kind, Manifest, Package, public_key};

use crate::kit::*;

const VENDOR: [u8; 32] = *b"the vendor of conformance checks";
const ANY_FUNCTION: ObjectId = ObjectId::partition(1);
const UPPER: &str = include_str!("../../../firmware/functions/examples/upper.wat");

/// `$pass` copies the input to the output, behind `$add` new bytes and without its first `$drop`.
fn module(exports: &str) -> String {
    format!(
        r#"(module
            (import "osd" "input" (func $input (param i32 i32) (result i32)))
            (import "osd" "output" (func $output (param i32 i32) (result i32)))
            (memory (export "memory") 2)
            (func (export "init") (param i32) (result i32) i32.const 0)
            (func $pass (param $length i32) (param $add i32) (param $drop i32) (result i32)
                (drop (call $input (local.get $add) (local.get $length)))
                (drop (call $output (local.get $drop)
                    (i32.sub (i32.add (local.get $length) (local.get $add)) (local.get $drop))))
                i32.const 0)
            {exports})"#
    )
}

fn padding_codec(encode: &str) -> String {
    module(&format!(
        r#"(func (export "encode") (param i32 i64 i64 i64) (result i32)
            {encode} (call $pass (local.get 0) (i32.const 3) (i32.const 0)))
        (func (export "decode") (param i32) (result i32)
            (call $pass (local.get 0) (i32.const 0) (i32.const 3)))"#
    ))
}

fn sign(kind: Kind, text: &str) -> Result<Vec<u8>> {
    let manifest = Manifest::new("check", "1", kind);
    Ok(Package::sign(manifest, &wat::parse_str(text)?, &VENDOR)?)
}

fn bind(osd: &mut Osd, id: ObjectId, kind: Kind, text: &str) -> Result<ObjectId> {
    osd.trust_vendor(public_key(&VENDOR))?;
    let function = osd.load_function(ANY_FUNCTION, &sign(kind, text)?)?;
    osd.bind(id, 1, function, b"")?;
    Ok(function)
}

pub fn only_trusted_ones_load(osd: &mut Osd) -> Result<()> {
    let mut file = sign(Kind::Filter, UPPER)?;
    osd.withdraw_vendor(public_key(&VENDOR))?;
    refused(osd.load_function(ANY_FUNCTION, &file), Cause::UntrustedVendor);
    osd.trust_vendor(public_key(&VENDOR))?;
    let function = osd.load_function(ANY_FUNCTION, &file)?;
    refused(osd.write(function, 0, b"x"), Cause::FunctionImmutable);
    file[100] ^= 1;
    refused(osd.load_function(ANY_FUNCTION, &file), Cause::BadFunction);
    Ok(())
}

pub fn filter(osd: &mut Osd) -> Result<()> {
    let text = "Some text. ".repeat(500);
    osd.put(FILE, text.as_bytes(), None)?;
    let function = bind(osd, FILE, Kind::Filter, UPPER)?;
    assert!(contents(osd, FILE)? == text.to_uppercase().as_bytes());
    refused(osd.remove(function), Cause::FunctionInUse);
    osd.unbind(FILE, 1)?;
    assert!(contents(osd, FILE)? == text.as_bytes());
    Ok(osd.remove(function)?)
}

pub fn codec(osd: &mut Osd) -> Result<()> {
    let mut model = noise(1, 70_000);
    osd.create(FILE)?;
    let function = bind(osd, FILE, Kind::Codec, &padding_codec(""))?;
    osd.write(FILE, 0, &model)?;
    osd.insert(FILE, 100, b"new")?;
    osd.cut(FILE, 60_000, 9000)?;
    model.splice(100..100, *b"new");
    model.drain(60_000..69_000);
    osd.unbind(FILE, 1)?;
    assert!(contents(osd, FILE)? == model);
    refused(osd.remove(function), Cause::FunctionInUse);
    Ok(())
}

pub fn failures(osd: &mut Osd) -> Result<()> {
    osd.create(FILE)?;
    let endless =
        "(loop $again (memory.fill (i32.const 0) (i32.const 0) (i32.const 65536)) (br $again))";
    let greedy = "(drop (memory.grow (i32.const 60000)))";
    let deep = "(drop (call 4 (i32.const 0) (i64.const 0) (i64.const 0) (i64.const 0)))";
    for fault in ["unreachable", endless, greedy, deep] {
        bind(osd, FILE, Kind::Codec, &padding_codec(fault))?;
        refused(osd.write(FILE, 0, b"never stored"), Cause::FunctionFailed);
        assert_eq!(osd.length(FILE)?, 0);
    }
    Ok(())
}
