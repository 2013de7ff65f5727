//! The device that inputs meet, small enough to be made anew for each.

use std::ops::Range;

use osd_initiator::{AttributeId, Form, Listing, ObjectId, Osd};
use osd_protocol::record::{Condition, Level, Versioning};
use osd_runtime::{Kind, Limits};

use super::parts;
use crate::functions::sign;
use crate::sample::{self, CONTAINER, Recorder, span};
use crate::simulation::{Rig, damage, object};

const FILTER: &str = include_str!("../../../firmware/functions/examples/upper.wat");
const CODEC: &str = r#"(module
    (import "osd" "input" (func $input (param i32 i32) (result i32)))
    (import "osd" "output" (func $output (param i32 i32) (result i32)))
    (memory (export "memory") 1)
    (func (export "init") (param i32) (result i32) i32.const 0)
    (func $pass (export "decode") (param i32) (result i32)
        (drop (call $output (i32.const 0) (call $input (i32.const 0) (local.get 0))))
        i32.const 0)
    (func (export "encode") (param i32 i64 i64 i64) (result i32) (call $pass (local.get 0))))"#;

/// A module of each kind.
pub fn modules() -> [(Kind, Vec<u8>); 2] {
    [(Kind::Codec, CODEC), (Kind::Filter, FILTER)]
        .map(|(kind, text)| (kind, wat::parse_str(text).unwrap()))
}

/// With little fuel, an endless function is not taken for a hang.
pub fn limits() -> Limits {
    let mut limits = Limits::DEFAULT;
    (limits.fuel, limits.memory) = (200_000, 256 << 10);
    limits
}

/// Fills a new device with the sample, of which a part is still in the journal.
pub fn furnish(rig: &Rig) -> Recorder {
    let [codec, filter] = modules().map(|(kind, module)| sign("sample", kind, &module));
    let recorder = Recorder::new(rig);
    sample::fill(&mut recorder.osd(), &[(&codec, "")], (&filter, "")).unwrap();
    rig.shut_down();
    sample::change(&mut recorder.osd()).unwrap();
    recorder
}

/// A part of an input that puts these bytes of an image in their place.
pub fn patch(image: &[u8], range: Range<usize>) -> Vec<u8> {
    [&(range.start as u32).to_le_bytes(), &image[range]].concat()
}

/// Lays the parts of `input` over `image`, and returns where.
pub fn apply(image: &mut [u8], input: &[u8]) -> Vec<Range<usize>> {
    let patches = parts(input).into_iter().filter_map(<[u8]>::split_first_chunk);
    let apply = |(offset, bytes): (&[u8; 4], &[u8])| {
        let start = u32::from_le_bytes(*offset) as usize % image.len();
        let range = start..image.len().min(start + bytes.len());
        image[range.clone()].copy_from_slice(&bytes[..range.len()]);
        range
    };
    patches.map(apply).collect()
}

/// Reads and changes all over a forged image. Any command may be refused.
pub fn exercise(rig: &Rig) {
    rig.limit_functions(limits());
    let osd = &mut rig.osd();
    damage(osd).ok();
    look(osd);
    for id in (0..4).map(object) {
        osd.write_ranges(id, &[5..10, 3000..3005], &[1; 10], Form::List).ok();
        osd.insert(id, 1500, &[2; 3000]).ok();
        osd.cut(id, 700, 9000).ok();
    }
    osd.write_records(CONTAINER, span(1, 1, 8), Versioning::Auto, b"12345678").ok();
    osd.remove_members(sample::GROUP).ok();
    rig.try_upkeep();
    osd.put(sample::ENCODED, &[3; 20_000][..], Some(20_000)).ok();
    osd.format(None).ok();
    rig.try_upkeep();
}

fn look(osd: &mut Osd) {
    const MANY: usize = 1000;
    let everything = [AttributeId::new(u32::MAX, u32::MAX)];
    osd.extents(ObjectId::ROOT).take(MANY).for_each(drop);
    osd.probe(0, Level::Containers, 0).take(MANY).for_each(drop);
    osd.list(Listing::Members(sample::TRACKING)).take(MANY).for_each(drop);
    osd.list_with(Listing::Objects(object(0).partition), 0, &everything).take(MANY).for_each(drop);
    for id in [ObjectId::ROOT, ObjectId::partition(object(0).partition), sample::GROUP] {
        osd.get_attributes(id, &everything).ok();
    }
    for id in (0..4).map(object) {
        osd.read(id, 0, &mut [0; 30_000]).ok();
        osd.map(id, 0).take(MANY).for_each(drop);
    }
    for fork in [1, u64::MAX] {
        let mut batch = osd_initiator::Batch::new();
        osd.batch(CONTAINER, batch.read(span(fork, 0, u64::MAX), Condition::None)).ok();
    }
}
