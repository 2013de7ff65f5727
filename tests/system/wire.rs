//! The device at the level of bytes: T10's layouts, the envelope, and malformed commands.

use fastrand::Rng;
use osd_core::Request;
use osd_initiator::{Cause, ObjectId, Options, Osd, Response, Sense, Transport};
use osd_protocol::attribute::{AttributeId, page, user};
use osd_protocol::cdb::{Action, AttributeParameters, Cdb, Span};
use osd_protocol::envelope::{self, Envelope};
use osd_protocol::record::{Operation, Records, Versioning};
use osd_protocol::segments::entry;
use osd_protocol::{FIRST_ID, Progress, Writer, vendor};
use osd_tests::simulation::{Rig, Snapshot, Workload, assert_clean, object};

type Reply = (Vec<u8>, Option<Sense>);

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<_> = text.chars().filter_map(|digit| digit.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] * 16 + pair[1]) as u8).collect()
}

fn scsi(rig: &Rig, nexus: u64, cdb: &[u8], data_out: &[u8], room: usize) -> Reply {
    let mut data_in = vec![0xee; room];
    let done = rig.request(Request::new(nexus, cdb, data_out, &mut data_in));
    data_in.truncate(done.data_in_len);
    (data_in, done.sense.map(|sense| *sense))
}

fn send(rig: &Rig, nexus: u64, tag: u32, sent: &[u8], room: usize) -> Reply {
    scsi(
        rig,
        nexus,
        &Envelope { collect: false, tag, length: sent.len() as u32 }.encode(),
        sent,
        room,
    )
}

fn run(rig: &Rig, cdb: &Cdb, data_out: &[u8], room: usize) -> Reply {
    send(rig, 0, 0, &[&envelope::header(cdb, room as u32), data_out].concat(), room)
}

fn cause(reply: Reply) -> Option<Cause> {
    reply.1.map(|sense| sense.cause)
}

fn command(action: Action, id: ObjectId, start: u64, length: u64) -> Cdb {
    let mut cdb = Cdb::new(action, id);
    cdb.set_start(start);
    cdb.set_length(length);
    cdb
}

/// A device whose object 1 holds `hello`.
fn greeting() -> Rig {
    let rig = Rig::new(4 << 20).0;
    rig.osd().put(object(1), &b"hello"[..], None).unwrap();
    rig
}

