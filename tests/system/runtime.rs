//! What the engines accept, how they stop a function, and how chains run.

use osd_runtime::{
    Cause, Codecs, Fault, Filters, Kind, Limits, MAX_CHAIN, MAX_ENCODED, MAX_SLICE, Manifest,
    Module, Package, is_public_key,
};
use osd_tests::functions::{VENDOR_SECRET, engines, filter_from_text, sign, vendor_key};
use osd_tests::programs::noise;

const SMALL: Limits = {
    let mut limits = Limits::DEFAULT;
    limits.fuel = 2_000_000;
    limits.memory = 4 << 16;
    limits.table = 8;
    limits.stack = 32 << 10;
    limits.output = 3 * MAX_SLICE;
    limits.module = 64 << 10;
    limits.parameters = 16;
    limits
};
const READ: &str = "(drop (call $input (i32.const 0) (local.get $length)))";
const WRITE: &str = "(drop (call $output (i32.const 0) (local.get $length)))";
const IMPORTS: &str = r#"
    (import "osd" "parameters" (func $parameters (param i32 i32) (result i32)))
    (import "osd" "input" (func $input (param i32 i32) (result i32)))
    (import "osd" "output" (func $output (param i32 i32) (result i32)))"#;
const MEMORY: &str = r#"(memory (export "memory") 2)"#;
const INIT: &str = r#"(func (export "init") (param i32) (result i32) i32.const 0)"#;
const FILTER: &str = r#"(func (export "filter") (param i32 i32) (result i32) i32.const 0)"#;

fn module(parts: &[&str]) -> Vec<u8> {
    wat::parse_str(format!("(module {})", parts.concat())).unwrap()
}

fn filter_with(more: &str, instructions: &str) -> Vec<u8> {
    let filter = format!(
        r#"(func (export "filter") (param $length i32) (param i32) (result i32) {instructions})"#
    );
    module(&[IMPORTS, MEMORY, INIT, &filter, more])
}

fn codec(encode: &str, decode: &str) -> Vec<u8> {
    let entries = format!(
        r#"(func (export "encode") (param $length i32) (param i64 i64 i64) (result i32)
               {READ} {encode} {WRITE} i32.const 0)
           (func (export "decode") (param $length i32) (result i32)
               {READ} {decode} {WRITE} i32.const 0)"#
    );
    module(&[IMPORTS, MEMORY, INIT, &entries])
}

/// For each engine, the modules as a chain without parameters.
fn chains(kind: Kind, modules: &[&[u8]]) -> Vec<Vec<(Module, &'static str)>> {
    let chain = |engine: Box<dyn osd_runtime::Engine>| {
        modules.iter().map(|module| (engine.compile(module, kind).unwrap(), "")).collect()
    };
    engines(SMALL).into_iter().map(chain).collect()
}

fn of_second(cause: Cause) -> Fault {
    let mut fault = Fault::from(cause);
    fault.position = Some(1);
    fault
}

#[test]
fn a_function_that_misbehaves_is_stopped_and_named() {
    let copy = filter_from_text(&format!("{READ} {WRITE}"));
    let more = "(table 1 funcref) (func $down (call $down) (call $down))";
    for (instructions, cause) in [
        ("unreachable", Cause::Trap),
        ("(i32.div_u (i32.const 1) (i32.const 0))", Cause::Trap),
        ("(i32.load (i32.const 131070))", Cause::Trap),
        ("(call_indirect (result i32) (i32.const 0))", Cause::Trap),
        ("(call $output (i32.const 131071) (i32.const 2))", Cause::Trap),
        ("(call $input (i32.const -1) (i32.const -1))", Cause::Trap),
        ("(loop br 0) unreachable", Cause::OutOfFuel),
        ("(loop (call $input (i32.const 0) (i32.const 0)) br 0) unreachable", Cause::OutOfFuel),
        ("(memory.grow (i32.const 3))", Cause::Memory),
        ("(loop (memory.grow (i32.const 1)) br 0) unreachable", Cause::Memory),
        ("(table.grow (ref.null func) (i32.const 8))", Cause::Memory),
        ("(call $down) unreachable", Cause::Stack),
        ("(loop (call $output (i32.const 0) (i32.const 999)) br 0) unreachable", Cause::Output),
        ("(i32.const -1)", Cause::Rejected("the function gave no reason".into())),
    ] {
        let hostile = filter_with(more, &format!("{READ} {WRITE} {instructions}"));
        for chain in chains(Kind::Filter, &[&copy, &hostile]) {
            let (mut filters, mut output) = (Filters::new(&chain).unwrap(), b"before".to_vec());
            let fault = Err(of_second(cause.clone()));
            assert_eq!(filters.run(b"data", false, &mut output), fault, "{instructions}");
            assert_eq!(filters.run(b"more", true, &mut output), fault);
            assert_eq!(output, b"before");
            assert!(!filters.is_finished());
        }
    }
}

