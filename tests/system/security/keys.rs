//! The hierarchy of keys, expiry and revocation.

use osd_initiator::{Cause, Credential, Error, ObjectId, Osd};
use osd_protocol::record::{Records, Versioning};
use osd_protocol::security::{Capability, KeyLevel, KeyRequest, Method, Permissions as May, Scope};
use osd_store::MediumError;
use osd_tests::functions::vendor_key;
use osd_tests::simulation::{Disk, Event, Rig, refusal};

use super::secured::*;

fn works(osd: &mut Osd, id: ObjectId) -> bool {
    let record = Records { object: id.object, fork: 1, first: 0, last: 0 };
    match osd.write_records(id.partition, record, Versioning::Auto, b"a") {
        Ok(_) => true,
        Err(error) => {
            assert_eq!(error.cause(), Some(Cause::BadCredential));
            false
        }
    }
}

#[test]
fn replacing_a_key_voids_just_the_credentials_below_it() {
    let ids = [FILE, FILE, ObjectId::new(OTHER, FILE.object), ObjectId::new(7, 7)];
    for (level, expected) in [
        (Some(KeyLevel::Working(P, 1)), [true, false, true, true]),
        (Some(KeyLevel::Partition(P)), [false, false, true, true]),
        (Some(KeyLevel::Working(0, 0)), [true, true, false, false]),
        (Some(KeyLevel::Partition(0)), [true, true, false, false]),
        (Some(KeyLevel::Partition(OTHER)), [true, true, false, true]),
        (Some(KeyLevel::Root), [false; 4]),
        (None, [false; 4]),
    ] {
        let mut device = Secured::new(Method::CmdRsp);
        device.manager.rotate_key(KeyLevel::Partition(P)).unwrap();
        device.manager.rotate_key(KeyLevel::Working(P, 1)).unwrap();
        let credentials: [_; 4] = std::array::from_fn(|index| {
            let mut capability =
                Capability::new(Scope::Object(ids[index]), May::all(), Method::CmdRsp);
            capability.set_key_version((index == 1).into());
            device.grant(capability)
        });
        match level {
            Some(level) => device.manager.rotate_key(level).unwrap(),
            None => {
                device.master =
                    device.manager.set_master_key(Some(&device.master), |_| Ok(())).unwrap()
            }
        }
        let device = device.restarted();
        let mut clients = credentials.map(|credential| device.client(credential));
        let found: [_; 4] = std::array::from_fn(|index| works(&mut clients[index], ids[index]));
        assert_eq!(found, expected, "{level:?}");
    }
}

#[test]
fn a_key_is_set_only_by_the_one_above_it() {
    let mut device = Secured::new(Method::CmdRsp);
    let request = |level, byte| KeyRequest { level, id: [byte; 7], seed: [byte; 20] };
    device.manager.set_key(&request(KeyLevel::Root, 1)).unwrap();
    let (system, root) = (device.master.system, device.master.keys.derive(&[1; 20]));
    let (own, working) = (root.derive(&[2; 20]), root.derive(&[2; 20]).derive(&[3; 20]));
    let signed_by = |keys: &osd_protocol::security::KeyPair, scope| {
        let capability = Capability::new(scope, May::all(), Method::CmdRsp);
        device.client(Credential::issue(capability, system, &keys.authentication))
    };
    signed_by(&root, Scope::Partition(P)).set_key(&request(KeyLevel::Partition(P), 2)).unwrap();
    signed_by(&own, Scope::Partition(P)).set_key(&request(KeyLevel::Working(P, 0), 3)).unwrap();
    assert!(works(&mut signed_by(&working, Scope::Container(P)), FILE));

    for scope in [Scope::Device, Scope::Master, Scope::Partition(P), Scope::Container(P)] {
        for (keys, level) in [
            (&root, KeyLevel::Root),
            (&own, KeyLevel::Partition(P)),
            (&own, KeyLevel::Working(OTHER, 0)),
            (&working, KeyLevel::Working(P, 1)),
        ] {
            assert_eq!(
                refusal(signed_by(keys, scope).set_key(&request(level, 9))),
                Cause::BadCredential
            );
        }
    }
    // A partition's keys give nothing outside it.
    for scope in [Scope::Device, Scope::Container(OTHER)] {
        assert!(!works(&mut signed_by(&working, scope), ObjectId::new(OTHER, FILE.object)));
    }
}

#[test]
fn a_master_key_cannot_be_replaced_without_it_even_under_nosec() {
    let mut device = Secured::new(Method::NoSec);
    let mut anyone = device.rig.osd();
    assert_eq!(anyone.length(FILE).unwrap(), 1000);
    assert_eq!(refusal(anyone.set_master_key(None, |_| Ok(()))), Cause::CredentialRequired);
    assert_eq!(refusal(anyone.rotate_key(KeyLevel::Root)), Cause::CredentialRequired);
    let mut admin = device.holder(Scope::Device, May::all());
    assert_eq!(refusal(admin.set_master_key(None, |_| Ok(()))), Cause::BadCredential);
}

