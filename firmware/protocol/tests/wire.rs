//! The codecs against byte layouts worked out from the standard.

use osd_protocol::attribute::{AttributeId, user};
use osd_protocol::cdb::{self, Action, AttributeParameters, Cdb, Span};
use osd_protocol::record::{BatchItem, Outcome, Position};
use osd_protocol::segments::{Distribution, Segments, entry};
use osd_protocol::text::{ParseError, parse_number, parse_size};
use osd_protocol::{Cause, ObjectId, Progress, Sense, SenseData, Writer, vendor};

const ID: ObjectId = ObjectId::new(0x1_0000, 0x1_0001);

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[test]
fn a_write_with_attribute_lists_has_the_standard_layout() {
    let mut cdb = Cdb::new(Action::Write, ID);
    cdb.timestamps = cdb::KEEP_TIMESTAMPS;
    cdb.set_length(5);
    let lists = AttributeParameters::Lists {
        get: Span { offset: 40, length: 16 },
        retrieved: Span { offset: 0, length: 32 },
        set: Span { offset: 8, length: 32 },
    };
    cdb.set_attributes(lists);
    assert_eq!(cdb.bytes().len(), cdb::LENGTH);
    assert_eq!(
        hex(&cdb.bytes()[..80]),
        "7f000000000000e4888600307f00000000000000000100000000000000010001\
         000000000000000500000000000000000000000000000010b000000500000020\
         b000000000000020b000000100000000"
    );
    assert_eq!(cdb.attributes(), Ok(lists));
}

#[test]
fn an_offset_or_value_that_cannot_be_encoded_is_refused() {
    let mut cdb = Cdb::new(Action::SetAttributes, ID);
    let (none, odd) = (Span::default(), Span { offset: 12, length: 8 });
    cdb.set_attributes(AttributeParameters::Lists { get: none, retrieved: none, set: odd });
    assert_eq!(cdb.attributes().unwrap_err().field, Some(72));
    cdb.set_attributes(AttributeParameters::Inline(user::USERNAME, &[1; 19]));
    assert_eq!(cdb.attributes().unwrap_err().field, Some(60));
    cdb.set_attributes(AttributeParameters::Inline(user::USERNAME, &[1; 18]));
    assert_eq!(cdb.attributes(), Ok(AttributeParameters::Inline(user::USERNAME, &[1; 18])));
}

#[test]
fn a_short_read_has_the_standard_sense() {
    let mut sense = Sense::new(Cause::ReadPastEnd).about(ID).with_detail(5);
    sense.progress = Progress::Complete;
    assert_eq!(
        hex(SenseData::from(sense).bytes()),
        "72013b1700000038800a00200000000000000005010a00000000000000000005\
         061e00000000000000000000b010303000000000000100000000000000010001"
    );
}

#[test]
fn an_aborted_command_has_the_standard_sense() {
    let sense = SenseData::from(Cause::Aborted);
    assert_eq!(hex(&sense.bytes()[..4]), "720b0006");
    assert_eq!(hex(&sense.bytes()[8..12]), "800a000e");
    assert_eq!(SenseData::decode(sense.bytes()).unwrap().cause, Cause::Aborted);
    assert!(!Cause::Aborted.is_recovered());
}

#[test]
fn the_fullest_sense_survives_the_wire_and_any_truncation() {
    let sense = Sense::new(Cause::ReadPastEnd).about(ID).at(40).with_detail(7);
    let mut sense = sense.about_attribute(AttributeId::new(1, 2));
    sense.progress = Progress::Complete;
    let sense = SenseData::from(sense);
    let bytes = sense.bytes();
    assert_eq!(SenseData::decode(bytes), Some(sense));
    for length in 8..bytes.len() {
        assert_eq!(SenseData::decode(&bytes[..length]).unwrap().code, [1, 0x3b, 0x17]);
    }
}

#[test]
fn segments_are_placed_and_checked() {
    let strided = |stride, each, start, length| {
        Segments::new(Distribution::Strided, &entry(stride, each), start, length, 4)
            .map(Vec::from_iter)
            .map_err(|sense| sense.cause)
    };
    assert_eq!(strided(10, 4, 100, 9), Ok(vec![(100, 4), (110, 4), (120, 1)]));
    assert_eq!(strided(u64::MAX, 4, 100, 4), Ok(vec![(100, 4)]));
    assert_eq!(strided(u64::MAX, 4, 100, 5), Err(Cause::RangeOverflow));
    assert_eq!(strided(10, 0, 0, 9), Err(Cause::EmptySegment));
    assert_eq!(strided(10, 1, 0, 5), Err(Cause::TooManySegments));

    let list = [entry(8, 2), entry(0, 3)].concat();
    assert_eq!(Vec::from_iter(Segments::listed(&list, 1, 5, 4).unwrap()), [(9, 2), (1, 3)]);
    for length in [4, 6] {
        let refusal = Segments::listed(&list, 1, length, 4).unwrap_err();
        assert_eq!(refusal.cause, Cause::SegmentDataMismatch);
    }
    let refusal = Distribution::List.header_length(&[0xff; 24]).unwrap_err();
    assert_eq!(refusal.cause, Cause::SegmentCount);
}

#[test]
fn the_largest_batch_item_fits_its_stated_size() {
    let stopped = Some(Position { object: u64::MAX, fork: u64::MAX, record: u64::MAX });
    let mut outcome = Outcome::default();
    (outcome.count, outcome.version) = (1 << 64, u64::MAX);
    (outcome.stopped, outcome.paused) = (stopped, true);
    let mut counter = Writer::new(&mut []);
    vendor::put(&mut counter, &BatchItem::Done(outcome));
    assert!(counter.position() <= BatchItem::MAX_SIZE);
}

#[test]
fn sizes_are_read_as_people_type_them() {
    for text in ["64M", "64m", "64MiB", "64mib", "64 MB", " 0x40M ", "0X4000000", "65536k"] {
        assert_eq!(parse_size(text), Ok(64 << 20), "{text}");
    }
    assert_eq!(parse_size("1.5G"), Err(ParseError::UnknownUnit));
    assert_eq!(parse_size("16E"), Err(ParseError::TooLarge));
    assert_eq!(parse_size("-1"), Err(ParseError::NotANumber));
    assert_eq!(parse_number("0xffffffffffffffff"), Ok(u64::MAX));
    assert_eq!(parse_number("18446744073709551616"), Err(ParseError::TooLarge));
    assert_eq!(parse_number("1K"), Err(ParseError::NotANumber));
}
