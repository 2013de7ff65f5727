//! Data that goes through codecs.

use std::collections::BTreeSet;
use std::io::Read;

use fastrand::Rng;
use osd_core::{Request, Step};
use osd_initiator::{Cause, Form, Result};
use osd_protocol::cdb::{Action, Cdb};
use osd_protocol::envelope::{self, Envelope};
use osd_store::MIN_MEMORY;
use osd_tests::programs::noise;
use osd_tests::simulation::{Event, assert_clean, contents, damage, refusal};

use super::*;

const CHUNK: usize = 32 << 10;

/// Makes one random change to the object and to the model.
fn change(osd: &mut Osd, model: &mut Vec<u8>, rng: &mut Rng, text: &[u8]) -> Result<()> {
    // Many places and sizes lie on, or next to, the edge of a chunk.
    let mut number = |most: usize| match rng.u8(..4) {
        0 => (rng.usize(..4) * CHUNK + rng.usize(..3)).saturating_sub(1).min(most),
        1 => rng.usize(..=most.min(700)),
        _ => rng.usize(..=most),
    };
    let (at, length, kind) = (number(model.len()), number(80_000), number(1 << 20) % 12);
    let data = &text[number(text.len() - 80_000)..][..length];
    let mut overwrite = |at: usize, data: &[u8]| {
        if !data.is_empty() {
            model.resize(model.len().max(at + data.len()), 0);
            model[at..][..data.len()].copy_from_slice(data);
        }
    };
    match kind {
        0 | 1 => osd.write(FILE, at as u64, data).map(|()| overwrite(at, data)),
        2 => osd.write(FILE, (at + length) as u64, data).map(|()| overwrite(at + length, data)),
        3 | 4 => {
            let (size, gap) = (number(3000) + 1, number(40_000));
            let starts =
                (0..length.min(20 * size) / size).map(|index| at + index * (size + gap) % 150_000);
            let ranges: Vec<_> = starts.map(|at| at as u64..(at + size) as u64).collect();
            osd.write_ranges(FILE, &ranges, &data[..ranges.len() * size], Form::List)?;
            ranges
                .iter()
                .zip(data.chunks(size))
                .for_each(|(range, bytes)| overwrite(range.start as usize, bytes));
            Ok(())
        }
        5 => osd.clear(FILE, at as u64, length as u64).map(|()| overwrite(at, &vec![0; length])),
        6 => osd.append(FILE, data).map(|_| model.extend(data)),
        7 => osd
            .insert(FILE, at as u64, data)
            .map(|()| drop(model.splice(at..at, data.iter().copied()))),
        8 | 9 => osd
            .cut(FILE, at as u64, length as u64)
            .map(|()| drop(model.drain(at..model.len().min(at + length)))),
        10 => osd
            .set_length(FILE, (at + length / 8) as u64)
            .map(|()| model.resize(at + length / 8, 0)),
        _ => osd.put(FILE, data, None).map(|_| *model = data.to_vec()),
    }
}

#[test]
fn compressed_and_encrypted_data_follows_a_model_and_leaves_no_plain_text() {
    let text = table(10_000);
    for seed in 0..3 {
        let (_rig, disk, mut osd) = device(8 << 20);
        // Without the cipher it is quick enough for many more steps.
        let [_, cipher] = compress_and_encrypt(&mut osd, PARTITION);
        if seed > 0 {
            osd.unbind(PARTITION, 2).and_then(|()| osd.remove(cipher)).unwrap();
        }
        osd.create(FILE).unwrap();
        let (mut model, mut rng) = (Vec::new(), Rng::with_seed(seed));
        for step in 0..if seed == 0 { 60 } else { 300 } {
            change(&mut osd, &mut model, &mut rng, &text).unwrap();
            assert!(contents(&mut osd, FILE).unwrap() == model, "seed {seed}, step {step}");
            let (at, mut part) = (rng.usize(..=model.len()), vec![0; rng.usize(..50_000)]);
            let length = osd.read(FILE, at as u64, &mut part).unwrap();
            assert!(part[..length] == model[at..model.len().min(at + part.len())]);
            for hole in osd.map(FILE, 0).map(Result::unwrap).filter(|stretch| stretch.hole) {
                assert!(
                    model[hole.offset as usize..][..hole.length as usize]
                        .iter()
                        .all(|byte| *byte == 0)
                );
            }
        }
        assert_clean(&mut osd);
        let written =
            |event: &Event| matches!(event, Event::Write(_, bytes) if contains(bytes, b"confid"));
        assert_eq!(disk.take_log().iter().any(written), seed > 0);
    }
}

