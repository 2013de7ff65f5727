use osd_initiator::protocol::attribute::{ALL, MAX_VALUE, current, page, partition, user};
use osd_initiator::protocol::cdb::{self, AttributeParameters};
use osd_initiator::{AttributeId, Cause, Error, Listing, ObjectId, Riders, Timestamps};

use crate::rig::*;

fn own(number: u32) -> AttributeId {
    AttributeId::new(page::APPLICATION.start, number)
}

#[test]
fn values_are_set_got_and_unset() {
    let mut rig = Rig::wide();
    let values: Vec<_> = (0..20).map(|seed| noise(seed, MAX_VALUE)).collect();
    let list: Vec<_> = (1..).map(own).zip(values.iter().map(Vec::as_slice)).collect();
    rig.osd.set_attributes(ID, &list).unwrap();
    // More than the first attempt has room for.
    let got = rig.osd.get_attributes(ID, &[own(ALL)]).unwrap();
    assert!(got.iter().eq(list));

    rig.osd.set_attribute(ID, own(1), &[]).unwrap();
    assert_eq!(rig.osd.get_attribute(ID, own(1)).unwrap(), None);
    let too_long = rig.osd.set_attribute(ID, own(2), &[0; MAX_VALUE + 2]);
    assert!(matches!(too_long, Err(Error::TooLarge { limit: MAX_VALUE, .. })));
    let refusal = rig.osd.set_attribute(ID, user::OBJECT_ID, &[0; 8]).unwrap_err();
    let sense = refusal.sense().unwrap();
    assert_eq!((sense.cause, sense.attribute), (Cause::NotSettable, Some(user::OBJECT_ID)));
}

#[test]
fn attributes_that_no_reply_can_hold_are_an_error() {
    let mut rig = Rig::narrow();
    (1..=2).for_each(|number| rig.osd.set_attribute(ID, own(number), &[7; 3000]).unwrap());
    let cut = rig.osd.get_attributes(ID, &[own(ALL)]);
    assert!(matches!(cut, Err(Error::AttributesCut { needed: 6040, .. })), "{cut:?}");
}

#[test]
fn all_three_formats_are_used() {
    let mut rig = Rig::narrow();
    rig.osd.set_attribute(ID, user::MAX_LENGTH, &77u64.to_be_bytes()).unwrap();
    rig.osd.set_attribute(ID, own(1), &[1; 19]).unwrap();
    let quotas = rig.osd.get_page(ID, page::QUOTAS).unwrap();
    assert_eq!(quotas, [0, 0, 0, 2, 0, 0, 0, 8, 0, 0, 0, 0, 0, 0, 0, 77]);
    let sent = rig.sent();
    let formats: Vec<_> = sent.iter().map(|cdb| cdb.attributes().unwrap()).collect();
    use AttributeParameters::*;
    assert!(matches!(formats[..], [Inline(..), Lists { .. }, Page { .. }]));
}

#[test]
fn riders_go_with_the_last_piece_of_a_write() {
    let mut rig = Rig::narrow();
    let data = noise(1, 10_001);
    let riders = Riders::new().set(own(1), [9; 1000]).get(user::LOGICAL_LENGTH).get(own(1)).fua();
    let ((), got) = rig.osd.with(riders, |osd| osd.write(ID, 0, &data)).unwrap();
    assert_eq!(got.number(user::LOGICAL_LENGTH), Some(10_001));
    assert_eq!(got.get(own(1)).unwrap(), [9; 1000]);
    let durable: Vec<_> = rig.sent().iter().map(|cdb| cdb.options & cdb::FUA != 0).collect();
    assert_eq!(durable, [false, false, false, true]);
    assert_eq!(contents(&mut rig.osd, ID), data);
    assert!(rig.sent().iter().all(|cdb| cdb.options & cdb::FUA == 0));
}

#[test]
fn riders_go_with_reads_lists_creations_and_puts() {
    for Rig { osd, .. } in &mut Rig::both() {
        let data = noise(2, 9001);
        let riders = Riders::new().set(user::USERNAME, "name").get(user::LOGICAL_LENGTH);
        let (_, got) = osd.with(riders, |osd| osd.put(ID, &data[..], None)).unwrap();
        assert_eq!(got.number(user::LOGICAL_LENGTH), Some(9001));

        let mut read = vec![0; 12_345];
        let riders = Riders::new().get(user::USERNAME);
        let (length, got) = osd.with(riders, |osd| osd.read(ID, 0, &mut read)).unwrap();
        assert_eq!((&read[..length], got.get(user::USERNAME)), (&data[..], Some(&b"name"[..])));

        let riders = Riders::new().get(current::OBJECT_TYPE);
        let (id, got) = osd.with(riders, |osd| osd.create(ObjectId::partition(P))).unwrap();
        assert_eq!(got.iter().collect::<Vec<_>>(), [(current::OBJECT_TYPE, &[0x80][..])]);

        let more = osd.create_many(P, 600).unwrap();
        let expected: Vec<_> = [ID.object, id.object].into_iter().chain(more).collect();
        let riders = Riders::new().get(partition::OBJECT_COUNT);
        let lists = osd.with(riders, |osd| {
            let entries = all(osd.list_with(Listing::Objects(P), 0, &[user::LOGICAL_LENGTH]));
            Ok((all(osd.list(Listing::Objects(P))), entries))
        });
        let ((ids, entries), got) = lists.unwrap();
        assert_eq!(ids, expected);
        assert!(entries.iter().map(|entry| entry.id).eq(expected));
        assert_eq!(got.number(partition::OBJECT_COUNT), Some(602));
    }
}

#[test]
fn a_refused_rider_takes_its_command_with_it() {
    let mut rig = Rig::wide();
    let riders = Riders::new().set(partition::USERNAME, "wrong page");
    assert_eq!(cause(rig.osd.with(riders, |osd| osd.write(ID, 0, b"data"))), Cause::WrongPage);
    assert_eq!(rig.osd.length(ID).unwrap(), 0);
}

#[test]
fn only_changes_update_timestamps_unless_told_otherwise() {
    let mut rig = Rig::wide();
    for (choice, expected) in [
        (Timestamps::OnChange, [0, cdb::KEEP_TIMESTAMPS]),
        (Timestamps::Always, [0, 0]),
        (Timestamps::Never, [cdb::KEEP_TIMESTAMPS; 2]),
    ] {
        let calls = rig.osd.with(Riders::new().timestamps(choice), |osd| {
            osd.write(ID, 0, b"x")?;
            osd.read(ID, 0, &mut [0])
        });
        calls.unwrap();
        assert_eq!(rig.sent().iter().map(|cdb| cdb.timestamps).collect::<Vec<_>>(), expected);
    }
}
