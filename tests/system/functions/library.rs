//! What gets into a function partition, and what keeps a function there.

use osd_initiator::{AttributeId, Cause, Form, Listing, ObjectId, Riders};
use osd_protocol::CopySource;
use osd_protocol::FIRST_ID;
use osd_protocol::attribute::{function, page, user};
use osd_protocol::record::{Condition, Records, Scope, Versioning};
use osd_runtime::{Kind, Manifest, Package};
use osd_tests::functions::{filter_from_text, sign, vendor_key};
use osd_tests::simulation::{Rig, assert_clean, contents, object, refusal};

use super::*;

const SLOT: ObjectId = ObjectId::new(1, FIRST_ID);

#[test]
fn only_what_a_trusted_vendor_signed_gets_in_by_any_way() {
    let module = filter_from_text("");
    let good = sign("good", Kind::Filter, &module);
    assert_eq!(
        refusal(Rig::new(2 << 20).0.osd().load_function(SLOT, &good)),
        Cause::UntrustedVendor
    );

    let (_rig, _, mut osd) = device(2 << 20);
    let manifest = Manifest::new("good", "1", Kind::Filter);
    let stranger = Package::sign(manifest, &module, &[9; 32]).unwrap();
    assert_eq!(refusal(osd.load_function(SLOT, &stranger)), Cause::UntrustedVendor);
    let error = osd.load_function(SLOT, &module).unwrap_err().to_string();
    assert_eq!(error, "0x1/0x10000: the function is refused: bad package: an unsigned module");
    let (longer, no_module) = ([&good[..], b"x"].concat(), sign("bad", Kind::Filter, b"text"));
    for file in
        [&[][..], &good[..good.len() - 1], &longer, &no_module, &sign("bad", Kind::Codec, &module)]
    {
        assert_eq!(refusal(osd.load_function(SLOT, file)), Cause::BadFunction);
    }
    for at in 0..good.len() {
        let mut altered = good.clone();
        altered[at] ^= 1;
        let cause = refusal(osd.load_function(SLOT, &altered));
        assert!(matches!(cause, Cause::BadFunction | Cause::UntrustedVendor), "byte {at}");
    }

    // Not even a good one gets in by another command.
    osd.put(FILE, &good[..], None).unwrap();
    let whole = [0..1, 1..good.len() as u64];
    assert_eq!(refusal(osd.create(SLOT)), Cause::ReservedPartitionId);
    assert_eq!(refusal(osd.put(SLOT, &good[..], None)), Cause::ReservedPartitionId);
    assert_eq!(
        refusal(osd.copy(SLOT, &[CopySource::with_attributes(FILE)])),
        Cause::ReservedPartitionId
    );
    assert_eq!(refusal(osd.create_and_write(SLOT, 1, &good)), Cause::InvalidField);
    assert_eq!(
        refusal(osd.create_and_write_ranges(SLOT, &whole, &good, Form::List)),
        Cause::UnsupportedOption
    );
    let bytes = Records { object: SLOT.object, fork: 0, first: 0, last: good.len() as u64 - 1 };
    osd.write_records(1, bytes, Versioning::Auto, &good).unwrap();
    assert_eq!(osd.list(Listing::Objects(1)).count(), 0);
    for id in [SLOT, FILE] {
        assert_eq!(refusal(osd.bind(FILE, 1, id, b"")), Cause::NoSuchFunction);
    }
}

#[test]
fn a_stored_function_can_be_inspected_but_not_changed() {
    let (_rig, _, mut osd) = device(2 << 20);
    let id = load(&mut osd, "lz4");
    let got = osd.get_attributes(id, &[user::USERNAME, function::KIND, function::SIGNER]).unwrap();
    assert_eq!(
        (id, got.get(user::USERNAME), got.number(function::KIND)),
        (SLOT, Some(&b"lz4"[..]), Some(1))
    );
    assert_eq!(got.get(function::SIGNER).unwrap(), vendor_key());
    let causes = [
        refusal(osd.write(id, 0, b"x")),
        refusal(osd.append(id, b"x")),
        refusal(osd.insert(id, 0, b"x")),
        refusal(osd.cut(id, 0, 1)),
        refusal(osd.clear(id, 0, 1)),
        refusal(osd.set_length(id, 1)),
        refusal(osd.set_attribute(id, user::USERNAME, b"cipher")),
    ];
    assert_eq!(causes, [Cause::FunctionImmutable; 7]);
    assert_eq!(refusal(osd.set_attribute(id, function::SIGNER, &[1; 32])), Cause::NotSettable);
    assert_eq!(refusal(osd.load_function(id, &signed("select"))), Cause::ObjectExists);
    assert_eq!(refusal(osd.force_remove_partition(1)), Cause::ReservedPartitionId);
    assert!(contents(&mut osd, id).unwrap() == signed("lz4"));
}