#[test]
fn a_power_cut_leaves_encoded_data_as_after_some_command() {
    let (rig, disk, mut osd) = device(2 << 20);
    compress_and_encrypt(&mut osd, PARTITION);
    osd.create(FILE).unwrap();
    rig.shut_down();
    disk.take_log();
    let (mut durable, text, mut rng) = (disk.contents(), table(5000), Rng::with_seed(5));
    let (mut model, mut states) = (Vec::new(), vec![(0, Vec::new(), true)]);
    for step in 0..16 {
        change(&mut osd, &mut model, &mut rng, &text).unwrap();
        let flushed = step % 4 == 3 && osd.flush().is_ok();
        states.push((disk.events(), model.clone(), flushed));
    }

    let (log, mut unflushed) = (disk.take_log(), Vec::new());
    for (index, event) in log.iter().enumerate() {
        let apply = |image: &mut Vec<u8>, (at, bytes): (usize, &[u8])| {
            image[at..][..bytes.len()].copy_from_slice(bytes)
        };
        match event {
            Event::Write(at, bytes) => unflushed.push((*at, &bytes[..])),
            Event::Flush => unflushed.drain(..).for_each(|write| apply(&mut durable, write)),
        }
        let mut image = durable.clone();
        for (at, bytes) in &unflushed {
            let kept = if rng.u8(..8) == 0 { rng.usize(..=bytes.len()) } else { bytes.len() };
            apply(&mut image, (*at, &bytes[..kept]));
        }
        assert!(!contains(&image, b"confid"));
        let mut osd = Rig::mount(Disk::new(image), MIN_MEMORY).unwrap().osd();
        let done = states.partition_point(|state| state.0 <= index + 1);
        let oldest = states[..done].iter().rposition(|state| state.2).unwrap();
        let found = contents(&mut osd, FILE).unwrap();
        assert!(
            states.iter().take(done + 1).skip(oldest).any(|state| state.1 == found),
            "event {index}"
        );
        assert!(damage(&mut osd).unwrap().iter().all(|it| *it == osd_protocol::Damage::Superblock));
    }
}

#[test]
fn stored_data_keeps_its_codecs_whatever_is_bound_later() {
    let (_rig, disk, mut osd) = device(4 << 20);
    let (data, plain) = (table(5000), object(1));
    osd.put(plain, &b"older"[..], None).unwrap();
    let [lz4, cipher] = compress_and_encrypt(&mut osd, PARTITION);
    osd.create_and_write(FILE, 0, &data).and_then(|_| osd.append(plain, b" and plain")).unwrap();
    let used = osd.get_attributes(FILE, &[osd_protocol::attribute::user::DATA_SPACE]).unwrap();
    assert!(
        used.number(osd_protocol::attribute::user::DATA_SPACE).unwrap() < data.len() as u64 * 2 / 3
    );

    osd.unbind(PARTITION, 1).unwrap();
    osd.bind(PARTITION, 2, cipher, &[b"key=", &[b'f'; 64][..]].concat()).unwrap();
    osd.append(FILE, b"confidential too").unwrap();
    assert_eq!(contents(&mut osd, FILE).unwrap(), [&data[..], b"confidential too"].concat());
    assert_eq!(contents(&mut osd, plain).unwrap(), b"older and plain");
    let codecs =
        |osd: &mut Osd, id| Vec::from_iter(osd.codecs(id).unwrap().iter().map(|it| it.function));
    assert_eq!([codecs(&mut osd, FILE), codecs(&mut osd, plain)], [vec![lz4, cipher], vec![]]);
    osd.put(FILE, &data[..], None).unwrap();
    assert_eq!(codecs(&mut osd, FILE), [cipher]);
    assert!(!contains(&disk.contents(), b"confid"));
}

