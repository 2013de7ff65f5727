//! Signed files with their manifests, and the modules in them.

use osd_runtime::{Codecs, Engine, Filters, Interpreter, Kind, Package};

use super::Target;
use super::stage::{limits, modules};
use crate::functions::{VENDOR_SECRET, sign};

pub const MANIFESTS: Target = Target { name: "manifests", run, seeds };

fn run(input: &[u8]) -> bool {
    let package = Package::parse(input);
    if let Ok(package) = &package {
        let manifest = package.manifest();
        let texts = [manifest.name, manifest.version, manifest.description];
        assert!(!texts.concat().contains(char::is_control));
        let again = Package::sign(manifest, package.module(), &VENDOR_SECRET).unwrap();
        assert_eq!(package.verify().is_ok(), again == input, "only the vendor's bytes verify");
    }
    // A vendor can sign any module, so it need not get past the signature.
    let module = package.map_or(input, |package| package.module());
    [Kind::Filter, Kind::Codec].into_iter().any(|kind| {
        let Ok(module) = Interpreter::new(limits()).compile(module, kind) else { return false };
        let (chain, output) = ([(module, b"")], &mut Vec::new());
        if let Ok(mut filters) = Filters::new(&chain) {
            filters.run(b"some text", true, output).ok();
        }
        if let Ok(mut codecs) = Codecs::new(&chain) {
            codecs.encode(b"some text", [1; 24], output).ok();
            codecs.decode(&output.clone(), output).ok();
        }
        true
    })
}

fn seeds() -> Vec<Vec<u8>> {
    let both = |(kind, module): (Kind, Vec<u8>)| [sign("sample", kind, &module), module];
    modules().into_iter().flat_map(both).collect()
}