#[test]
fn a_function_stays_exactly_as_long_as_something_depends_on_it() {
    const GROUP: ObjectId = object(9);
    type Release = fn(&mut Osd) -> osd_initiator::Result<()>;
    fn reset(osd: &mut Osd, scope: Scope) -> osd_initiator::Result<()> {
        osd.reset_records(FILE.partition, scope, Condition::None).map(drop)
    }
    let of_data: [Release; 8] = [
        |osd| osd.remove(FILE),
        |osd| osd.force_remove_partition(FILE.partition),
        |osd| osd.remove_members(GROUP),
        |osd| reset(osd, Scope::Container),
        |osd| reset(osd, Scope::Object(FILE.object)),
        |osd| osd.set_length(FILE, 0),
        |osd| osd.clear(FILE, 0, 100),
        |osd| osd.put(FILE, &b"plain"[..], None).map(drop),
    ];
    let of_bindings: [(_, Release); 5] = [
        (ObjectId::ROOT, |osd| osd.unbind(ObjectId::ROOT, 1)),
        (PARTITION, |osd| osd.force_remove_partition(FILE.partition)),
        (GROUP, |osd| osd.force_remove_collection(GROUP)),
        (GROUP, |osd| reset(osd, Scope::Container)),
        (FILE, |osd| osd.remove(FILE)),
    ];
    let cases = of_data.map(|release| (None, release)).into_iter();
    for (holder, release) in
        cases.chain(of_bindings.map(|(holder, release)| (Some(holder), release)))
    {
        let (_rig, _, mut osd) = device(2 << 20);
        let lz4 = load(&mut osd, "lz4");
        osd.create(FILE).and_then(|_| osd.create_collection(GROUP)).unwrap();
        osd.join(FILE, GROUP.object).unwrap();
        for number in [1, 2] {
            osd.bind(holder.unwrap_or(FILE), number, lz4, b"").unwrap();
        }
        osd.unbind(holder.unwrap_or(FILE), 2).unwrap();
        if holder.is_none() {
            osd.write(FILE, 0, b"data").and_then(|()| osd.unbind(FILE, 1)).unwrap();
        }
        // Container 0 has nothing to do with the root.
        osd.reset_records(0, Scope::Container, Condition::None).unwrap();
        assert_eq!(refusal(osd.remove(lz4)), Cause::FunctionInUse, "{holder:?}");
        release(&mut osd).and_then(|()| osd.remove(lz4)).unwrap();
        assert_clean(&mut osd);
    }
}

#[test]
fn a_withdrawn_vendors_functions_only_decode() {
    let (_rig, _, mut osd) = device(2 << 20);
    let (select, [lz4, _]) = (load(&mut osd, "select"), compress_and_encrypt(&mut osd, PARTITION));
    for id in [FILE, object(1)] {
        osd.put(id, &table(50)[..], None).unwrap();
    }
    osd.bind(object(1), 1, select, b"field=2 min=0").unwrap();
    osd.read(object(1), 0, &mut [0; 10]).unwrap();
    assert!(osd.withdraw_vendor(vendor_key()).unwrap());
    let causes = [
        refusal(osd.read(object(1), 10, &mut [0; 10])),
        refusal(osd.write(FILE, 0, b"x")),
        refusal(osd.bind(FILE, 1, lz4, b"")),
        refusal(osd.load_function(ObjectId::partition(1), &signed("lz4"))),
    ];
    assert_eq!(causes, [Cause::UntrustedVendor; 4]);
    assert_eq!(contents(&mut osd, FILE).unwrap(), table(50));
}

#[test]
fn a_binding_is_checked_when_it_is_made() {
    let (_rig, _, mut osd) = device(2 << 20);
    let [select, cipher] = ["select", "xchacha20poly1305"].map(|name| load(&mut osd, name));
    let error = osd.bind(PARTITION, 1, select, b"field=2").unwrap_err().to_string();
    assert!(error.ends_with("give min=, max= or equals="), "{error}");
    assert_eq!(osd.bindings(PARTITION).unwrap(), []);
    for number in 1..=8 {
        osd.bind(PARTITION, number, select, b"min=0").unwrap();
    }
    assert_eq!(refusal(osd.bind(PARTITION, 9, select, b"min=0")), Cause::TooManyFunctions);

    // Parameters never reach another function than their own.
    let [binding, parameters] =
        [page::BINDINGS, page::PARAMETERS].map(|page| AttributeId::new(page, 1));
    osd.create(FILE).and_then(|_| osd.bind(FILE, 1, cipher, KEY)).unwrap();
    assert_eq!(refusal(osd.set_attribute(FILE, parameters, KEY)), Cause::InvalidAttributeValue);
    let nothing = load_text(&mut osd, "");
    osd.set_attribute(FILE, binding, &nothing.to_bytes()).unwrap();
    assert_eq!(osd.get_attribute(FILE, parameters).unwrap(), None);

    // Asking for encryption along with the data must not store plain text.
    let riders = Riders::new().set(binding, cipher.to_bytes()).set(parameters, KEY);
    let put = osd.with(riders.clone(), |osd| osd.put(object(1), &b"text"[..], None));
    assert_eq!(refusal(put), Cause::CodecTooLate);
    let write = osd.with(riders.clone(), |osd| osd.create_and_write(object(1), 0, b"text"));
    assert_eq!(refusal(write), Cause::CodecTooLate);
    osd.with(riders, |osd| osd.create(object(1))).unwrap();
}