#[test]
fn a_function_may_use_all_that_it_is_allowed() {
    let greedy = filter_with(
        "(table 1 funcref)
         (func $down (param i32)
             (if (local.get 0) (then (call $down (i32.sub (local.get 0) (i32.const 1))))))",
        "(drop (memory.grow (i32.const 2))) (drop (table.grow (ref.null func) (i32.const 7)))
         (call $down (i32.const 200))
         (drop (call $output (i32.const 65536) (i32.const 196608))) (i32.const 0)",
    );
    for chain in chains(Kind::Filter, &[&greedy]) {
        let mut output = Vec::new();
        Filters::new(&chain).unwrap().run(b"", true, &mut output).unwrap();
        assert_eq!(output.len(), SMALL.output);
    }
}

#[test]
fn fuel_follows_the_work_and_is_renewed_for_each_call() {
    let repeat = |times: u32, work: &str| {
        filter_from_text(&format!(
            "(local.set $last (i32.const {times}))
             (loop {work} (br_if 0 (local.tee $last (i32.sub (local.get $last) (i32.const 1)))))"
        ))
    };
    let fill = "(memory.fill (i32.const 0) (local.get $last) (i32.const 4096))";
    let copy = "(memory.copy (i32.const 0) (i32.const 1) (i32.const 4096))";
    for (module, each) in [
        (repeat(200_000, ""), 1_000_000..1_500_000),
        (repeat(4000, "(drop (memory.grow (i32.const 0)))"), 1_000_000..1_100_000),
        (repeat(400, fill), 400 * 4096..1_700_000),
        (repeat(400, copy), 400 * 4096..1_700_000),
    ] {
        for chain in chains(Kind::Filter, &[&module]) {
            let mut filters = Filters::new(&chain).unwrap();
            filters.run(&[0; 3 * MAX_SLICE], true, &mut Vec::new()).unwrap();
            assert!(each.contains(&(filters.fuel_used() / 3)), "{}", filters.fuel_used() / 3);
        }
    }
}

