//! What someone on the wire can and cannot do under each method.

use osd_initiator::{Cause, Error, Osd, Response, Riders};
use osd_protocol::attribute::{current, user};
use osd_protocol::cdb::{self, Action, AttributeParameters, Cdb, Span};
use osd_protocol::record::{Records, Versioning};
use osd_protocol::security::{Capability, Method, Nonce, Permissions as May, Scope, Signer};
use osd_protocol::{SenseData, envelope};
use osd_tests::simulation::{Rig, contents, refusal};

use super::secured::*;

fn everything(device: &mut Secured, method: Method) -> osd_initiator::Credential {
    device.grant(Capability::new(Scope::Device, May::all(), method))
}

/// Makes the call once for each byte of its request, with that byte changed. Returns the bytes
/// whose change went unnoticed, and the size of the request.
fn unnoticed(
    method: Method,
    call: impl Fn(&mut Osd) -> osd_initiator::Result<()>,
) -> (Vec<usize>, usize) {
    let mut device = Secured::new(method);
    let credential = everything(&mut device, method);
    let (mut osd, wire) = device.tapped(credential);
    call(&mut osd).unwrap();
    let length = wire.lock().unwrap().sent[0].len();
    // The size of data-in is the envelope's.
    let places = (0..cdb::LENGTH).chain(envelope::HEADER_LENGTH..length);
    let passed = places.filter(|&at| {
        wire.lock().unwrap().on_request = Some(Box::new(move |sent, ()| sent[at] ^= 0x10));
        call(&mut osd).is_ok()
    });
    (passed.collect(), length)
}

#[test]
fn alldata_notices_any_changed_byte_of_a_request() {
    let write = |osd: &mut Osd| {
        let riders = Riders::new().set(user::USERNAME, "name").get(user::LOGICAL_LENGTH);
        osd.with(riders, |osd| osd.write(FILE, 3, b"hello")).map(drop)
    };
    assert_eq!(unnoticed(Method::AllData, write).0, [0; 0]);
}

#[test]
fn cmdrsp_notices_all_but_the_data_even_in_a_batch() {
    let record = Records { object: 1, fork: 1, first: 0, last: 0 };
    let write = |osd: &mut Osd| osd.write_records(7, record, Versioning::Auto, b"hello").map(drop);
    let (passed, length) = unnoticed(Method::CmdRsp, write);
    assert_eq!(passed, Vec::from_iter(length - 5..length));
}

#[test]
fn an_altered_reply_is_never_believed() {
    let mut device = Secured::new(Method::CmdRsp);
    let credential = everything(&mut device, Method::AllData);
    let (mut osd, wire) = device.tapped(credential);
    let mut forged = |offset, meddle: Meddle<Response>| {
        wire.lock().unwrap().on_reply = Some(meddle);
        matches!(osd.read(FILE, offset, &mut [0; 16]), Err(Error::Forged))
    };
    assert!(!forged(0, Box::new(|_, _| {})));
    for at in 0..16 + 48 {
        assert!(forged(0, Box::new(move |data, _| data[at] ^= 1)), "byte {at}");
    }
    // A short read as a whole one, a refusal as a success, and a success as a refusal.
    assert!(forged(990, Box::new(|_, response| response.sense = None)));
    assert!(forged(5000, Box::new(|_, response| response.sense = None)));
    assert!(forged(0, Box::new(|_, response| response.sense = Some(Cause::NoSuchObject.into()))));
    assert!(forged(
        5000,
        Box::new(|_, response| {
            let mut bytes = response.sense.unwrap().bytes().to_vec();
            bytes[11] = Cause::NoSuchObject as u8;
            response.sense = SenseData::decode(&bytes);
        })
    ));
    // The answer to the same question, asked earlier.
    let mut earlier: Option<Vec<u8>> = None;
    wire.lock().unwrap().on_reply = Some(Box::new(move |data, _| {
        let first = earlier.get_or_insert(data.to_vec());
        data.copy_from_slice(first);
    }));
    assert!(osd.read(FILE, 0, &mut [0; 16]).is_ok());
    assert!(matches!(osd.read(FILE, 0, &mut [0; 16]), Err(Error::Forged)));
}