#[test]
fn equal_chunks_never_share_a_nonce() {
    let (_rig, disk, mut osd) = device(4 << 20);
    let cipher = load(&mut osd, "xchacha20poly1305");
    osd.bind(PARTITION, 1, cipher, KEY).unwrap();
    disk.take_log();
    for _ in 0..3 {
        osd.put(FILE, &[0; 4 * CHUNK][..], None).unwrap();
    }
    let nonces = disk.take_log().into_iter().filter_map(|event| match event {
        Event::Write(_, bytes) if bytes.len() == CHUNK => Some(bytes[..24].to_vec()),
        _ => None,
    });
    assert_eq!(BTreeSet::from_iter(nonces).len(), 12);
}

#[test]
fn a_codec_that_fails_midway_leaves_no_partial_write() {
    let (_rig, _, mut osd) = device(4 << 20);
    // It copies, and traps on a chunk that starts with a zero.
    let module = wat::parse_str(
        r#"(module
        (import "osd" "input" (func $input (param i32 i32) (result i32)))
        (import "osd" "output" (func $output (param i32 i32) (result i32)))
        (memory (export "memory") 2)
        (func (export "init") (param i32) (result i32) i32.const 0)
        (func $copy (export "decode") (param i32) (result i32)
            (drop (call $output (i32.const 0) (call $input (i32.const 0) (local.get 0))))
            (drop (i32.div_u (i32.const 1) (i32.load8_u (i32.const 0)))) i32.const 0)
        (func (export "encode") (param i32 i64 i64 i64) (result i32) (call $copy (local.get 0))))"#,
    );
    let codec = osd
        .load_function(ObjectId::partition(1), &sign("picky", Kind::Codec, &module.unwrap()))
        .unwrap();
    osd.bind(PARTITION, 1, codec, b"")
        .and_then(|()| osd.put(FILE, &[1; 2 * CHUNK][..], None))
        .unwrap();
    let bad = [[2; 2 * CHUNK], [0; 2 * CHUNK]].concat();
    let causes = [
        refusal(osd.write(FILE, 0, &bad)),
        refusal(osd.insert(FILE, 5, &bad)),
        refusal(osd.put(FILE, &bad[..], None)),
        refusal(osd.create_and_write(object(1), 0, &bad)),
    ];
    assert_eq!(causes, [Cause::FunctionFailed; 4]);
    assert_eq!(contents(&mut osd, FILE).unwrap(), [1; 2 * CHUNK]);
    assert_eq!(refusal(osd.length(object(1))), Cause::NoSuchObject);
}

#[test]
fn an_upload_does_not_outlast_a_change_of_its_codecs() {
    struct Rebinding(Osd, usize);
    impl Read for Rebinding {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            if self.1 > 1 << 20 {
                self.0.unbind(PARTITION, 1)?;
                return Ok(0);
            }
            self.1 += buffer.len();
            Ok(buffer.len())
        }
    }
    let (rig, _, mut osd) = device(8 << 20);
    let lz4 = load(&mut osd, "lz4");
    osd.bind(PARTITION, 1, lz4, b"").unwrap();
    assert_eq!(refusal(osd.put(FILE, Rebinding(rig.osd(), 0), None)), Cause::CodecsChanged);
    osd.remove(lz4).and_then(|()| osd.remove_partition(FILE.partition)).unwrap();
}

