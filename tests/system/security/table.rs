//! Every command, against every way in which a credential can fall short.

use std::collections::BTreeSet;

use osd_initiator::{
    AttributeId, Batch, Cause, Credential, Flush, Form, Listing, Match, ObjectId, Osd, Result,
    Riders,
};
use osd_protocol::CopySource;
use osd_protocol::attribute::{page, partition, root, user};
use osd_protocol::cdb::Action;
use osd_protocol::envelope;
use osd_protocol::record::{self, Condition, Level, Records, Versioning};
use osd_protocol::security::{
    Capability, Key, KeyLevel, KeyRequest, Method, Permissions as May, Scope,
};
use osd_tests::simulation::{Rig, Snapshot, object, refusal};

use super::secured::*;

struct Case {
    name: &'static str,
    scope: Scope,
    needs: May,
    call: fn(&mut Osd) -> Result<()>,
    /// It touches bytes past 99 of an object's data.
    ranged: bool,
}

fn all<T>(mut items: impl Iterator<Item = Result<T>>) -> Result<()> {
    items.try_for_each(|item| item.map(drop))
}

const fn records(object: u64, fork: u64) -> Records {
    Records { object, fork, first: 100, last: 100 }
}

fn reset(osd: &mut Osd, scope: record::Scope) -> Result<()> {
    osd.reset_records(P, scope, Condition::None).map(drop)
}

macro_rules! cases {
    ($($scope:expr, $($needs:ident)+, $ranged:literal, |$osd:ident| $call:expr;)*) => {
        vec![$(Case {
            name: stringify!($call),
            scope: $scope,
            needs: May::empty() $(| May::$needs)+,
            call: |$osd| $call.map(drop),
            ranged: $ranged,
        }),*]
    };
}

