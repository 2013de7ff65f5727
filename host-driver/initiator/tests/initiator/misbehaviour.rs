//! Devices that are busy, have been reset, or answer with nonsense.

use osd_initiator::protocol::attribute::{ALL, ALL_USER_OBJECTS, user};
use osd_initiator::protocol::cdb::Action;
use osd_initiator::protocol::envelope::Envelope;
use osd_initiator::protocol::record::{Condition, Level, ProbeItem, Records, Versioning};
use osd_initiator::protocol::vendor::{self, Cursor, ExtentItem};
use osd_initiator::protocol::{Writer, inquiry};
use osd_initiator::{
    AttributeId, Batch, Cause, Error, Form, Io, Listing, Match, ObjectId, Options, Osd, Paged,
    Request, Response, Result, Riders, Sense, Transport,
};

use crate::rig::*;

fn unit_attention() -> Response {
    let mut sense = Sense::new(Cause::Other);
    sense.code = [0x6, 0x29, 0x00];
    Response::new(0, Some(sense.into()))
}

fn is_collecting(cdb: &[u8]) -> bool {
    Envelope::decode(cdb).unwrap().collect
}

#[test]
fn a_command_runs_once_despite_unit_attentions_and_a_crowded_device() {
    let mut rig = Rig::narrow();
    let refusal = |cause: Cause| Some(Response::new(0, Some(cause.into())));
    let (attention, taken) = (Some(unit_attention()), refusal(Cause::TagInUse));
    let mut script = [attention, taken, refusal(Cause::TooManyParked), None, attention].into_iter();
    rig.tamper(move |_, data_in, run| script.next().flatten().unwrap_or_else(|| run(data_in)));
    assert_eq!(rig.osd.append(ID, b"once").unwrap(), 0);
    assert_eq!(contents(&mut rig.osd, ID), b"once");
}

#[test]
fn a_command_that_expired_while_it_was_parked_is_parked_again() {
    let mut rig = Rig::narrow();
    let mut expired = false;
    rig.tamper(move |cdb, data_in, run| {
        expired ^= is_collecting(cdb);
        if expired && is_collecting(cdb) {
            return Response::new(0, Some(Cause::UnknownTag.into()));
        }
        run(data_in)
    });
    assert_eq!(rig.osd.append(ID, b"once").unwrap(), 0);
    let mut queue = rig.osd.queue(1, 100).unwrap();
    queue.submit(0, Io::read(ID, 0, 100)).unwrap();
    assert_eq!(queue.complete().unwrap().unwrap().result.unwrap().data, b"once");
}

#[test]
fn an_aborted_command_is_not_sent_again() {
    for mut rig in Rig::both() {
        rig.tamper(|cdb, data_in, run| match Envelope::decode(cdb).unwrap() {
            Envelope { collect: false, tag: 1.., .. } => run(data_in),
            _ => Response::new(0, Some(Cause::Aborted.into())),
        });
        assert_eq!(cause(rig.osd.gather(ID)), Cause::Aborted);
        assert_eq!(cause(rig.osd.length(ID)), Cause::Aborted);
        let mut queue = rig.osd.queue(1, 100).unwrap();
        queue.submit(0, Io::read(ID, 0, 100)).unwrap();
        assert_eq!(cause(queue.complete().unwrap().unwrap().result), Cause::Aborted);
        drop(queue);
        assert_eq!(rig.actions(), [Action::Gather, Action::GetAttributes, Action::Read]);
    }
}

#[test]
fn endless_refusals_end_in_an_error() {
    let mut rig = Rig::narrow();
    rig.tamper(|_, _, _| unit_attention());
    assert_eq!(rig.osd.flush().unwrap_err().sense().unwrap().code, [0x6, 0x29, 0x00]);
    rig.tamper(|_, _, _| Response::new(0, Some(Cause::TagInUse.into())));
    assert_eq!(cause(rig.osd.length(ID)), Cause::TagInUse);
}

