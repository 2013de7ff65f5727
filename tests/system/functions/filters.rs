//! Reading through filters.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use osd_initiator::{Cause, Form};
use osd_protocol::CopySource;
use osd_protocol::attribute::user;
use osd_protocol::record::{Condition, Level, Records, Scope, Versioning};
use osd_store::{Medium, MediumError};
use osd_tests::programs::noise;
use osd_tests::simulation::{contents, refusal};

use super::*;

const COPY: &str =
    "(drop (call $output (i32.const 0) (call $input (i32.const 0) (local.get $length))))";

/// A filter that copies its input, and then adds a byte.
fn suffix(osd: &mut Osd, byte: u8) -> ObjectId {
    let add = format!("(i32.store8 (i32.const 0) (i32.const {byte}))");
    load_text(osd, &format!("{COPY} {add} (drop (call $output (i32.const 0) (local.get $last)))"))
}

fn selected(table: &[u8], least: u32) -> Vec<u8> {
    let value = |line: &str| line.split(',').nth(1).unwrap().parse::<u32>().unwrap();
    let lines = str::from_utf8(table).unwrap().split_inclusive('\n');
    lines.filter(|line| value(line) >= least).collect::<String>().into_bytes()
}

#[test]
fn a_chain_runs_from_the_root_down_and_by_number() {
    let (_rig, _, mut osd) = device(2 << 20);
    osd.put(FILE, &b">"[..], None).and_then(|_| osd.create(object(1))).unwrap();
    for group in [object(9), object(8)] {
        osd.create_collection(group).and_then(|_| osd.join(FILE, group.object)).unwrap();
    }
    let bindings = [
        (FILE, 7, b'f'),
        (object(8), 1, b'd'),
        (FILE, 2, b'e'),
        (PARTITION, 1, b'b'),
        (object(9), 1, b'c'),
        (ObjectId::ROOT, 1, b'a'),
    ];
    for (holder, number, byte) in bindings {
        let function = suffix(&mut osd, byte);
        osd.bind(holder, number, function, b"").unwrap();
    }
    assert_eq!(output(&mut osd, FILE).unwrap(), b">abcdef");
    assert_eq!(output(&mut osd, object(1)).unwrap(), b"ab");
    assert_eq!(osd.get_attribute(FILE, user::FILTER_COUNT).unwrap().unwrap(), [6]);
    osd.force_remove_collection(object(9)).and_then(|()| osd.unbind(PARTITION, 1)).unwrap();
    assert_eq!(output(&mut osd, FILE).unwrap(), b">adef");
}

#[test]
fn offsets_and_ranges_address_the_output() {
    for encoded in [false, true] {
        let (_rig, _, mut osd) = device(8 << 20);
        let (data, select) = (table(12_000), load(&mut osd, "select"));
        if encoded {
            compress_and_encrypt(&mut osd, PARTITION);
        }
        osd.put(FILE, &data[..], None).unwrap();
        osd.bind(FILE, 1, select, b"field=2 min=40").unwrap();
        let (expected, mut rng) = (selected(&data, 40), fastrand::Rng::with_seed(1));
        let end = expected.len() as u64;
        assert!(output(&mut osd, FILE).unwrap() == expected);
        for _ in 0..8 {
            let ranges: Vec<_> = (0..rng.usize(1..5))
                .map(|_| rng.u64(..end - 9000))
                .map(|at| at..at + 9000)
                .collect();
            let wanted: Vec<_> = ranges
                .iter()
                .flat_map(|it| &expected[it.start as usize..it.end as usize])
                .copied()
                .collect();
            let mut got = vec![0; wanted.len()];
            assert_eq!(osd.read_ranges(FILE, &ranges, &mut got, Form::Auto).unwrap(), got.len());
            assert!(got == wanted, "{ranges:?}");
        }
        assert_eq!(osd.read(FILE, end - 1, &mut [0; 9]).unwrap(), 1);
        assert_eq!(osd.read(FILE, end, &mut [0; 9]).unwrap(), 0);
        assert_eq!(refusal(osd.read(FILE, end + 1, &mut [0; 9])), Cause::StartBeyondEnd);
    }
}

struct Counting(Disk, Arc<AtomicU64>);

impl Medium for Counting {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<(), MediumError> {
        self.1.fetch_add(buffer.len() as u64, Ordering::Relaxed);
        self.0.read(offset, buffer)
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), MediumError> {
        self.0.write(offset, bytes)
    }

    fn flush(&mut self) -> Result<(), MediumError> {
        self.0.flush()
    }
}

#[test]
fn sequential_readers_side_by_side_each_read_the_medium_once() {
    const SIZE: usize = 4 << 20;
    let (rig, disk, mut osd) = device(16 << 20);
    let (data, copy, read) =
        (noise(1, SIZE), load_text(&mut osd, COPY), Arc::new(AtomicU64::new(0)));
    osd.put(FILE, &data[..], None).and_then(|_| osd.bind(FILE, 1, copy, b"")).unwrap();
    rig.shut_down();
    let mut osd = Rig::mount(Counting(disk, read.clone()), 1 << 20).unwrap().osd();
    let mut piece = [0; 8192];
    for step in (0..SIZE / 2).step_by(piece.len()) {
        for at in [step + SIZE / 2, step] {
            osd.read(FILE, at as u64, &mut piece).unwrap();
            assert!(piece == data[at..][..piece.len()]);
        }
        // Other objects come and go without disturbing them.
        osd.create(object(1)).and_then(|id| osd.remove(id)).unwrap();
    }
    assert!(read.load(Ordering::Relaxed) < 2 * SIZE as u64, "{read:?}");
}