/// A one-byte APPEND as another initiator would sign it under CMDRSP.
fn append(credential: &osd_initiator::Credential, time: u64, count: u64) -> (Vec<u8>, Signer) {
    let mut cdb = Cdb::new(Action::Append, FILE);
    let (none, retrieved) = (Span::default(), Span { offset: 0, length: 80 });
    let page = current::RESPONSE_INTEGRITY.page;
    cdb.set_attributes(AttributeParameters::Page {
        page,
        retrieved,
        set: Default::default(),
        value: none,
    });
    let [_, _, random @ ..] = count.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes();
    cdb.set_length(1);
    (cdb.capability, cdb.nonce) = (credential.capability.clone(), Nonce::new(time, random));
    let signer = Signer::sign(credential.key.clone(), &mut cdb, &[&[]; 3]);
    ([&envelope::header(&cdb, 80)[..], b"x"].concat(), signer)
}

#[test]
fn the_current_command_page_carries_the_response_check_value() {
    let mut device = Secured::new(Method::CmdRsp);
    let (sent, signer) = append(&everything(&mut device, Method::CmdRsp), Rig::START + 900, 0);
    let cdb = &envelope::Envelope { collect: false, tag: 0, length: sent.len() as u32 }.encode();
    let data_in = &mut [0; 80];
    let done = device.rig.request(osd_core::Request::new(0, cdb, &sent, data_in));
    assert_eq!((done.sense, &data_in[8..40]), (None, &signer.good()[..]));
}

#[test]
fn a_nonce_must_lie_in_the_window() {
    let mut device = Secured::new(Method::CmdRsp);
    let credential = everything(&mut device, Method::CmdRsp);
    device.rig.advance(100_000);
    let now = Rig::START + 100_000;
    let answers = [now - 60_001, now - 60_000, now + 1000, now + 1001]
        .map(|time| device.replay(&append(&credential, time, 0).0));
    let outside = Some(Cause::NonceOutOfRange);
    assert_eq!(answers, [outside, None, None, outside]);
}

#[test]
fn more_commands_than_the_device_remembers_still_run_only_once() {
    const COUNT: u64 = 30_000;
    let mut device = Secured::new(Method::CmdRsp);
    let credential = everything(&mut device, Method::CmdRsp);
    device.rig.advance(1000);
    let mut recorded = Vec::new();
    for count in 0..COUNT {
        // All of them stay within the window.
        device.rig.advance(1);
        recorded.push(append(&credential, Rig::START + 1000 + count, count).0);
        assert_eq!(device.replay(&recorded[count as usize]), None);
        device.disk.take_log();
    }
    let answers: Vec<_> = recorded.iter().map(|sent| device.replay(sent).unwrap()).collect();
    assert!(answers.contains(&Cause::NonceOutOfRange) && answers.contains(&Cause::NonceReused));

    // The restarted device's clock is behind, and a new client is served at once all the same.
    let mut later = device.restarted();
    assert!(recorded.iter().all(|sent| later.replay(sent) == Some(Cause::NonceOutOfRange)));
    assert_eq!(contents(&mut later.manager, FILE).unwrap().len() as u64, 1000 + COUNT);
}

#[test]
fn a_nonce_is_used_up_even_if_its_command_fails() {
    let mut device = Secured::new(Method::CmdRsp);
    let credential = everything(&mut device, Method::CmdRsp);
    let (mut osd, wire) = device.tapped(credential);
    assert_eq!(refusal(osd.remove(NEW)), Cause::NoSuchObject);
    device.manager.create(NEW).unwrap();
    assert_eq!(device.replay(&wire.lock().unwrap().sent[0]), Some(Cause::NonceReused));
}
