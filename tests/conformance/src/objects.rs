//! Partitions, objects, attributes and collections.

use anyhow::Result;
use osd_initiator::protocol::Criterion;
use osd_initiator::protocol::attribute::{page, partition, user};
use osd_initiator::{AttributeId, Cause, Listing, Match, ObjectId, Osd, Riders};

use crate::kit::*;

const RANK: AttributeId = AttributeId::new(page::APPLICATION.start, 1);
const NOTE: AttributeId = AttributeId::new(page::APPLICATION.start, 2);

pub fn lifecycle(osd: &mut Osd) -> Result<()> {
    refused(osd.create_partition(P), Cause::PartitionExists);
    refused(osd.create(ObjectId::new(P + 1, FILE.object)), Cause::NoSuchPartition);
    refused(osd.create(ObjectId::new(P, 5)), Cause::ReservedObjectId);
    osd.create(FILE)?;
    refused(osd.create(FILE), Cause::ObjectExists);
    let mut expected: Vec<_> = osd.create_many(P, 200)?.chain([FILE.object]).collect();
    expected.sort();
    assert_eq!(all(osd.list(Listing::Objects(P)))?, expected);

    osd.remove(FILE)?;
    refused(osd.length(FILE), Cause::NoSuchObject);
    refused(osd.remove_partition(P), Cause::NotEmpty);
    osd.force_remove_partition(P)?;
    assert_eq!(all(osd.list(Listing::Partitions))?, [0; 0]);
    Ok(())
}

pub fn attributes(osd: &mut Osd) -> Result<()> {
    let note = noise(1, 5000);
    osd.create(FILE)?;
    osd.set_attributes(FILE, &[(RANK, &[7]), (NOTE, &note)])?;
    let riders = Riders::new().set(RANK, [8]).get(user::LOGICAL_LENGTH).fua();
    let ((), got) = osd.with(riders, |osd| osd.write(FILE, 10, b"abc"))?;
    assert_eq!(got.number(user::LOGICAL_LENGTH), Some(13));

    refused(
        osd.set_attributes(FILE, &[(RANK, &[9]), (user::OBJECT_ID, &[1; 8])]),
        Cause::NotSettable,
    );
    let got = osd.get_attributes(FILE, &[RANK, NOTE])?;
    assert_eq!((got.number(RANK), got.get(NOTE)), (Some(8), Some(&note[..])));
    osd.set_attribute(FILE, NOTE, &[])?;
    assert_eq!(osd.get_attribute(FILE, NOTE)?, None);
    Ok(())
}

pub fn quotas(osd: &mut Osd) -> Result<()> {
    osd.set_attribute(ObjectId::partition(P), partition::OBJECT_QUOTA, &1u64.to_be_bytes())?;
    osd.create(FILE)?;
    refused(osd.create(OTHER), Cause::QuotaExceeded);
    osd.set_attribute(FILE, user::MAX_LENGTH, &4u64.to_be_bytes())?;
    osd.write(FILE, 0, b"four")?;
    refused(osd.append(FILE, b"!"), Cause::QuotaExceeded);
    assert_eq!(contents(osd, FILE)?, b"four");
    Ok(())
}

pub fn collections(osd: &mut Osd) -> Result<()> {
    let ids: Vec<_> = osd.create_many(P, 10)?.collect();
    let group = osd.create_collection(ObjectId::partition(P))?;
    for (rank, id) in (0..).zip(&ids[..6]) {
        osd.set_attribute(ObjectId::new(P, *id), RANK, &[rank])?;
        osd.join(ObjectId::new(P, *id), group.object)?;
    }
    assert_eq!(all(osd.list(Listing::Members(group)))?, ids[..6]);
    let middle = Criterion { attribute: RANK, minimum: &[2], maximum: &[4] };
    assert_eq!(osd.query(group, Match::All, &[middle])?, ids[2..=4]);
    refused(osd.remove_collection(group), Cause::NotEmpty);
    osd.remove_members(group)?;
    assert_eq!(all(osd.list(Listing::Objects(P)))?, ids[6..]);
    Ok(())
}