#[test]
fn modules_outside_the_interface_are_refused() {
    let beside = |part: &str| module(&[part, MEMORY, INIT, FILTER]);
    let branches = "(br_if 0 (local.get 0))".repeat(8000);
    for (module, reason) in [
        (b"#!/bin/sh".to_vec(), "not WebAssembly"),
        (beside("")[..30].to_vec(), "invalid"),
        (beside("(func (result i32))"), "invalid"),
        (beside("(func (drop (v128.const i64x2 0 0)))"), "SIMD"),
        (beside("(func (param externref))"), "extension"),
        (beside(r#"(import "wasi_snapshot_preview1" "fd_write" (func))"#), "an import other"),
        (beside(r#"(import "osd" "clock" (func (param i32 i32) (result i32)))"#), "import other"),
        (beside(r#"(import "osd" "input" (func))"#), "an import is not"),
        (module(&[r#"(import "osd" "input" (memory 1))"#, INIT, FILTER]), "an import is not"),
        (beside("(func $early) (start $early)"), "start function"),
        (beside("(memory 1)"), "more than one memory"),
        (beside("(table 1 funcref) (table 1 funcref)"), "more than one table"),
        (beside("(table 9 funcref)"), "table size: the limit is 8"),
        (module(&[r#"(memory (export "memory") 5)"#, INIT, FILTER]), "memory: the limit is 262144"),
        (module(&["(memory 1)", INIT, FILTER]), "no export named memory"),
        (module(&[MEMORY, FILTER]), "no export init"),
        (module(&[MEMORY, INIT, r#"(func (export "filter"))"#]), "no export filter"),
        (codec("", ""), "no export filter"),
        (beside(&format!("(data \"{}\")", "x".repeat(SMALL.module))), "bytes of a module"),
        (beside(&"(func)".repeat(1000)), "over 1000 entries"),
        (beside(&format!("(func (local {}))", "i32 ".repeat(1001))), "over 1000 locals"),
        (beside(&format!("(func (param {}))", "i32 ".repeat(33))), "over 32 arguments"),
        (beside(&format!("(func (param i32) {branches})")), "too complex"),
        (
            beside(&format!("(func (local {}) {})", "i32 ".repeat(300), "(loop)".repeat(200))),
            "too complex",
        ),
    ] {
        for engine in engines(SMALL) {
            let fault = engine.compile(&module, Kind::Filter).unwrap_err().to_string();
            assert!(fault.contains(reason), "{fault:?} does not say {reason:?}");
        }
    }
}

#[test]
fn the_engines_agree_on_damaged_modules() {
    let whole =
        wat::parse_str(include_str!("../../firmware/functions/examples/upper.wat")).unwrap();
    let (engines, mut random, mut ran) = (engines(SMALL), fastrand::Rng::with_seed(1), 0);
    for round in 0..600 {
        let mut damaged = whole.clone();
        if round > 0 {
            damaged[random.usize(8..whole.len())] = random.u8(..);
        }
        let outcomes = engines.iter().map(|engine| {
            let mut output = Vec::new();
            let mut filters = Filters::new(&[(engine.compile(&damaged, Kind::Filter)?, "")])?;
            filters.run("Zoë, a-z!".as_bytes(), true, &mut output).map(|()| output)
        });
        let outcomes: Vec<_> = outcomes.collect();
        assert!(outcomes.iter().all(|it| *it == outcomes[0]), "round {round}: {outcomes:?}");
        assert!(round > 0 || outcomes[0] == Ok("ZOë, A-Z!".into()));
        ran += usize::from(outcomes[0].is_ok());
    }
    assert!((20..500).contains(&ran), "{ran}");
}

#[test]
fn parameters_are_limited_and_a_reason_is_one_clean_line() {
    let echo = r#"(func (export "init") (param i32) (result i32)
        (call $output (i32.const 0) (call $parameters (i32.const 0) (i32.const 99))))"#;
    for chain in chains(Kind::Filter, &[&module(&[IMPORTS, MEMORY, echo, FILTER])]) {
        let check = |text: &[u8]| chain[0].0.check_parameters(text).map_err(|it| it.to_string());
        assert_eq!(check(b""), Ok(()));
        assert_eq!(check(b"\xc3\xa9\x1b[J\nb\xff\n"), Err("é?[J?b?".into()));
        assert_eq!(check(&[b'x'; 17]), Err("bytes of parameters: the limit is 16".into()));
    }
}

#[test]
fn each_step_is_bounded_however_a_chain_expands() {
    let triple = filter_from_text(&[READ, WRITE, WRITE, WRITE].concat());
    let trailer =
        "(if (local.get $last) (then (drop (call $output (i32.const 99999) (i32.const 1)))))";
    let trailer = filter_from_text(&[READ, WRITE, trailer].concat());
    for chain in chains(Kind::Filter, &[&triple, &triple, &triple, &trailer]) {
        let mut filters = Filters::new(&chain).unwrap();
        let mut output = Vec::new();
        for last in [false, true] {
            filters.feed(&[7; 100_000], last);
            while filters.has_work() {
                assert!(!filters.is_finished());
                let before = output.len();
                filters.step(&mut output).unwrap();
                assert!(output.len() - before <= MAX_SLICE + 1);
            }
            assert_eq!(filters.is_finished(), last);
        }
        assert!(output == [vec![7; 27 * 200_000], vec![0]].concat());

        let long = vec![chain[0].clone(); MAX_CHAIN + 1];
        assert!(matches!(Filters::new(&long).err().unwrap().cause, Cause::TooLarge { .. }));
        assert!(matches!(Codecs::new(&chain).err().unwrap().cause, Cause::BadModule(_)));
    }
}

#[test]
fn empty_chains_copy() {
    let (none, data) = (Vec::<(Module, &str)>::new(), noise(1, MAX_SLICE));
    let mut output = Vec::new();
    Filters::new(&none).unwrap().run(&data.repeat(2), true, &mut output).unwrap();
    Codecs::new(&none).unwrap().encode(&data, [0; 24], &mut output).unwrap();
    assert!(output == data.repeat(3));
}

#[test]
fn codecs_get_their_own_unique_values_and_keep_to_the_chunk_limits() {
    let resize =
        |by: i32| format!("(local.set $length (i32.add (local.get $length) (i32.const {by})))");
    let stamp = format!("(i64.store (local.get $length) (local.get 3)) {}", resize(8));
    let stamp = codec(&stamp, &resize(-8));
    for chain in chains(Kind::Codec, &[&stamp, &stamp]) {
        let (mut codecs, mut stored, mut plain) = (Codecs::new(&chain).unwrap(), vec![], vec![]);
        codecs.encode(b"12345678", [1; 24], &mut stored).unwrap();
        codecs.decode(&stored, &mut plain).unwrap();
        assert_eq!(plain, b"12345678");
        codecs.encode(b"", [2; 24], &mut stored).unwrap();
        assert_eq!(stored.chunks(8).collect::<std::collections::HashSet<_>>().len(), 5);
        let long = codecs.encode(&[0; MAX_SLICE + 1], [3; 24], &mut stored).unwrap_err();
        assert_eq!(long.to_string(), "bytes of a chunk: the limit is 65536");
        assert_eq!(codecs.decode(&[0; MAX_ENCODED], &mut plain).unwrap_err().cause, Cause::Output);
    }
    let swell = codec(&resize(4096), "");
    for chain in chains(Kind::Codec, &[&swell, &stamp]) {
        let mut stored = Vec::new();
        let fault = Codecs::new(&chain).unwrap().encode(&[0; MAX_SLICE], [0; 24], &mut stored);
        assert_eq!((fault, stored), (Err(of_second(Cause::Output)), vec![]));
    }
}

#[test]
fn any_change_to_a_package_is_noticed() {
    let module = filter_from_text("");
    let file = sign("nothing", Kind::Filter, &module);
    let check = |file: &[u8]| Package::parse(file)?.verify();
    let package = Package::parse(&file).unwrap();
    assert_eq!((package.signer(), package.module()), (vendor_key(), &module[..]));
    assert_eq!((package.manifest().name, package.verify()), ("nothing", Ok(())));
    for bit in 0..8 * file.len() {
        let mut altered = file.clone();
        altered[bit / 8] ^= 1 << (bit % 8);
        assert!(check(&altered).is_err() && check(&file[..bit / 8]).is_err(), "bit {bit}");
    }
    let reason = |file: &[u8]| check(file).unwrap_err().to_string();
    assert_eq!(reason(&[&file[..], b"\n"].concat()), "bad package: bytes after the signature");
    assert_eq!(reason(&module), "bad package: an unsigned module");

    // With the neutral point as the key, a lenient verifier takes this signature for any message.
    let neutral: [u8; 32] = std::array::from_fn(|index| u8::from(index == 0));
    let forged = [&file[..8], &neutral, &file[40..file.len() - 64], &neutral, &[0; 32]].concat();
    assert_eq!(check(&forged), Err(Cause::BadSignature.into()));
    assert!(!is_public_key(&neutral) && is_public_key(&vendor_key()));
}

#[test]
fn manifests_are_limited() {
    let (word, line) = ("w".repeat(32), "l".repeat(200));
    let manifest = |name, version, description| {
        let mut manifest = Manifest::new(name, version, Kind::Codec);
        manifest.description = description;
        manifest
    };
    let full = manifest(&word, &word, &line);
    let file = Package::sign(full, &[0; 1 << 20], &VENDOR_SECRET).unwrap();
    assert!(file.len() <= (1 << 20) + Package::MAX_OVERHEAD);
    for manifest in [
        manifest("", &word, &line),
        manifest("1/2", &word, &line),
        manifest(&line, &word, &line),
        manifest(&word, "1 2", &line),
        manifest(&word, &word, "\x1b[2J"),
    ] {
        let cause = Package::sign(manifest, b"", &VENDOR_SECRET).unwrap_err().cause;
        assert!(matches!(cause, Cause::BadPackage(_)), "{manifest:?}");
    }
}

#[test]
fn what_runs_can_move_between_threads() {
    let chain = chains(Kind::Filter, &[&filter_from_text(&[READ, WRITE].concat())]).pop().unwrap();
    let (mut filters, mut output) = (Filters::new(&chain).unwrap(), Vec::new());
    for piece in ["one", "two"] {
        std::thread::scope(|scope| {
            scope.spawn(|| filters.run(piece.as_bytes(), false, &mut output).unwrap());
        });
    }
    assert_eq!(output, b"onetwo");
}