#[test]
fn a_list_that_goes_round_in_a_circle_is_an_error() {
    let mut rig = Rig::wide();
    let mut turn = 0;
    rig.tamper(move |_, data_in, _| {
        turn = (turn + 1) % 5;
        let mut out = Writer::new(data_in);
        vendor::put(&mut out, &ExtentItem::End(Some(Cursor([turn].into_iter().collect()))));
        Response::new(out.filled(), None)
    });
    assert!(matches!(rig.osd.extents(ID).next(), Some(Err(Error::BadReply(_)))));

    rig.tamper(|_, data_in, _| {
        let mut out = Writer::new(data_in);
        vendor::put(&mut out, &ProbeItem::End(Some(5)));
        Response::new(out.filled(), None)
    });
    let mut probe = rig.osd.probe(0, Level::Containers, 0);
    assert!(matches!(probe.next(), Some(Err(Error::BadReply(_)))));
    assert!(probe.next().is_none());
}

#[test]
fn a_device_without_usable_limits_is_refused() {
    struct Inquiry([u8; 36]);
    impl Transport for Inquiry {
        fn execute(&mut self, request: Request<'_>) -> Result<Response> {
            request.data_in[..self.0.len()].copy_from_slice(&self.0);
            Ok(Response::new(self.0.len(), None))
        }
    }
    let mut page = [0; 36];
    assert!(matches!(Osd::new(Inquiry(page), Options::default()), Err(Error::NotAnOsd)));
    page[..2].copy_from_slice(&[inquiry::DEVICE_TYPE, inquiry::LIMITS_PAGE]);
    assert!(matches!(Osd::new(Inquiry(page), Options::default()), Err(Error::BadReply(_))));
}

#[test]
fn garbled_replies_cause_neither_a_panic_nor_a_hang() {
    let mut rig = Rig::narrow();
    let records = Records { object: 1, fork: 1, first: 0, last: 99 };
    rig.osd.create_many(P, 150).unwrap();
    rig.osd.write(ID, 5000, &noise(1, 5000)).unwrap();
    rig.osd.write_records(1, records, Versioning::None(1), &noise(2, 8000)).unwrap();

    let mut random = fastrand::Rng::with_seed(3);
    rig.tamper(move |cdb, data_in, run| {
        let mut response = run(data_in);
        let length = response.data_in_len;
        match random.u8(..6) {
            _ if length == 0 || !is_collecting(cdb) => {}
            0 => response.data_in_len = random.usize(..=data_in.len() + 1),
            1 => data_in[random.usize(..length)] = random.u8(..),
            2 => data_in[random.usize(..length.min(32))] = random.u8(..),
            3 => data_in[random.usize(..length)..].fill(0xff),
            4 => {
                let moved = random.u64(..2 * length as u64);
                response.sense = Some(Sense::new(Cause::ReadPastEnd).with_detail(moved).into());
            }
            _ => random.fill(data_in),
        }
        response
    });

    fn drain<T>(mut items: Paged<'_, T>) -> Result<()> {
        items.try_for_each(|item| item.map(drop))
    }
    let everything = ObjectId::new(P, ALL_USER_OBJECTS);
    type Call<'a> = &'a dyn Fn(&mut Osd) -> Result<()>;
    let calls: [Call; 14] = [
        &|osd| osd.read(ID, 0, &mut [0; 12_000]).map(drop),
        &|osd| osd.read_ranges(ID, &[0..5, 9..14], &mut [0; 10], Form::Auto).map(drop),
        &|osd| osd.with(Riders::new().get(user::CREATED), |o| o.read(ID, 0, &mut [0; 9])).map(drop),
        &|osd| osd.get_attributes(ID, &[AttributeId::new(ALL, ALL)]).map(drop),
        &|osd| osd.preallocation().map(drop),
        &|osd| osd.query(everything, Match::All, &[]).map(drop),
        &|osd| osd.read_records(1, records, Condition::None).map(drop),
        &|osd| {
            osd.batch(1, Batch::new().read(Records { last: 9, ..records }, Condition::None))
                .map(drop)
        },
        &|osd| drain(osd.list_with(Listing::Objects(P), 0, &[user::LOGICAL_LENGTH])),
        &|osd| drain(osd.get_member_attributes(everything, &[user::CREATED])),
        &|osd| drain(osd.probe(1, Level::Runs(1, 1), 0)),
        &|osd| drain(osd.map(ID, 0)),
        &|osd| drain(osd.extents(ObjectId::ROOT)),
        &|osd| drain(osd.check()),
    ];
    for (index, call) in calls.iter().enumerate() {
        let noticed = (0..300).filter(|_| matches!(call(&mut rig.osd), Err(Error::BadReply(_))));
        assert!(noticed.count() > 0, "call {index} noticed nothing");
    }
}
