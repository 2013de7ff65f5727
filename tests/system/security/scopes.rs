//! What a capability reaches, and what it gives away.

use osd_initiator::{AttributeId, Batch, Cause, Credential, Listing, Match, ObjectId, Riders};
use osd_protocol::attribute::{ALL, current, page, partition, user};
use osd_protocol::cdb::{Action, Cdb};
use osd_protocol::record::{Condition, Records, Versioning};
use osd_protocol::security::{Capability, Key, Method, Permissions as May, Scope};
use osd_protocol::{CopySource, Criterion};
use osd_tests::simulation::{Rig, object, refusal};

use super::secured::*;

const fn record(object: u64) -> Records {
    Records { object, fork: 1, first: 0, last: 0 }
}

#[test]
fn a_new_device_needs_no_keys_but_honours_the_permissions_of_a_capability() {
    let mut osd = Rig::new(2 << 20).0.osd();
    osd.put(FILE, &b"text"[..], None).unwrap();
    // Unsigned, its scope means nothing.
    let capability = Capability::new(Scope::Object(NEW), May::READ, Method::NoSec);
    let system = osd.system_id().unwrap();
    osd.set_credential(Some(Credential { capability, system, key: Key::new([0; 32]) })).unwrap();
    assert_eq!(osd.read(FILE, 0, &mut [0; 9]).unwrap(), 4);
    let error = osd.write(FILE, 0, b"a").unwrap_err().to_string();
    assert_eq!(error, "0x10000/0x10000: the capability lacks the permission WRITE");
    osd.set_credential(None).unwrap();
    assert_eq!(refusal(osd.set_method(Method::CmdRsp)), Cause::NoParentKey);
}

#[test]
fn a_range_allows_its_own_bytes_to_the_last() {
    let mut device = Secured::new(Method::CmdRsp);
    let mut capability = Capability::new(Scope::Object(FILE), May::all(), Method::CmdRsp);
    capability.set_range(990, 12);
    let credential = device.grant(capability);
    let mut osd = device.client(credential);
    osd.write(FILE, 990, &[1; 10]).unwrap();
    assert_eq!(osd.append(FILE, b"ab").unwrap(), 1000);
    assert_eq!(osd.read(FILE, 990, &mut [0; 12]).unwrap(), 12);
    assert_eq!(refusal(osd.append(FILE, b"c")), Cause::OutOfAllowedRange);
    assert_eq!(refusal(osd.read(FILE, 989, &mut [0])), Cause::OutOfAllowedRange);
    assert_eq!(refusal(osd.cut(FILE, 995, 1)), Cause::OutOfAllowedRange);
}

#[test]
fn one_member_of_a_batch_out_of_scope_stops_all() {
    let mut device = Secured::new(Method::CmdRsp);
    let mut osd = device.holder(Scope::Object(ObjectId::new(7, 1)), May::all());
    let mut batch = Batch::new();
    batch.write(record(1), Versioning::Auto, b"mine");
    batch.read(record(2), Condition::None);
    assert_eq!(refusal(osd.batch(7, &batch)), Cause::OutOfScope);
    assert_eq!(device.manager.probe(7, osd_protocol::record::Level::Objects, 0).count(), 0);
    osd.write_records(7, record(1), Versioning::Auto, b"mine").unwrap();
}

#[test]
fn container_1_and_function_partition_1_have_nothing_in_common() {
    let mut device = Secured::new(Method::CmdRsp);
    let mut records = device.holder(Scope::Container(1), May::all());
    let mut functions = device.holder(Scope::Functions(1), May::all());
    let used = |osd: &mut osd_initiator::Osd| {
        osd.get_attribute(ObjectId::partition(1), partition::USED_CAPACITY).unwrap()
    };
    let before = used(&mut functions);
    let data = Records { fork: 0, ..record(FUNCTION.object) };
    records.write_records(1, data, Versioning::Auto, &[1; 9000]).unwrap();
    assert_eq!(used(&mut functions), before);
    let riding = Riders::new().get(current::OBJECT_TYPE);
    let read = records.with(riding, |osd| osd.read_records(1, data, Condition::None));
    assert_eq!(refusal(read), Cause::OutOfScope);
    assert_eq!(refusal(functions.read_records(1, data, Condition::None)), Cause::OutOfScope);

    records.reset_records(1, osd_protocol::record::Scope::Container, Condition::None).unwrap();
    let mut file = vec![0; 1000];
    let length = functions.read(FUNCTION, 0, &mut file).unwrap();
    assert_eq!(file[..length], function_file());
}

