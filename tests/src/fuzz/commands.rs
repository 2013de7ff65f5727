//! Commands: whole CDBs with their attribute lists, DDTs, and batches. Each part is one command.

use std::ops::Range;
use std::sync::LazyLock;

use osd_core::Request;
use osd_protocol::ObjectId;
use osd_protocol::cdb::{Action, Cdb};
use osd_protocol::envelope::{self, Envelope};
use osd_store::MIN_MEMORY;

use super::{SEPARATOR, Target, disk, parts, stage};
use crate::sample::{Exchange, tour};
use crate::simulation::{Disk, Rig, assert_clean};

const ROOM: usize = 64 << 10;
/// From the service action to the length of the parameters.
const FIELDS: Range<usize> = 8..52;
/// A part that is shorter is a SCSI CDB, whose data is the part before.
const SHORTEST: usize = 33;
const DATA: [Action; 4] = [Action::Read, Action::Write, Action::Append, Action::CreateAndWrite];
const RECORDS: [Action; 2] = [Action::Records, Action::Probe];

pub const COMMANDS: Target = Target { name: "commands", run: whole, seeds: whole_seeds };
pub const DDTS: Target =
    Target { name: "ddts", run: |input| among(&DATA, input), seeds: || seeds_among(&DATA) };
pub const BATCHES: Target = Target {
    name: "batches",
    run: |input| among(&RECORDS, input),
    seeds: || seeds_among(&RECORDS),
};

/// The sample after a clean stop, and all commands that made it and that tour it.
static SAMPLE: LazyLock<(Vec<u8>, Vec<Exchange>)> = LazyLock::new(|| {
    let (rig, disk) = disk::blank();
    let recorder = stage::furnish(&rig);
    while rig.tick() {}
    rig.shut_down();
    let image = disk.contents();
    tour(&recorder).unwrap();
    let mut exchanges = recorder.take();
    exchanges.retain(|exchange| exchange.data_out.len() < 2000);
    (image, exchanges)
});

fn enveloped(sent: Vec<u8>) -> (Vec<u8>, Vec<u8>) {
    (Envelope { collect: false, tag: 0, length: sent.len() as u32 }.encode().into(), sent)
}

/// Whatever the commands do, the store must be sound afterwards, and also when it is replayed.
fn send(requests: impl Iterator<Item = (Vec<u8>, Vec<u8>)>) -> bool {
    let disk = Disk::new(SAMPLE.0.clone());
    let rig = Rig::mount(disk.clone(), MIN_MEMORY).unwrap();
    rig.limit_functions(stage::limits());
    let (mut data_in, mut accepted) = (vec![0; ROOM], false);
    for (cdb, data_out) in requests {
        let done = rig.request(Request::new(0, &cdb, &data_out, &mut data_in));
        assert!(done.data_in_len <= ROOM);
        accepted |= done.sense.is_none_or(|sense| sense.cause.is_recovered());
    }
    if disk.events() > 0 {
        for rig in [Rig::mount(Disk::new(disk.contents()), MIN_MEMORY).unwrap(), rig] {
            // The commands may have secured the device.
            rig.forget_keys();
            assert_clean(&mut rig.osd());
        }
    }
    accepted
}

fn whole(input: &[u8]) -> bool {
    let mut before: &[u8] = &[];
    send(parts(input).into_iter().map(|part| match std::mem::replace(&mut before, part) {
        data if part.len() < SHORTEST => (part.into(), data.into()),
        _ => enveloped(part.into()),
    }))
}

fn whole_seeds() -> Vec<Vec<u8>> {
    let parts = SAMPLE.1.iter().map(|exchange| match Envelope::decode(&exchange.cdb) {
        Ok(Envelope { tag: 0, .. }) => exchange.data_out.clone(),
        _ => [&exchange.data_out, SEPARATOR, &exchange.cdb].concat(),
    });
    singly_and_in_pairs(parts.collect())
}

/// Leaving out the rest of the CDB keeps mutations where they matter.
fn among(actions: &[Action], input: &[u8]) -> bool {
    send(parts(input).into_iter().filter_map(|part| {
        let (fields, data_out) = part.split_at_checked(FIELDS.len())?;
        let mut sent = envelope::header(&Cdb::new(Action::Read, ObjectId::ROOT), ROOM as u32);
        sent[FIELDS].copy_from_slice(fields);
        is_among(actions, &sent).then(|| enveloped([&sent, data_out].concat()))
    }))
}

fn is_among(actions: &[Action], sent: &[u8]) -> bool {
    let action = envelope::open(sent).and_then(|(cdb, ..)| cdb.action());
    action.is_ok_and(|action| actions.contains(&action))
}

fn seeds_among(actions: &[Action]) -> Vec<Vec<u8>> {
    let sent = SAMPLE.1.iter().map(|it| &it.data_out).filter(|sent| is_among(actions, sent));
    let parts = sent.map(|sent| [&sent[FIELDS], &sent[envelope::HEADER_LENGTH..]].concat());
    singly_and_in_pairs(parts.collect())
}

fn singly_and_in_pairs(mut parts: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    let pairs = Vec::from_iter(parts.windows(2).map(|pair| pair.join(SEPARATOR)));
    parts.extend(pairs);
    parts
}