fn cases() -> Vec<Case> {
    use Scope::*;
    const PARAMETERS: AttributeId = AttributeId::new(page::PARAMETERS, 1);
    const SOURCE: CopySource = CopySource::new(FILE);
    const ROOT_KEY: KeyRequest = KeyRequest { level: KeyLevel::Root, id: [1; 7], seed: [2; 20] };
    cases! {
        Object(FILE), READ, true, |osd| osd.read(FILE, 99, &mut [0; 2]);
        Object(FILE), READ, true, |osd| osd.read_ranges(FILE, &[0..1, 200..201], &mut [0; 2], Form::List);
        Object(FILE), READ, true, |osd| all(osd.map(FILE, 0));
        Object(FILE), READ, true, |osd| all(osd.extents(FILE));
        Object(FILE), WRITE, true, |osd| osd.write(FILE, 99, b"ab");
        Object(FILE), WRITE, true, |osd| osd.write_ranges(FILE, &[0..1, 200..201], b"ab", Form::Strided);
        Object(FILE), WRITE, true, |osd| osd.write_ranges(FILE, &[200..201, 0..1], b"ab", Form::Continuation);
        Object(FILE), WRITE, true, |osd| osd.clear(FILE, 99, 2);
        Object(FILE), WRITE, true, |osd| osd.insert(FILE, 0, b"a");
        Object(FILE), WRITE, true, |osd| osd.cut(FILE, 0, 1);
        Object(FILE), WRITE, true, |osd| osd.put(FILE, &b"a"[..], None);
        Object(FILE), WRITE, true, |osd| osd.gather(FILE);
        Object(NEW), WRITE CREATE, true, |osd| osd.put(NEW, &b"a"[..], None);
        Object(FILE), APPEND, true, |osd| osd.append(FILE, b"a");
        Object(NEW), CREATE, false, |osd| osd.create(NEW);
        Object(NEW), CREATE WRITE, true, |osd| osd.create_and_write(NEW, 100, b"a");
        Object(FILE), REMOVE, true, |osd| osd.remove(FILE);
        Object(FILE), OBJ_MGMT, false, |osd| osd.flush_only(Flush::Object(FILE));
        Object(FILE), GET_ATTR, false, |osd| osd.length(FILE);
        Object(FILE), GET_ATTR, false, |osd| osd.get_page(FILE, page::TIMESTAMPS);
        Object(FILE), SET_ATTR, false, |osd| osd.set_attribute(FILE, user::USERNAME, b"a");
        Object(FILE), SET_ATTR, true, |osd| osd.set_length(FILE, 0);
        Object(FILE), SET_ATTR POL_SEC, false, |osd| osd.set_attribute(FILE, user::TAG, &[0, 0, 0, 9]);
        Object(FILE), SET_ATTR POL_SEC, false, |osd| osd.revoke(Object(FILE));
        Object(FILE), GET_ATTR, false, |osd| osd.policy_tag(Object(FILE));
        Object(FILE), READ GET_ATTR SET_ATTR, false, |osd| osd.with(
            Riders::new().get(user::USERNAME).set(user::USERNAME, "a"),
            |osd| osd.read(FILE, 0, &mut [0]),
        );

        Object(FILE), SET_ATTR POL_SEC, false, |osd| osd.bind(FILE, 1, FUNCTION, b"");
        Object(FILTERED), SET_ATTR POL_SEC, false, |osd| osd.unbind(FILTERED, 1);
        Object(FILTERED), GET_ATTR POL_SEC, false, |osd| osd.get_attribute(FILTERED, PARAMETERS);
        Object(FILTERED), READ FUN_EXE, true, |osd| osd.read(FILTERED, 0, &mut [0; 200]);
        Functions(1), CREATE WRITE, false, |osd| osd.load_function(ObjectId::partition(1), &function_file());
        Functions(1), READ, false, |osd| all(osd.list(Listing::Objects(1)));
        Functions(1), GET_ATTR, false, |osd| osd.length(FUNCTION);
        Functions(1), REMOVE, false, |osd| osd.remove(UNUSED_FUNCTION);

        Object(FILE), READ, true, |osd| osd.read_records(P, records(FILE.object, 0), Condition::None);
        Object(FILE), WRITE, true, |osd| osd.write_records(P, records(FILE.object, 1), Versioning::Auto, b"a");
        Object(NEW), WRITE CREATE, true, |osd| osd.write_records(P, records(NEW.object, 1), Versioning::Auto, b"a");
        Object(FILE), WRITE, true, |osd| reset(osd, record::Scope::Fork(FILE.object, 0));
        Object(FILE), REMOVE, true, |osd| reset(osd, record::Scope::Object(FILE.object));
        Container(P), REMOVE GBL_REM, false, |osd| reset(osd, record::Scope::Container);
        Container(7), READ WRITE REMOVE, false, |osd| {
            let mut batch = Batch::new();
            batch.read(records(1, 1), Condition::None);
            batch.write(records(2, 1), Versioning::Auto, b"a");
            batch.reset(record::Scope::Object(3), Condition::None);
            osd.batch(7, &batch)
        };
        Object(FILE), READ, true, |osd| all(osd.probe(P, Level::Forks(FILE.object), 0));
        Container(P), READ, false, |osd| all(osd.probe(P, Level::Objects, 0));
        Device, READ, false, |osd| all(osd.probe(0, Level::Containers, 0));

        Collection(NEW), CREATE, false, |osd| osd.create_collection(NEW);
        Container(P), CREATE READ, false, |osd| osd.create_tracking_collection(NEW, Some(GROUP.object));
        Collection(GROUP), REMOVE, false, |osd| osd.force_remove_collection(GROUP);
        Collection(GROUP), READ, false, |osd| all(osd.list(Listing::Members(GROUP)));
        Collection(GROUP), OBJ_MGMT, false, |osd| osd.flush_only(Flush::Collection(GROUP));
        Collection(GROUP), QUERY, false, |osd| osd.query(GROUP, Match::All, &[]);
        Container(P), QUERY WRITE, false, |osd| osd.query_into(GROUP, Match::All, &[], TRACKING.object);
        Collection(GROUP), M_OBJECT REMOVE, false, |osd| osd.remove_members(GROUP);
        Collection(GROUP), M_OBJECT SET_ATTR, false, |osd| osd.set_member_attributes(GROUP, &[(user::USERNAME, b"a")]);
        Collection(GROUP), M_OBJECT GET_ATTR, false, |osd| all(osd.get_member_attributes(GROUP, &[user::USERNAME]));
        Container(P), CREATE WRITE READ, false, |osd| osd.copy(NEW, &[SOURCE]);
        Container(P), CREATE, false, |osd| osd.create_many(P, 3);

        Partition(P), READ, false, |osd| all(osd.list(Listing::Objects(P)));
        Container(P), READ M_OBJECT GET_ATTR, false, |osd| all(osd.list_with(Listing::Objects(P), 0, &[user::USERNAME]));
        Partition(P), SET_ATTR, false, |osd| osd.set_attribute(ObjectId::partition(P), partition::USERNAME, b"a");
        Partition(P), SET_ATTR POL_SEC, false, |osd| osd.set_partition_method(P, Some(Method::NoSec));
        Partition(P), OBJ_MGMT, false, |osd| osd.flush_only(Flush::Partition(P));
        Partition(0x7_0000), CREATE, false, |osd| osd.create_partition(0x7_0000);
        Partition(EMPTY), REMOVE, false, |osd| osd.remove_partition(EMPTY);
        Partition(P), REMOVE GBL_REM, false, |osd| osd.force_remove_partition(P);

        Partition(P), GET_ATTR, false, |osd| osd.key_id(KeyLevel::Partition(P));
        Root, READ, false, |osd| all(osd.list(Listing::Partitions));
        Root, OBJ_MGMT, false, |osd| osd.flush();
        Root, OBJ_MGMT GLOBAL, false, |osd| osd.format(None);
        Root, DEV_MGMT, false, |osd| all(osd.check());
        Root, SET_ATTR POL_SEC, false, |osd| osd.set_attribute(ObjectId::ROOT, root::METHOD, &[0]);
        Root, GET_ATTR SET_ATTR POL_SEC, false, |osd| osd.trust_vendor(osd_runtime::public_key(&[1; 32]));
        Root, DEV_MGMT POL_SEC GLOBAL, false, |osd| osd.set_key(&ROOT_KEY);
        Root, DEV_MGMT POL_SEC GLOBAL, false, |osd| exchange_keys(osd);
    }
}