#[test]
fn a_copy_reaches_no_source_outside_its_scope() {
    let mut device = Secured::new(Method::CmdRsp);
    let mut osd = device.holder(Scope::Container(OTHER), May::all());
    for id in [FILE, FUNCTION] {
        let source = CopySource::new(id);
        assert_eq!(refusal(osd.copy(ObjectId::partition(OTHER), &[source])), Cause::OutOfScope);
    }
    // Its holder cannot lift the partition's quotas either.
    let lift = osd.set_attribute(ObjectId::partition(OTHER), partition::CAPACITY_QUOTA, &[0xff; 8]);
    assert_eq!(refusal(lift), Cause::OutOfScope);
}

#[test]
fn without_a_valid_capability_all_objects_look_alike() {
    let mut device = Secured::new(Method::CmdRsp);
    device.manager.rotate_key(osd_protocol::security::KeyLevel::Partition(P)).unwrap();
    let targets = [
        FILE,
        FILTERED,
        GROUP,
        NEW,
        ObjectId::new(EMPTY, FILE.object),
        ObjectId::new(0x9_0000, FILE.object),
    ];
    let mut answers = Vec::new();
    for id in targets {
        let capability = Capability::new(Scope::Object(id), May::all(), Method::CmdRsp);
        let guessed =
            Credential { capability, system: device.master.system, key: Key::new([1; 32]) };
        let clients = [
            device.rig.osd(),
            device.client(guessed),
            device.holder(Scope::Object(object(99)), May::all()),
        ];
        answers.push(clients.map(|mut osd| {
            let mut sense = *osd.read(id, 5000, &mut [0]).unwrap_err().sense().unwrap();
            assert_eq!(sense.object.take(), Some(id));
            sense
        }));
    }
    assert!(answers.iter().all(|answer| *answer == answers[0]), "{answers:?}");
}

#[test]
fn parameters_stay_hidden_from_wildcards_lists_and_queries() {
    let mut device = Secured::new(Method::CmdRsp);
    let parameters = AttributeId::new(page::PARAMETERS, 1);
    assert_eq!(device.manager.get_attribute(FILTERED, parameters).unwrap().unwrap(), b"secret");
    let mut osd = device.holder(Scope::Container(P), !May::POL_SEC);
    for name in [AttributeId::new(ALL, ALL), AttributeId::new(ALL, 1)] {
        let all = osd.get_attributes(FILTERED, &[name]).unwrap();
        assert_eq!(all.get(AttributeId::new(page::BINDINGS, 1)).unwrap(), FUNCTION.to_bytes());
        assert!(all.iter().all(|(_, value)| value != b"secret"));
    }
    let listed = osd.list_with(Listing::Objects(P), 0, &[parameters]).next().unwrap();
    assert_eq!(refusal(listed), Cause::PermissionDenied);
    let guess = Criterion { attribute: parameters, minimum: b"s", maximum: b"" };
    let everyone = ObjectId::new(P, osd_protocol::attribute::ALL_USER_OBJECTS);
    assert_eq!(refusal(osd.query(everyone, Match::All, &[guess])), Cause::PermissionDenied);
}

#[test]
fn a_collections_functions_are_neither_shed_nor_borrowed_without_pol_sec() {
    let mut device = Secured::new(Method::CmdRsp);
    device.manager.bind(GROUP, 1, FUNCTION, b"").unwrap();
    let mut osd = device.holder(Scope::Container(P), !May::POL_SEC);
    assert_eq!(refusal(osd.leave(FILE, GROUP.object)), Cause::PermissionDenied);
    assert_eq!(refusal(osd.join(FILTERED, GROUP.object)), Cause::PermissionDenied);
    assert_eq!(refusal(osd.force_remove_collection(GROUP)), Cause::PermissionDenied);
    assert_eq!(osd.read(FILE, 0, &mut [0; 9]).unwrap(), 0);
    device.manager.leave(FILE, GROUP.object).unwrap();
    assert_eq!(osd.read(FILE, 0, &mut [0; 9]).unwrap(), 9);
}