#[test]
fn huge_ranges_cost_only_what_is_stored_and_scattered_ones_have_a_limit() {
    let (_rig, _, mut osd) = device(4 << 20);
    let (lz4, far) = (load(&mut osd, "lz4"), u64::MAX - 10);
    osd.bind(PARTITION, 1, lz4, b"")
        .and_then(|()| osd.create_and_write(FILE, 0, b"front"))
        .unwrap();
    osd.write(FILE, far, b"the end...").and_then(|()| osd.clear(FILE, 4, far - 4)).unwrap();
    osd.cut(FILE, 2, far + 2).unwrap();
    assert_eq!(contents(&mut osd, FILE).unwrap(), b"frend...");
    let ranges: Vec<_> = (0..5000).map(|index| index << 20..(index << 20) + 1).collect();
    assert_eq!(
        refusal(osd.write_ranges(FILE, &ranges, &noise(1, 5000), Form::Auto)),
        Cause::TooManyChunks
    );

    // What took several writes can still be read in one call.
    let (data, mut expected) = (noise(2, 5000), vec![0; 5000 * 600]);
    let ranges: Vec<_> = (1..=5000).map(|index| 600 * index - 1..600 * index).collect();
    osd.set_length(FILE, 0).unwrap();
    for (ranges, data) in ranges.chunks(2500).zip(data.chunks(2500)) {
        osd.write_ranges(FILE, ranges, data, Form::Auto).unwrap();
    }
    ranges.iter().zip(&data).for_each(|(range, byte)| expected[range.start as usize] = *byte);
    let mut got = vec![0; 5000];
    assert_eq!(osd.read_ranges(FILE, &ranges, &mut got, Form::Auto).unwrap(), 5000);
    assert!(got == data && contents(&mut osd, FILE).unwrap() == expected);
}

#[test]
fn no_condition_or_probe_takes_encoded_data_for_absent() {
    use osd_protocol::record::{Condition, Level, Scope};
    let (_rig, _, mut osd) = device(2 << 20);
    let lz4 = load(&mut osd, "lz4");
    osd.bind(PARTITION, 1, lz4, b"").and_then(|()| osd.put(FILE, &b"data"[..], None)).unwrap();
    for scope in [Scope::Object(FILE.object), Scope::Container] {
        let mut reset = |condition| refusal(osd.reset_records(FILE.partition, scope, condition));
        assert_eq!(
            [reset(Condition::Equal(0)), reset(Condition::All(1))],
            [Cause::VersionConflict; 2]
        );
    }
    assert_eq!(osd.probe(FILE.partition, Level::Objects, 0).count(), 1);
}

#[test]
fn other_commands_run_while_a_codec_works_and_are_not_overwritten() {
    let (rig, _, mut osd) = device(4 << 20);
    compress_and_encrypt(&mut osd, PARTITION);
    osd.put(FILE, &b"0123456789"[..], None).unwrap();
    let mut cdb = Cdb::new(Action::Write, FILE);
    cdb.set_length(2);
    let data_out = &[&envelope::header(&cdb, 0)[..], b"AB"].concat();
    let cdb = &Envelope { collect: false, tag: 0, length: data_out.len() as u32 }.encode();
    for (interruptions, cause, expected) in
        [(99, Some(Cause::Busy), "0123456789+++++++++"), (2, None, "AB23456789+++++++++++")]
    {
        let (mut step, mut left) =
            (rig.begin(Request::new(1, cdb, data_out, &mut [])), interruptions);
        let done = loop {
            let mut job = match step {
                Step::Waiting(job) => job,
                Step::Done(done) => break done,
            };
            while job.work() {}
            if left > 0 {
                left -= 1;
                osd.append(FILE, b"+").unwrap();
            }
            step = rig.resume(job, &mut []);
        };
        assert_eq!(done.sense.map(|sense| sense.cause), cause);
        assert_eq!(contents(&mut osd, FILE).unwrap(), expected.as_bytes());
    }
}