#[test]
fn a_change_in_mid_read_shows_at_once() {
    let (_rig, _, mut osd) = device(2 << 20);
    let (copy, marked) = (load_text(&mut osd, COPY), suffix(&mut osd, b'!'));
    osd.bind(PARTITION, 1, copy, b"").unwrap();
    type Change<'a> = &'a dyn Fn(&mut Osd) -> osd_initiator::Result<()>;
    let changes: [(Change, &[u8]); 5] = [
        (&|osd| osd.write(FILE, 2, b"X"), b"Xd"),
        (&|osd| osd.cut(FILE, 0, 1), b"d"),
        (&|osd| osd.put(FILE, &b"1234"[..], None).map(drop), b"34"),
        (
            &|osd| osd.remove(FILE).and_then(|()| osd.create_and_write(FILE, 0, b"wxyz")).map(drop),
            b"yz",
        ),
        (&|osd| osd.bind(PARTITION, 1, marked, b""), b"cd!"),
    ];
    for (change, expected) in changes {
        let mut buffer = [0; 8];
        osd.put(FILE, &b"abcd"[..], None).unwrap();
        osd.read(FILE, 0, &mut buffer[..2]).and_then(|_| change(&mut osd)).unwrap();
        let length = osd.read(FILE, 2, &mut buffer).unwrap();
        assert_eq!(&buffer[..length], expected);
    }
}

#[test]
fn a_long_read_pauses_and_the_library_reads_on() {
    const SIZE: u64 = 700 << 20;
    let (_rig, _, mut osd) = device(2 << 20);
    // A byte for each slice of 64 KiB.
    let sparse = load_text(&mut osd, "(drop (call $output (i32.const 0) (i32.const 1)))");
    osd.create(FILE).and_then(|_| osd.set_length(FILE, SIZE)).unwrap();
    osd.bind(FILE, 1, sparse, b"").unwrap();
    let slices = (SIZE >> 16) as usize;
    let mut cdb = osd_protocol::cdb::Cdb::new(osd_protocol::cdb::Action::Read, FILE);
    cdb.set_length(slices as u64);
    let paused = osd.execute(&cdb, &[], &mut vec![0; slices]).unwrap().sense.unwrap();
    assert!(paused.cause == Cause::ReadUnfinished && (1..slices as u64).contains(&paused.detail));
    assert_eq!(output(&mut osd, FILE).unwrap().len(), slices);
    let ranges: Vec<_> = (0..slices as u64 / 10).map(|index| 10 * index..10 * index + 3).collect();
    let mut got = vec![1; 3 * ranges.len()];
    assert_eq!(osd.read_ranges(FILE, &ranges, &mut got, Form::Strided).unwrap(), got.len());
    assert!(got.iter().all(|byte| *byte == 0));
}

#[test]
fn a_function_that_fails_fails_its_own_command_and_says_why() {
    let (_rig, _, mut osd) = device(2 << 20);
    osd.put(FILE, &b"1,2\n3,4\n5,six\n"[..], None)
        .and_then(|_| osd.put(object(1), &b"fine"[..], None))
        .unwrap();
    for (function, parameters, reason) in [
        (load_text(&mut osd, "unreachable"), "", "the function trapped"),
        (load_text(&mut osd, "(loop (br 0))"), "", "ran out of fuel"),
        (load_text(&mut osd, "(drop (memory.grow (i32.const 1000)))"), "", "too much memory"),
        (load(&mut osd, "select"), "field=2 min=0", "line 3"),
    ] {
        osd.bind(FILE, 1, function, parameters.as_bytes()).unwrap();
        let error = output(&mut osd, FILE).unwrap_err();
        assert_eq!(
            error.sense().map(|sense| (sense.cause, sense.detail)),
            Some((Cause::FunctionFailed, function.object))
        );
        assert!(
            error.to_string().starts_with("0x10000/0x10000: a function failed")
                && error.to_string().contains(reason),
            "{error}"
        );
        assert_eq!(contents(&mut osd, object(1)).unwrap(), b"fine");
    }
}

#[test]
fn nothing_serves_the_data_past_its_functions() {
    let (_rig, _, mut osd) = device(2 << 20);
    osd.put(FILE, &b"raw"[..], None).unwrap();
    let (nothing, partition) = (load_text(&mut osd, ""), FILE.partition);
    osd.bind(PARTITION, 1, nothing, b"").unwrap();
    let data = Records { object: FILE.object, fork: 0, first: 0, last: 2 };
    let causes = [
        refusal(osd.read_records(partition, data, Condition::None)),
        refusal(osd.write_records(partition, data, Versioning::Auto, b"abc")),
        refusal(osd.write_records(
            partition,
            Records { object: object(1).object, ..data },
            Versioning::Auto,
            b"abc",
        )),
        refusal(osd.reset_records(partition, Scope::Fork(FILE.object, 0), Condition::None)),
        refusal(osd.probe(partition, Level::Runs(FILE.object, 0), 0).next().unwrap()),
        refusal(osd.copy(object(1), &[CopySource::new(FILE)])),
    ];
    assert_eq!(causes, [Cause::HasFunctions; 6]);
    osd.write_records(partition, Records { fork: 1, ..data }, Versioning::Auto, b"abc").unwrap();
}