#[test]
fn an_open_partition_gives_nobody_the_partition_itself_or_its_policy() {
    let mut device = Secured::new(Method::AllData);
    device.manager.set_partition_method(P, Some(Method::NoSec)).unwrap();
    let mut anyone = device.rig.osd();
    anyone.put(NEW, &b"free"[..], None).and_then(|_| anyone.flush()).unwrap();
    let refusals = [
        refusal(anyone.force_remove_partition(P)),
        refusal(anyone.set_attribute(ObjectId::partition(P), partition::USERNAME, b"mine")),
        refusal(anyone.set_attribute(FILE, user::TAG, &[0, 0, 0, 5])),
        refusal(anyone.unbind(FILTERED, 1)),
        refusal(anyone.length(ObjectId::new(OTHER, FILE.object))),
        refusal(anyone.copy(object(50), &[CopySource::new(ObjectId::new(OTHER, FILE.object))])),
    ];
    assert_eq!(refusals, [Cause::CredentialRequired; 6]);
    device.manager.force_remove_partition(P).unwrap();
    assert_eq!(refusal(anyone.put(NEW, &b"again"[..], None)), Cause::CredentialRequired);
}

#[test]
fn an_id_that_a_command_has_no_use_for_reveals_nothing() {
    let mut device = Secured::new(Method::CmdRsp);
    let ids = [
        FILE,
        NEW,
        GROUP,
        FUNCTION,
        ObjectId::new(1, NEW.object),
        ObjectId::new(0x9_0000, FILE.object),
    ];
    for scope in [Scope::Root, Scope::Partition(P), Scope::Object(object(99)), Scope::Container(1)]
    {
        let mut osd = device.holder(scope, May::all());
        // CREATE PARTITION ignores the object ID, and would succeed the first time.
        for action in Action::ALL.iter().filter(|it| **it != Action::CreatePartition) {
            let causes = ids.map(|id| {
                osd.execute(&Cdb::new(*action, id), &[], &mut []).unwrap().sense.map(|it| it.cause)
            });

            assert!(
                causes[..3].iter().all(|cause| *cause == causes[0]) && causes[3] == causes[4],
                "{action:?}, {scope:?}: {causes:?}"
            );
        }
    }
}

#[test]
fn an_objects_holder_never_gets_the_key_that_the_object_inherits() {
    let mut device = Secured::new(Method::CmdRsp);
    let file = osd_tests::functions::signed("xchacha20poly1305");
    let cipher = device.manager.load_function(ObjectId::partition(1), &file).unwrap();
    device.manager.bind(ObjectId::ROOT, 1, cipher, &[b"key=", &[b'7'; 64][..]].concat()).unwrap();
    let mut osd = device.holder(Scope::Object(NEW), May::all());
    osd.put(NEW, &b"text"[..], None).unwrap();
    assert_eq!(osd.codecs(NEW).unwrap().len(), 1);
    let names =
        [page::PARAMETERS, page::CODEC_PARAMETERS, ALL].map(|page| AttributeId::new(page, ALL));
    assert!(
        osd.get_attributes(NEW, &names)
            .unwrap()
            .iter()
            .all(|(_, value)| !value.starts_with(b"key="))
    );
}

#[test]
fn a_secured_partition_is_safe_from_commands_on_an_open_root() {
    let mut device = Secured::new(Method::NoSec);
    device.manager.set_partition_method(P, Some(Method::CapKey)).unwrap();
    let mut anyone = device.rig.osd();
    let refusals = [
        refusal(anyone.format(None)),
        refusal(anyone.extents(ObjectId::ROOT).next().unwrap()),
        refusal(anyone.list_with(Listing::Partitions, 0, &[partition::USERNAME]).next().unwrap()),
    ];
    assert_eq!(refusals, [Cause::CredentialRequired; 3]);
    assert_eq!(anyone.list(Listing::Partitions).map(Result::unwrap).count(), 3);
}

#[test]
fn the_collection_of_all_objects_is_a_collection() {
    let mut device = Secured::new(Method::CmdRsp);
    let id = ObjectId::new(P, osd_protocol::attribute::ALL_USER_OBJECTS);
    let mut count = |scope| {
        device
            .holder(scope, May::all())
            .get_attribute(id, osd_protocol::attribute::collection::MEMBER_COUNT)
    };
    assert_eq!(count(Scope::Collection(id)).unwrap().unwrap(), 2u64.to_be_bytes());
    assert_eq!(refusal(count(Scope::Object(id))), Cause::OutOfScope);
}
