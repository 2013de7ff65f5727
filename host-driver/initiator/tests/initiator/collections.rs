use osd_initiator::protocol::Criterion;
use osd_initiator::protocol::attribute::{ALL_USER_OBJECTS, page, user};
use osd_initiator::{AttributeId, Cause, Listing, Match, ObjectId, Osd};

use crate::rig::*;

const ANY: ObjectId = ObjectId::partition(P);
const EVERYTHING: ObjectId = ObjectId::new(P, ALL_USER_OBJECTS);
const RANK: AttributeId = AttributeId::new(page::APPLICATION.start, 1);

/// More objects than a narrow reply holds, each with its index as its rank.
fn ranked(osd: &mut Osd) -> Vec<u64> {
    osd.remove(ID).unwrap();
    let ids: Vec<_> = osd.create_many(P, 1200).unwrap().collect();
    for (rank, id) in (0u16..).zip(&ids) {
        osd.set_attribute(ObjectId::new(P, *id), RANK, &rank.to_be_bytes()).unwrap();
    }
    ids
}

#[test]
fn objects_join_and_leave() {
    let Rig { osd, .. } = &mut Rig::narrow();
    let [first, second] = [(); 2].map(|()| osd.create_collection(ANY).unwrap());
    assert_eq!(all(osd.list(Listing::Collections(P))), [first.object, second.object]);
    osd.join(ID, first.object).unwrap();
    osd.join(ID, second.object).unwrap();
    assert_eq!(cause(osd.join(ID, first.object)), Cause::AlreadyMember);
    assert_eq!(all(osd.list(Listing::Members(second))), [ID.object]);

    assert!(osd.leave(ID, first.object).unwrap());
    assert!(!osd.leave(ID, first.object).unwrap());
    let pointer = AttributeId::new(page::COLLECTIONS, 2);
    assert_eq!(osd.memberships(ID).unwrap(), [(pointer, second.object)]);
    osd.remove_collection(first).unwrap();
    assert_eq!(cause(osd.remove_collection(second)), Cause::NotEmpty);
    osd.remove_members(second).unwrap();
    assert_eq!(cause(osd.length(ID)), Cause::NoSuchObject);
}

#[test]
fn a_query_returns_any_number_of_matches() {
    for Rig { osd, .. } in &mut Rig::both() {
        let ids = ranked(osd);
        let (low, high) = (10u16.to_be_bytes(), 1100u16.to_be_bytes());
        let from = |minimum| Criterion { attribute: RANK, minimum, maximum: &[] };
        let up_to = |maximum| Criterion { attribute: RANK, minimum: &[], maximum };
        let between = osd.query(EVERYTHING, Match::All, &[from(&low), up_to(&high)]).unwrap();
        assert_eq!(between, ids[10..=1100]);
        let outside = osd.query(EVERYTHING, Match::Any, &[up_to(&low), from(&high)]).unwrap();
        assert_eq!(outside, [&ids[..=10], &ids[1100..]].concat());
        assert_eq!(all(osd.list(Listing::Collections(P))), [0; 0], "no collection is left behind");

        let matches = osd.create_tracking_collection(ANY, None).unwrap();
        osd.query_into(EVERYTHING, Match::All, &[up_to(&low)], matches.object).unwrap();
        osd.set_member_attributes(matches, &[(user::USERNAME, b"low")]).unwrap();
        let named = Criterion { attribute: user::USERNAME, minimum: b"low", maximum: b"low" };
        assert_eq!(osd.query(EVERYTHING, Match::All, &[named]).unwrap(), ids[..=10]);
    }
}

#[test]
fn member_attributes_page_through_every_kind_of_collection() {
    let Rig { osd, .. } = &mut Rig::narrow();
    let ids = ranked(osd);
    let linked = osd.create_collection(ANY).unwrap();
    ids.iter().for_each(|id| osd.join(ObjectId::new(P, *id), linked.object).unwrap());
    let tracking = osd.create_tracking_collection(ANY, Some(linked.object)).unwrap();
    for (collection, left) in [(EVERYTHING, 1200), (linked, 1200), (tracking, 0)] {
        let entries = all(osd.get_member_attributes(collection, &[RANK]));
        let found = entries.iter().map(|entry| (entry.id, entry.attributes.number(RANK).unwrap()));
        assert!(found.eq(ids.iter().copied().zip(0..)), "{collection}");
        assert_eq!(all(osd.list(Listing::Members(collection))).len(), left);
    }
}

#[test]
fn other_commands_can_run_during_a_list() {
    let Rig { osd, .. } = &mut Rig::narrow();
    let ids = ranked(osd);
    let mut list = osd.list_with(Listing::Objects(P), ids[100], &[RANK]);
    while let Some(entry) = list.next() {
        list.osd().remove(ObjectId::new(P, entry.unwrap().id)).unwrap();
    }
    assert_eq!(all(osd.list(Listing::Objects(P))), ids[..100]);
}
