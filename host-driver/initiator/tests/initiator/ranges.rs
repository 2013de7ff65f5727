#![allow(clippy::single_range_in_vec_init, reason = "a list of one range is a case to test")]

use std::ops::Range;

use osd_initiator::protocol::cdb::{self, Action};
use osd_initiator::protocol::segments::Distribution;
use osd_initiator::{Cause, Error, Form, ObjectId};

use crate::rig::*;

const FORMS: [Form; 5] =
    [Form::Auto, Form::Contiguous, Form::List, Form::Continuation, Form::Strided];

fn strided(start: u64, stride: u64, length: u64, count: u64) -> Vec<Range<u64>> {
    (0..count).map(|index| start + index * stride..start + index * stride + length).collect()
}

fn total(ranges: &[Range<u64>]) -> usize {
    ranges.iter().map(|range| (range.end - range.start) as usize).sum()
}

fn indices(ranges: &[Range<u64>]) -> impl Iterator<Item = usize> {
    ranges.iter().cloned().flatten().map(|at| at as usize)
}

#[test]
fn every_form_moves_the_same_bytes() {
    let mut random = fastrand::Rng::with_seed(1);
    let scattered = (0..600).map(|_| random.u64(..40_000)).map(|at| at..at + 1 + at % 90).collect();
    let regular = [
        vec![],
        vec![7..20_000],
        strided(3, 66, 64, 500),
        strided(0, 10, 10, 900),
        strided(5, 3, 8, 900),
        strided(5, 0, 8, 3),
        vec![0..9000, 10_000..19_000, 20_000..20_010],
    ];
    let irregular = [scattered, vec![50..60, 0..9000, 9000..9001, 3..4]];
    let cases = regular.iter().map(|ranges| (ranges, &FORMS[..]));
    let cases = cases.chain(irregular.iter().map(|ranges| (ranges, &FORMS[..4])));

    let mut rigs = Rig::both();
    for (case, (ranges, forms)) in cases.enumerate() {
        let data = noise(case as u64, total(ranges));
        let mut model = vec![0; indices(ranges).max().map_or(0, |last| last + 1)];
        indices(ranges).zip(&data).for_each(|(at, byte)| model[at] = *byte);
        let gathered: Vec<_> = indices(ranges).map(|at| model[at]).collect();
        for Rig { osd, .. } in &mut rigs {
            for form in forms.iter().copied() {
                let any = ObjectId::partition(P);
                let created = osd.create_and_write_ranges(any, ranges, &data, form).unwrap();
                assert!(contents(osd, created) == model, "case {case}, {form:?}");
                osd.set_length(ID, 0).unwrap();
                osd.write_ranges(ID, ranges, &data, form).unwrap();
                assert!(contents(osd, ID) == model, "case {case}, {form:?}");
                let mut read = vec![0; data.len()];
                assert_eq!(osd.read_ranges(ID, ranges, &mut read, form).unwrap(), data.len());
                assert!(read == gathered, "case {case}, {form:?}");
            }
        }
    }
}

#[test]
fn the_most_compact_form_is_chosen() {
    let mut rig = Rig::wide();
    for (ranges, expected, header) in [
        (vec![4..8, 8..9, 9..30], Distribution::Contiguous, 0),
        (strided(9, 66, 64, 100_000), Distribution::Strided, 16),
        (vec![0..4, 4..8, 10..18, 20..21], Distribution::Strided, 16),
        (vec![10..18, 0..8], Distribution::List, 8 + 2 * 16),
        (vec![0..4, 4..8, 10..19], Distribution::List, 8 + 2 * 16),
    ] {
        rig.osd.write_ranges(ID, &ranges, &noise(1, total(&ranges)), Form::Auto).unwrap();
        let [sent] = &rig.sent()[..] else { panic!("one command must do") };
        assert_eq!(sent.options & cdb::DISTRIBUTION, expected as u8);
        assert_eq!(sent.length() as usize, header + total(&ranges));
    }
}

#[test]
fn ranges_are_split_at_the_segment_limit() {
    let mut rig = Rig::wide();
    let ranges = strided(0, 2, 1, rig.osd.limits().max_segments as u64 + 1);
    rig.osd.set_length(ID, 1 << 20).unwrap();
    rig.sent();
    let mut read = vec![1; ranges.len()];
    assert_eq!(rig.osd.read_ranges(ID, &ranges, &mut read, Form::Auto).unwrap(), ranges.len());
    assert_eq!(rig.actions(), [Action::Read; 2]);
    assert!(read.iter().all(|byte| *byte == 0));
}

#[test]
fn a_read_stops_at_the_first_byte_past_the_end() {
    let mut rig = Rig::wide();
    rig.osd.write(ID, 0, b"0123456789").unwrap();
    for form in FORMS {
        for (start, expected) in [(1, &b"12569"[..]), (0, b"014589"), (10, b""), (11, b"")] {
            let mut read = [0; 10];
            let length = rig.osd.read_ranges(ID, &strided(start, 4, 2, 5), &mut read, form);
            assert_eq!(&read[..length.unwrap()], expected, "{form:?}");
        }
    }
}

#[test]
fn appended_ranges_count_from_the_end() {
    let mut rig = Rig::narrow();
    rig.osd.write(ID, 0, b"ab").unwrap();
    assert_eq!(rig.osd.append_ranges(ID, &[0..1, 2..3], b"cd", Form::Auto).unwrap(), 2);
    assert_eq!(rig.osd.append_ranges(ID, &[1..3], b"ef", Form::Auto).unwrap(), 5);
    let too_large = rig.osd.append_ranges(ID, &[0..9000], &[1; 9000], Form::Auto);
    assert!(matches!(too_large, Err(Error::TooLarge { size: 9000, .. })));
    assert_eq!(contents(&mut rig.osd, ID), b"abc\0d\0ef");
}

#[test]
fn bad_ranges_send_nothing() {
    let mut rig = Rig::narrow();
    let mut write = |ranges: &[_], form| rig.osd.write_ranges(ID, ranges, b"abcd", form);
    assert_eq!(cause(write(&[0..4, 9..9], Form::Auto)), Cause::EmptySegment);
    assert_eq!(cause(write(&[0..3], Form::Auto)), Cause::SegmentDataMismatch);
    assert_eq!(cause(write(&[0..u64::MAX, 0..5], Form::Auto)), Cause::SegmentDataMismatch);
    assert!(matches!(write(&[0..1, 4..7], Form::Strided), Err(Error::Invalid(_))));
    assert_eq!(rig.actions(), []);
}