#[test]
fn a_master_key_that_could_not_be_saved_never_takes_effect() {
    let mut device = Secured::new(Method::CmdRsp);
    let unsaved =
        device.manager.set_master_key(Some(&device.master), |_| Err(std::io::Error::other("full")));
    assert!(matches!(unsaved, Err(Error::Stream(_))));
    assert_eq!(device.restarted().manager.length(FILE).unwrap(), 1000);
}

#[test]
fn a_revocation_is_durable_at_once_and_outlives_its_object() {
    let mut device = Secured::new(Method::CmdRsp);
    let old = device.grant(Capability::new(Scope::Object(FILE), May::all(), Method::CmdRsp));
    let mut wider = device.holder(Scope::Container(P), May::all());
    device.disk.take_log();
    device.manager.revoke(Scope::Object(FILE)).unwrap();
    assert!(device.disk.take_log().iter().any(|event| matches!(event, Event::Flush)));
    wider.remove(FILE).unwrap();
    assert_eq!(refusal(device.client(old.clone()).create(FILE)), Cause::CapabilityRevoked);
    device.manager.format(None).unwrap();
    assert_eq!(refusal(device.client(old).put(FILE, &b"a"[..], None)), Cause::CapabilityRevoked);
    device.holder(Scope::Object(FILE), May::all()).put(FILE, &b"a"[..], None).unwrap();
}

#[test]
fn a_format_leaves_the_device_secured() {
    let mut device = Secured::new(Method::CmdRsp);
    device.manager.set_partition_method(P, Some(Method::NoSec)).unwrap();
    device.manager.format(None).unwrap();
    let mut device = device.restarted();
    assert_eq!(refusal(device.rig.osd().put(FILE, &b"a"[..], None)), Cause::CredentialRequired);
    assert_eq!(device.manager.vendors().unwrap(), [vendor_key()]);
    assert_eq!(refusal(device.manager.length(FUNCTION)), Cause::NoSuchFunction);
}

#[test]
fn a_capability_holds_to_its_last_millisecond() {
    let mut device = Secured::new(Method::CmdRsp);
    let mut capability = Capability::new(Scope::Object(FILE), May::all(), Method::CmdRsp);
    capability.set_expiry(Rig::START + 3_600_000);
    capability.set_created(Rig::START);
    let credential = device.grant(capability);
    device.rig.advance(3_600_000);
    assert_eq!(device.client(credential.clone()).length(FILE).unwrap(), 1000);
    device.rig.advance(1);
    assert_eq!(refusal(device.client(credential).length(FILE)), Cause::CapabilityExpired);
}

#[test]
fn a_secured_device_that_takes_no_writes_stays_readable() {
    let device = Secured::new(Method::AllData);
    device.rig.shut_down();
    let disk = Disk::new(device.disk.contents());
    disk.fail_when(|event| matches!(event, Event::Write(..)).then_some(MediumError::ReadOnly));
    let mut osd = Rig::mount(disk, 1 << 20).unwrap().osd();
    osd.set_credential(Some(device.master.credential())).unwrap();
    assert_eq!(osd.read(FILE, 0, &mut [0; 2000]).unwrap(), 1000);
}

#[test]
fn a_full_device_still_signs_revokes_and_removes() {
    let mut device = Secured::new(Method::CmdRsp);
    for size in [100_000, 3000, 100] {
        while device.manager.append(FILE, &vec![1; size]).is_ok() {}
    }
    let mut device = device.restarted();
    device.manager.revoke(Scope::Object(FILE)).unwrap();
    device.manager.rotate_key(KeyLevel::Root).unwrap();
    device.manager.remove(FILE).unwrap();
}

#[test]
fn removing_a_partition_brings_back_no_credential_that_its_key_ended() {
    let mut device = Secured::new(Method::CmdRsp);
    let mut old = device.holder(Scope::Container(P), May::all());
    device.manager.rotate_key(KeyLevel::Partition(P)).unwrap();
    device.manager.force_remove_partition(P).and_then(|()| device.manager.format(None)).unwrap();
    assert!(!works(&mut old, FILE));
    assert!(works(&mut device.holder(Scope::Container(P), May::all()), FILE));
}

#[test]
fn tags_go_when_no_credential_can_be_left() {
    let mut device = Secured::new(Method::CmdRsp);
    let mut open = Rig::new(2 << 20).0.osd();
    for osd in [&mut device.manager, &mut open] {
        assert_eq!(osd.revoke(Scope::Object(NEW)).unwrap(), 2);
    }
    device.manager.rotate_key(KeyLevel::Root).and_then(|()| open.format(None)).unwrap();
    for osd in [&mut device.manager, &mut open] {
        assert_eq!(osd.policy_tag(Scope::Object(NEW)).unwrap(), 1);
    }
}
