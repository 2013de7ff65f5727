//! The stock functions against independent programs: natively, and on every engine.

mod ciphers;
mod select;
mod sobel;

use std::collections::HashMap;
use std::io::{Seek, Write};
use std::process::Command;
use std::sync::LazyLock;

use osd_function::Filter;
use osd_runtime::{Filters, Limits, Module};
use osd_stock_functions::{Blowfish, Select, Sobel};
use osd_tests::functions::{engines, kind, module};

type Outcome = Result<Vec<u8>, String>;

/// The function on each engine, within what a small board can give.
fn compiled(name: &str) -> &'static [Module] {
    static MODULES: LazyLock<HashMap<&str, Vec<Module>>> = LazyLock::new(|| {
        let mut board = Limits::DEFAULT;
        (board.memory, board.module, board.stack) = (8 << 16, 64 << 10, 16 << 10);
        let engines = engines(board);
        let compile = |name| {
            let modules = engines.iter().map(|engine| engine.compile(&module(name), kind(name)));
            (name, modules.map(Result::unwrap).collect())
        };
        ["select", "sobel", "blowfish", "lz4", "xchacha20poly1305", "head"].map(compile).into()
    });
    &MODULES[name]
}

/// Pieces of random lengths up to `longest`.
fn slices(mut input: &[u8], longest: usize) -> impl Iterator<Item = &[u8]> {
    let mut random = fastrand::Rng::with_seed(longest as u64);
    std::iter::from_fn(move || {
        let length = random.usize(..=longest).min(input.len());
        input.split_off(..length).filter(|piece| !piece.is_empty() || !input.is_empty())
    })
}

fn natively<F: Filter>(parameters: &str, input: &[u8], longest: usize) -> Outcome {
    let (mut filter, mut output) = (F::start(parameters.as_bytes())?, Vec::new());
    slices(input, longest).try_for_each(|slice| filter.filter(slice, &mut output))?;
    filter.finish(&mut output).map(|()| output)
}

fn on_engine(chain: &[(Module, &str)], input: &[u8], longest: usize) -> Outcome {
    let mut output = Vec::new();
    let result = Filters::new(chain).and_then(|mut filters| {
        slices(input, longest).try_for_each(|slice| filters.run(slice, false, &mut output))?;
        filters.run(b"", true, &mut output)
    });
    result.map(|()| output).map_err(|fault| fault.to_string())
}

/// What the filter gives, which must be the same wherever it runs and however the input is cut.
fn filter(name: &str, parameters: &str, input: impl AsRef<[u8]>) -> Outcome {
    let input = input.as_ref();
    let native = match name {
        "select" => natively::<Select>,
        "sobel" => natively::<Sobel>,
        _ => natively::<Blowfish>,
    };
    let expected = native(parameters, input, 1 << 30);
    for longest in [1, 7, 100, 5000] {
        assert!(
            native(parameters, input, longest) == expected,
            "{parameters}: slices of {longest}"
        );
    }
    for module in compiled(name) {
        for longest in [61, 1 << 30] {
            let outcome = on_engine(&[(module.clone(), parameters)], input, longest);
            assert!(outcome == expected, "{parameters}: {:?}", outcome.err());
        }
    }
    expected
}

/// What another program makes of the input.
fn pipe<'a>(program: &str, arguments: impl IntoIterator<Item = &'a str>, input: &[u8]) -> Vec<u8> {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(input).and_then(|()| file.rewind()).unwrap();
    let output = Command::new(program).args(arguments).env("LC_ALL", "C").stdin(file).output();
    let output = output.unwrap_or_else(|error| panic!("{program}: {error}"));
    assert!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

#[test]
fn the_example_of_the_manual_works() {
    for module in compiled("head") {
        let output = on_engine(&[(module.clone(), "lines=2")], b"one\ntwo\nthree\n", 3);
        assert_eq!(output.unwrap(), b"one\ntwo\n");
    }
    let manual = include_str!("../../../docs/writing-functions.md");
    assert!(manual.contains(include_str!("../../../firmware/functions/examples/head/src/lib.rs")));
}

#[test]
fn bad_parameters_are_named_but_never_repeated() {
    let key = "key=5ec2e75ec2e75ec2";
    for (name, parameters, reason) in [
        ("blowfish", "", "key= is missing"),
        ("blowfish", "5ec2e75ec2e75ec2", "parameter 1 is not name=value"),
        ("blowfish", "key=5ec2e75ec2e75ec", "key is not pairs of hex digits"),
        ("blowfish", "key=5ec2", "key must have 8 to 112 hex digits"),
        ("blowfish", key, "iv= is missing"),
        ("blowfish", &format!("{key} iv=00"), "iv must have 16 hex digits"),
        ("blowfish", &format!("{key} mode=ctr"), "mode is one of: cbc ecb"),
        ("blowfish", &format!("{key} {key}"), "parameter 2 repeats an earlier one"),
        ("blowfish", &format!("{key} mode=ecb c2VjcmV0="), "a parameter has an unknown name"),
        ("xchacha20poly1305", key, "key must have 64 hex digits"),
        ("lz4", "level=9", "unknown parameter level"),
        ("lz4", "a\0=\0", "the parameters are not UTF-8"),
        ("sobel", "threshold=256", "threshold is from 1 to 255"),
        ("head", "lines=many", "lines has a bad value"),
        ("select", "field=2", "give min=, max= or equals="),
        ("select", "min=1,5", "min is no number"),
        ("select", "min=2 max=1", "min is above max"),
        ("select", "field=0 min=1", "field is a name, or from 1 to 65535"),
        ("select", "equals=\"New York", "parameter 1 is not name=value"),
    ] {
        for module in compiled(name) {
            assert_eq!(
                module.check_parameters(parameters.as_bytes()).unwrap_err().to_string(),
                reason
            );
        }
    }
}
