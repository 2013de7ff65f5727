//! One of every command that needs no key.

use osd_initiator::{Batch, Cause, Flush, Form, Listing, Match, ObjectId, Osd, Result, Riders};
use osd_protocol::attribute::{page, user};
use osd_protocol::record::{Condition, Level, Scope, Versioning};
use osd_protocol::security;
use osd_protocol::{CopySource, Criterion};

use super::*;
use crate::simulation::{object, refusal};

/// Runs on a filled device, and ends by formatting it.
pub fn tour(recorder: &Recorder) -> Result<()> {
    let osd = &mut recorder.osd();
    data(osd)?;
    records(osd)?;
    attributes(osd)?;
    recorder.parking_osd().read(SMALL, 0, &mut [0; 5])?;
    recorder.open(|| {
        osd.capacity()?;
        osd.system_id()?;
        osd.get_attributes(ObjectId::ROOT, &[osd_initiator::AttributeId::new(u32::MAX, u32::MAX)])?;
        osd.check().next().transpose()?;
        osd.extents(LARGE).next().transpose()?;
        for level in [Level::Containers, Level::Objects, Level::Forks(0)] {
            osd.probe(CONTAINER, level, 0).next().transpose()?;
        }
        osd.policy_tag(security::Scope::Object(SMALL))
    })?;
    collections(osd)?;
    osd.force_remove_partition(SMALL.partition)?;
    osd.format(None)
}

fn all<T>(mut items: impl Iterator<Item = Result<T>>) -> Result<()> {
    items.try_for_each(|item| item.map(drop))
}

fn data(osd: &mut Osd) -> Result<()> {
    let (ranges, buffer) = ([2..6, 10..14, 18..22], &mut [0; 12]);
    for (number, form) in (10..).zip([Form::Strided, Form::List, Form::Continuation]) {
        osd.create_and_write_ranges(object(number), &ranges, b"one two six ", form)?;
        for id in [LARGE, ENCODED] {
            osd.write_ranges(id, &ranges, b"ten red big ", form)?;
            osd.read_ranges(id, &ranges, buffer, form)?;
        }
    }
    osd.append_ranges(LARGE, &ranges, b"far end tip ", Form::List)?;
    for id in [LARGE, ENCODED] {
        osd.insert(id, 3, b"new")?;
        osd.cut(id, 20, 9000)?;
        osd.clear(id, 8, 4)?;
        osd.gather(id)?;
        osd.read(id, 0, &mut [0; 40])?;
        osd.set_length(id, 30_000)?;
        all(osd.map(id, 0))?;
    }
    osd.read(FILTERED, 0, &mut [0; 100])?;
    osd.copy(object(20), &[SMALL, LARGE].map(CopySource::with_attributes))?;
    osd.inform_size(object(20), 100_000)?;
    osd.close_object(object(20))?;
    osd.remove(object(20))?;
    assert_eq!(refusal(osd.length(object(20))), Cause::NoSuchObject);
    assert_eq!(refusal(osd.create(SMALL)), Cause::ObjectExists);
    [Flush::Object(SMALL), Flush::Collection(GROUP), Flush::Partition(SMALL.partition)]
        .into_iter()
        .try_for_each(|part| osd.flush_only(part))
}

fn records(osd: &mut Osd) -> Result<()> {
    let mut batch = Batch::new();
    batch.write(span(2, 0, 1), Versioning::Equal { expected: 0, next: 3 }, b"xy");
    batch.write(span(1, 0, 9), Versioning::Until(7), b"0123456789");
    batch.reset(Scope::Records(span(2, 0, 0)), Condition::Equal(3));
    batch.read(span(1, 0, 20), Condition::Until(8));
    batch.read(span(2, 0, u64::MAX), Condition::All(4));
    osd.batch(CONTAINER, &batch)?;
    all(osd.probe(CONTAINER, Level::Runs(0, 1), 0))?;
    let stale = osd.write_records(CONTAINER, span(1, 0, 0), Versioning::All(2), b"late");
    assert_eq!(refusal(stale), Cause::VersionConflict);
    for scope in [Scope::Fork(0, 2), Scope::Object(5), Scope::Container] {
        osd.reset_records(
            if scope == Scope::Container { 5 } else { CONTAINER },
            scope,
            Condition::None,
        )?;
    }
    Ok(())
}

fn attributes(osd: &mut Osd) -> Result<()> {
    let riders = Riders::new().set(COLOUR, "blue").get(user::LOGICAL_LENGTH).fua();
    osd.with(riders, |osd| osd.append(SMALL, b"!"))?;
    osd.get_attributes(SMALL, &[COLOUR, user::USERNAME, user::CREATED])?;
    osd.get_page(SMALL, page::TIMESTAMPS)?;
    assert_eq!(refusal(osd.set_attribute(SMALL, user::OBJECT_ID, &[1; 8])), Cause::NotSettable);
    all(osd.list(Listing::Partitions))?;
    all(osd.list_with(Listing::Objects(SMALL.partition), 0, &[user::LOGICAL_LENGTH]))?;
    osd.codecs(ENCODED)?;
    osd.unbind(FILTERED, 1)
}

fn collections(osd: &mut Osd) -> Result<()> {
    let blue = Criterion { attribute: COLOUR, minimum: b"b", maximum: b"c" };
    all(osd.list(Listing::Collections(GROUP.partition)))?;
    all(osd.list(Listing::Members(GROUP)))?;
    osd.query(GROUP, Match::Any, &[blue])?;
    all(osd.get_member_attributes(GROUP, &[user::USERNAME]))?;
    osd.query_into(GROUP, Match::All, &[blue], TRACKING.object)?;
    osd.remove_members(TRACKING)?;
    osd.force_remove_collection(GROUP)
}