/// The first step of SET MASTER KEY.
fn exchange_keys(osd: &mut Osd) -> Result<()> {
    let cdb = osd_protocol::security::MasterStep::Exchange.encode();
    let sense = osd.execute(&cdb, &[9; 32], &mut [0; 32])?.sense;
    sense.map_or(Ok(()), |sense| Err(sense.into()))
}

/// The scopes that come nearest to covering the same.
fn neighbours(scope: Scope) -> Vec<Scope> {
    use Scope::*;
    let elsewhere = |id: ObjectId| ObjectId::new(OTHER, id.object);
    match scope {
        Object(id) => {
            vec![Object(object(99)), Object(elsewhere(id)), Partition(P), Container(OTHER), Root]
        }
        Collection(id) => {
            vec![Collection(TRACKING), Collection(elsewhere(id)), Object(id), Partition(P)]
        }
        Container(id) => vec![
            Container(OTHER),
            Object(ObjectId::new(id, 1)),
            Collection(GROUP),
            Object(NEW),
            Functions(id),
            Root,
        ],
        Functions(id) => vec![
            Container(id),
            Object(FUNCTION),
            Object(UNUSED_FUNCTION),
            Partition(id),
            Functions(2),
            Root,
        ],
        Partition(_) => vec![Partition(OTHER), Container(OTHER), Root],
        Root => vec![Partition(0), Container(0), Object(ObjectId::ROOT), Partition(P)],
        _ => vec![Root, Container(0), Container(P)],
    }
}

impl Case {
    fn sets_keys(&self) -> bool {
        self.needs.contains(May::DEV_MGMT | May::POL_SEC)
    }

    fn credential(&self, device: &mut Secured, mut capability: Capability) -> Credential {
        if !self.sets_keys() {
            return device.grant(capability);
        }
        capability.set_tag(1);
        Credential::issue(capability, device.master.system, &device.master.keys.authentication)
    }

    #[track_caller]
    fn refused(&self, mut osd: Osd, expected: Cause) {
        let found = (self.call)(&mut osd).err().map(|error| error.cause());
        assert_eq!(found, Some(Some(expected)), "{}: {:?}", self.name, osd.credential());
    }