#[test]
fn a_write_sets_and_gets_attributes_in_the_standard_layout() {
    let rig = greeting();
    rig.osd().set_length(object(1), 0).unwrap();
    let mut cdb = command(Action::Write, object(1), 0, 5);
    let span = |offset, length| Span { offset, length };
    cdb.set_attributes(AttributeParameters::Lists {
        get: span(40, 16),
        retrieved: span(0, 32),
        set: span(8, 32),
    });
    let data_out = hex("68656c6c6f000000 0900000000000000 0001000000000001 0000000000000003
                        6162630000000000 0100000000000000 0000000100000082");
    let length = hex("0900000000000018 0000000100000082 0000000000000008 0000000000000005");
    assert_eq!(run(&rig, &cdb, &data_out, 32), (length.clone(), None));
    let stored = rig.osd().get_attribute(object(1), AttributeId::new(0x1_0000, 1)).unwrap();
    assert_eq!(stored.unwrap(), b"abc");

    // A short read still gets its attributes, behind a gap of zeros, cut to their allocation.
    let mut cdb = command(Action::Read, object(1), 0, 16);
    cdb.set_attributes(AttributeParameters::Lists {
        get: span(40, 16),
        retrieved: span(16, 28),
        set: span(0, 0),
    });
    let (data_in, sense) = run(&rig, &cdb, &data_out, 64);
    assert_eq!(data_in, [b"hello", &[0; 11][..], &length[..28]].concat());
    let sense = sense.unwrap();
    assert_eq!(
        (sense.code, sense.detail, sense.progress),
        ([1, 0x3b, 0x17], 5, Progress::Complete)
    );
}

#[test]
fn reading_at_and_past_the_end() {
    let rig = greeting();
    let read = |start, length| {
        let (data, sense) = run(&rig, &command(Action::Read, object(1), start, length), &[], 16);
        (data.len(), sense.map(|sense| (sense.code, sense.field)))
    };
    assert_eq!(read(0, 5), (5, None));
    assert_eq!(read(5, 0), (0, None));
    assert_eq!(read(5, 1), (0, Some(([1, 0x3b, 0x17], None))));
    assert_eq!(read(6, 1), (0, Some(([5, 0x24, 0], Some(40)))));
}

#[test]
fn the_inline_and_page_formats() {
    let rig = greeting();
    let mut cdb = command(Action::Append, object(1), 0, 3);
    cdb.set_attributes(AttributeParameters::Inline(user::USERNAME, b"eighteen bytes ..."));
    assert_eq!(run(&rig, &cdb, b"abc", 0), (Vec::new(), None));
    assert_eq!(
        rig.osd().get_attribute(object(1), user::USERNAME).unwrap().unwrap(),
        b"eighteen bytes ..."
    );

    let (retrieved, value) = (Span { offset: 0, length: 200 }, Span { offset: 8, length: 8 });
    let page = page::CURRENT_COMMAND;
    cdb.set_attributes(AttributeParameters::Page { page, retrieved, set: user::MAX_LENGTH, value });
    let (current, sense) = run(&rig, &cdb, &hex("6465660000000000 0000000000000063"), 200);
    assert_eq!((current.len(), sense), (76, None));
    assert_eq!(current[..8], hex("fffffffe 00000044"));
    assert_eq!(current[40..68], hex("80000000 0000000000010000 0000000000010001 0000000000000008"));

    let page = |id, page| {
        let mut cdb = command(Action::GetAttributes, id, 0, 0);
        cdb.set_attributes(AttributeParameters::Page {
            page,
            retrieved,
            set: AttributeId::default(),
            value,
        });
        run(&rig, &cdb, &[], 200)
    };
    assert_eq!(page(object(1), 2).0, hex("00000002 00000008 0000000000000063"));
    let partition = ObjectId::partition(FIRST_ID);
    for (id, number, count) in [
        (ObjectId::ROOT, 0x9000_0002, 0x24),
        (ObjectId::ROOT, 0x9000_0003, 0x0d),
        (partition, 0x3000_0002, 0x1c),
        (partition, 0x3000_0003, 0x1f),
        (object(1), 3, 0x1e),
        (object(1), 0x7777, 0),
    ] {
        let bytes = page(id, number).0;
        assert_eq!((bytes[7], bytes.len()), (count, 8 + usize::from(count)), "page {number:#x}");
    }
    assert_eq!(cause(page(object(1), 1)), Some(Cause::NoPageFormat));
    assert_eq!(cause(page(object(1), 0x3000_0002)), Some(Cause::WrongPage));
}

#[test]
fn list_continues_and_tells_of_changes() {
    let rig = greeting();
    assert_eq!(rig.osd().create_many(FIRST_ID, 3).unwrap(), 0x1_0002..=0x1_0004);
    let list = |from, identifier: &[u8]| {
        let mut cdb = command(Action::List, ObjectId::partition(FIRST_ID), from, 44);
        cdb.set_extension(u32::from_be_bytes(identifier.try_into().unwrap()));
        run(&rig, &cdb, &[], 44).0
    };
    let first = list(0, &[0; 4]);
    assert_eq!(first[..16], hex("0000000000000030 0000000000010003"));
    assert_eq!(first[20..], hex("00000084 0000000000010001 0000000000010002"));
    let second = list(0x1_0003, &first[16..20]);
    assert_eq!(second[..16], hex("0000000000000020 0000000000000000"));
    assert_eq!(second[20..], hex("00000084 0000000000010003 0000000000010004"));
    rig.osd().remove(object(4)).unwrap();
    assert_eq!(list(0x1_0003, &first[16..20])[23], 0x86);
}

#[test]
fn read_map_lists_data_and_holes_of_any_size() {
    let rig = greeting();
    rig.osd().write(object(1), 5, b"!").unwrap();
    rig.osd().write(object(1), 1 << 32 | 16, b"far").unwrap();
    let map = hex("0000000000000040
                   00000001 00000006 0000000000000000  00000002 ffffffff 0000000000000006
                   00000002 0000000b 0000000100000005  00000001 00000003 0000000100000010");
    assert_eq!(run(&rig, &command(Action::ReadMap, object(1), 0, 200), &[], 200), (map, None));
    rig.osd().set_length(object(1), u64::MAX).unwrap();
    let (start, _) = run(&rig, &command(Action::ReadMap, object(1), 0, 24), &[], 24);
    assert_eq!(start[..8], ((4 + (1u64 << 32)) * 16).to_be_bytes());
}

#[test]
fn a_host_can_identify_the_device() {
    let rig = greeting();
    let ask = |cdb| scsi(&rig, 0, &hex(cdb), &[], 255);
    let standard = ask("12 00 00 00ff 00").0;
    assert_eq!(
        (standard[0], &standard[8..16], &standard[62..64]),
        (0x11, &b"RUST-OSD"[..], &[4, 0x46][..])
    );
    assert_eq!(ask("12 00 00 0005 00").0, standard[..5]);
    assert_eq!(ask("12 01 00 00ff 00").0, hex("11000005 008083b1c0"));
    assert!(ask("12 01 83 00ff 00").0.ends_with(&ask("12 01 80 00ff 00").0[4..]));
    assert_eq!(ask("a0 00 00 000000 000000ff 0000").0, hex("00000008 00000000 0000000000000000"));
    assert_eq!(ask("00 00 00 00 00 00"), (Vec::new(), None));
    assert_eq!(ask("03 01 00 00 ff 00").0, hex("72000000 00000000"));
    assert_eq!(ask("12 01 b0 00ff 00").1.unwrap().code, [5, 0x24, 0]);
    assert_eq!(ask("28 00 00000000 00 0001 00").1.unwrap().code, [5, 0x20, 0]);
    assert_eq!(cause(ask("")), Some(Cause::UnknownOperation));
}

#[test]
fn parked_commands_run_once_when_collected_and_are_bounded() {
    let rig = greeting();
    let append =
        [&envelope::header(&command(Action::Append, object(1), 0, 1), 0)[..], b"!"].concat();
    let park = |nexus, tag| cause(send(&rig, nexus, tag, &append, 0));
    let collect = |nexus, tag| {
        cause(scsi(&rig, nexus, &Envelope { collect: true, tag, length: 0 }.encode(), &[], 0))
    };
    let length = || rig.osd().length(object(1)).unwrap();

    assert_eq!(
        (park(1, 9), park(1, 9), park(2, 9), length()),
        (None, Some(Cause::TagInUse), None, 5)
    );
    assert_eq!((collect(3, 9), collect(1, 0)), (Some(Cause::UnknownTag), Some(Cause::UnknownTag)));
    assert_eq!((collect(1, 9), collect(1, 9), length()), (None, Some(Cause::UnknownTag), 6));
    rig.disconnect(2);
    assert_eq!(collect(2, 9), Some(Cause::UnknownTag));

    assert!((1..=256).all(|tag| park(1, tag).is_none()));
    assert_eq!(
        (park(1, 257), collect(1, 100), park(1, 257)),
        (Some(Cause::TooManyParked), None, None)
    );
    assert_eq!((collect(1, 256), length()), (None, 8));
    rig.advance(60_001);
    assert_eq!(collect(1, 1), Some(Cause::UnknownTag));
    let large = [append.clone(), vec![0; 1 << 20]].concat();
    let parked = [1, 2, 3].map(|tag| cause(send(&rig, 1, tag, &large, 0)));
    assert_eq!(parked, [None, None, Some(Cause::TooManyParked)]);
}

#[test]
fn malformed_commands_are_named_and_write_nothing() {
    let (rig, disk) = Rig::new(4 << 20);
    rig.osd().put(object(1), &b"hello"[..], None).unwrap();
    rig.tick();
    disk.take_log();
    let refused = |cdb: &Cdb, data_out: &[u8]| cause(run(&rig, cdb, data_out, 512)).unwrap();
    let write = |start, length| command(Action::Write, object(1), start, length);

    for (at, value, expected) in [
        (0, 0x7e, Cause::UnknownOperation),
        (7, 192, Cause::InvalidField),
        (9, 0xa9, Cause::UnsupportedCommand),
        (10, 3, Cause::InvalidField),
        (10, 4, Cause::UnsupportedOption),
        (11, 0, Cause::InvalidField),
        (12, 1, Cause::InvalidField),
        (21, 0, Cause::ReservedPartitionId),
        (29, 0, Cause::ReservedObjectId),
        (39, 65, Cause::BufferTooShort),
        (32, 1, Cause::TransferTooLarge),
        (51, 48, Cause::MalformedContinuation),
        (51, 72, Cause::BufferTooShort),
        (55, 8, Cause::InvalidField),
    ] {
        let mut sent = [&envelope::header(&write(0, 1), 0)[..], &[0; 64]].concat();
        sent[at] = value;
        assert_eq!(cause(send(&rig, 0, 0, &sent, 0)), Some(expected), "byte {at}");
    }
    assert_eq!(cause(send(&rig, 0, 0, &[0x7f; 239], 0)), Some(Cause::MalformedEnvelope));
    assert_eq!(refused(&write(u64::MAX, 1), b"x"), Cause::RangeOverflow);
    for action in [Action::Clear, Action::Punch, Action::Read] {
        assert_eq!(
            refused(&command(action, object(1), 2, u64::MAX - 1), &[]),
            match action {
                Action::Read => Cause::TransferTooLarge,
                _ => Cause::RangeOverflow,
            }
        );
    }

    let count = |count: u64| count.to_be_bytes().to_vec();
    for (distribution, header, expected) in [
        (1, count(u64::MAX), Cause::SegmentCount),
        (1, [count(2), entry(0, 4).into()].concat(), Cause::SegmentCount),
        (1, [count(2), entry(0, 4).into(), entry(9, 0).into()].concat(), Cause::EmptySegment),
        (1, [count(1), entry(u64::MAX - 2, 4).into()].concat(), Cause::RangeOverflow),
        (1, [count(1), entry(0, 3).into()].concat(), Cause::SegmentDataMismatch),
        (2, entry(8, 0).into(), Cause::EmptySegment),
        (2, entry(u64::MAX, 2).into(), Cause::RangeOverflow),
    ] {
        let mut cdb = write(0, header.len() as u64 + 4);
        cdb.options = distribution;
        assert_eq!(refused(&cdb, &[&header[..], b"data"].concat()), expected);
    }

    for (list, expected) in [
        ("01000000 00000000", Cause::MalformedAttributeList),
        ("09000000 00000000 00010000 00000001 00000000 00000009 00", Cause::MalformedAttributeList),
        ("09000000 00000000 00000001 00000081 00000000 00000000", Cause::NotSettable),
        ("09000000 00000000 00010000 ffffffff 00000000 00000000", Cause::NotSettable),
        ("09000000 00000000 00000001 00000082 00000000 00000001 07", Cause::InvalidAttributeValue),
        ("09000000 00000000 30000001 00000009 00000000 00000001 07", Cause::WrongPage),
    ] {
        let (mut cdb, list, none) = (write(0, 1), hex(list), Span::default());
        let set = Span { offset: 0, length: list.len() as u32 };
        cdb.set_attributes(AttributeParameters::Lists { get: none, retrieved: none, set });
        assert_eq!(refused(&cdb, &list), expected);
    }

    let range = |first, last| Records { object: 1, fork: 1, first, last };
    for (records, versioning, length, repeats, expected) in [
        (range(2, 1), Versioning::Auto, 0, 1, Cause::RangeOverflow),
        (range(0, 2), Versioning::Auto, 4, 1, Cause::UnevenRecords),
        (range(0, u64::MAX), Versioning::Auto, 4, 1, Cause::UnevenRecords),
        (range(0, 0), Versioning::None(0), 4, 1, Cause::VersionZero),
        (range(0, 0), Versioning::Auto, 5, 1, Cause::BufferTooShort),
        (range(0, 0), Versioning::Auto, u64::MAX, 2, Cause::TransferTooLarge),
        (range(0, 0), Versioning::Auto, 0, 1025, Cause::BatchTooLarge),
        (range(0, 0), Versioning::Auto, 0, 0, Cause::MalformedParameters),
    ] {
        let mut buffer = [0; 16 << 10];
        let mut parameters = Writer::new(&mut buffer);
        (0..repeats).for_each(|_| {
            vendor::put(&mut parameters, &Operation::Write { records, versioning, length })
        });
        let (mut cdb, size) =
            (command(Action::Records, ObjectId::partition(1), 0, 512), parameters.position());
        cdb.set_extension(size as u32);
        assert_eq!(refused(&cdb, &buffer[..size + 4]), expected);
    }
    assert_eq!(disk.events(), 0);
}

/// Before each command that it passes on, gives a second device a damaged copy.
struct Mutator {
    real: Rig,
    victim: Rig,
    rng: Rng,
}

impl Transport for Mutator {
    fn execute(&mut self, request: osd_initiator::Request<'_>) -> osd_initiator::Result<Response> {
        let (original, room, rng) =
            (request.data_out.concat(), request.data_in.len(), &mut self.rng);
        if !original.is_empty() {
            let mut sent = original.clone();
            for _ in 0..rng.u32(1..4) {
                let places = [
                    rng.usize(8..80),
                    rng.usize(32..56),
                    rng.usize(236..300),
                    rng.usize(..sent.len()),
                ];
                let at = places[rng.usize(..4)].min(sent.len() - 1);
                match rng.u32(..8) {
                    0 => sent[8..10].copy_from_slice(
                        &(Action::ALL[rng.usize(1..Action::ALL.len())] as u16).to_be_bytes(),
                    ),
                    1 => sent.iter_mut().skip(at).take(8).for_each(|byte| *byte = 0xff),
                    2 => sent[at] = rng.u8(..),
                    _ => sent[at] ^= 1 << rng.u8(..8),
                }
            }
            let before = rng.u32(..40) == 0;
            let digest =
                || Snapshot::of(&mut self.victim.osd()).map(|snapshot| snapshot.digest()).ok();
            let before = before.then(digest);
            let (_, sense) = send(&self.victim, 0, 0, &sent, room);
            if before.is_some() && sense.is_some_and(|sense| sense.progress == Progress::None) {
                assert_eq!(before, Some(digest()), "{sense:?}");
            }
            send(&self.victim, 0, 0, &original, room);
        }
        self.real.execute(request)
    }
}

#[test]
fn mutated_commands_cause_no_panic_and_no_damage() {
    let rounds = std::env::var("OSD_ROUNDS").map_or(6, |rounds| rounds.parse().unwrap());
    for seed in 0..rounds {
        let (real, victim) = (Rig::new(8 << 20).0, Rig::new(2 << 20).0);
        let mutator = Mutator { real, victim: victim.clone(), rng: Rng::with_seed(seed) };
        let (mut osd, mut workload) =
            (Osd::new(mutator, Options::default()).unwrap(), Workload::new(seed));
        for step in 0..1000 {
            workload.step(&mut osd);
            if step % 100 == 0 {
                Snapshot::of(&mut osd).unwrap();
                osd.extents(ObjectId::ROOT).for_each(drop);
                osd.map(object(0), 0).for_each(drop);
                assert_clean(&mut osd);
            }
        }
        assert_clean(&mut victim.osd());
    }
}