    /// Returns the actions that it sends.
    fn run(&self, device: &mut Secured, method: Method) -> Vec<u16> {
        let everything = Capability::new(self.scope, May::all(), method);
        let mut refused = |capability, expected| {
            let credential = self.credential(device, capability);
            self.refused(device.client(credential), expected);
        };
        for missing in self.needs {
            refused(Capability::new(self.scope, !missing, method), Cause::PermissionDenied);
        }
        // Whoever may flush anything may flush the device.
        for scope in neighbours(self.scope).into_iter().filter(|_| self.name != "osd.flush()") {
            refused(Capability::new(scope, May::all(), method), Cause::OutOfScope);
        }
        let [mut narrow, mut expired, mut other_object] = [(); 3].map(|()| everything.clone());
        narrow.set_range(0, 100);
        if self.ranged {
            refused(narrow, Cause::OutOfAllowedRange);
        }
        expired.set_expiry(Rig::START - 1);
        refused(expired, Cause::CapabilityExpired);
        other_object.set_created(Rig::START + 1);
        refused(other_object, Cause::CapabilityRevoked);
        if method > Method::CapKey {
            refused(Capability::new(self.scope, May::all(), Method::CapKey), Cause::MethodTooWeak);
        }

        let mut exact = Capability::new(self.scope, self.needs, method);
        exact.set_expiry(Rig::START);
        let good = self.credential(device, exact);
        let unsigned = Capability::new(self.scope, May::all(), Method::NoSec);
        self.refused(device.rig.osd(), Cause::CredentialRequired);
        self.refused(
            device.client(Credential { capability: unsigned, ..good.clone() }),
            Cause::CredentialRequired,
        );
        self.refused(
            device.client(Credential { key: Key::new([1; 32]), ..good.clone() }),
            Cause::BadCredential,
        );
        self.refused(
            device.client(Credential { capability: everything, ..good.clone() }),
            Cause::BadCredential,
        );
        let mut revoked = device.restarted();
        revoked.manager.revoke(self.scope).unwrap();
        self.refused(revoked.client(good.clone()), Cause::CapabilityRevoked);

        let copy = device.restarted();
        let (mut osd, wire) = copy.tapped(good);
        (self.call)(&mut osd).unwrap_or_else(|error| panic!("{}: {error}", self.name));
        let (sent, later) = (&wire.lock().unwrap().sent, copy.restarted());
        for sent in sent {
            let expected = match method {
                Method::CapKey => [Cause::BadCredential; 2],
                _ => [Cause::NonceReused, Cause::NonceOutOfRange],
            };
            // A command that changed the tag has revoked its own credential.
            let found = [copy.replay(sent), later.replay(sent)];
            let revokes = self.name.contains("TAG") || self.name.contains("revoke");
            let expected = if revokes && method > Method::CapKey {
                [Cause::CapabilityRevoked; 2]
            } else {
                expected
            };
            assert_eq!(found, expected.map(Some), "{}", self.name);
        }
        sent.iter().map(|sent| envelope::open(sent).unwrap().0.action().unwrap() as u16).collect()
    }
}

fn run_table(method: Method) -> BTreeSet<u16> {
    let mut device = Secured::new(method);
    device.manager.unbind(FILTERED, 1).unwrap();
    let before = Snapshot::of(&mut device.manager).unwrap().digest();
    device.manager.bind(FILTERED, 1, FUNCTION, b"secret").unwrap();
    let cases = cases().into_iter().filter(|case| method > Method::CapKey || !case.sets_keys());
    let actions = cases.flat_map(|case| case.run(&mut device, method)).collect();
    device.manager.unbind(FILTERED, 1).unwrap();
    assert_eq!(Snapshot::of(&mut device.manager).unwrap().digest(), before);
    actions
}

#[test]
fn under_alldata_every_command_needs_exactly_its_rights() {
    assert_eq!(run_table(Method::AllData), Action::ALL.iter().map(|it| *it as u16).collect());
}

#[test]
fn under_cmdrsp_every_command_needs_exactly_its_rights() {
    assert_eq!(run_table(Method::CmdRsp).len(), Action::ALL.len());
}

#[test]
fn under_capkey_every_command_needs_exactly_its_rights() {
    assert_eq!(run_table(Method::CapKey).len(), Action::ALL.len() - 2);
    let mut device = Secured::new(Method::CapKey);
    let capability = Capability::new(Scope::Master, May::all(), Method::CapKey);
    let weak =
        Credential::issue(capability, device.master.system, &device.master.keys.authentication);
    assert_eq!(refusal(device.client(weak).rotate_key(KeyLevel::Root)), Cause::MethodTooWeak);
    assert!(device.manager.rotate_key(KeyLevel::Root).is_ok());
}
