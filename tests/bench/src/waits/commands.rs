//! Each long command in turn, on a device with 1,000,000 objects and one of 4 GiB.

use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use osd_initiator::{AttributeId, Batch, Cause, Match, ObjectId, Osd};
use osd_protocol::attribute::{ALL_USER_OBJECTS, page, partition, user};
use osd_protocol::record::{Condition, Records, Versioning};
use osd_protocol::{CopySource, Criterion, FIRST_ID};
use osd_tests::programs::Daemon;
use osd_tests::simulation::refusal;

use super::bystanders::{Bystanders, READ};
use super::connect;
use crate::figures::{Figures, scratch};
use crate::size::{self, sized};

const MANY: ObjectId = ObjectId::new(FIRST_ID + 1, ALL_USER_OBJECTS);
const UNDER_QUOTA: ObjectId = ObjectId::new(FIRST_ID + 2, ALL_USER_OBJECTS);
const LARGE: ObjectId = ObjectId::new(FIRST_ID + 3, FIRST_ID);
const JOURNAL_FILLERS: u64 = FIRST_ID + 4;
const CONTAINER: u64 = 1;
const FORK: Records = Records { object: 1, fork: 1, first: 0, last: u64::MAX };

fn populate(osd: &mut Osd) {
    for (members, thousands) in [(MANY, 1000), (UNDER_QUOTA, 100)] {
        osd.create_partition(members.partition).unwrap();
        for _ in 0..sized(thousands, 1) {
            osd.create_many(members.partition, sized(1000, 100)).unwrap();
        }
    }
    let size = sized(4 << 30, 4 << 20);
    osd.put(LARGE, io::repeat(1).take(size), Some(size)).unwrap();
    // With gaps between the records, so that each is a run.
    for thousand in 0..sized(100, 1) {
        let mut batch = Batch::new();
        for index in 0..sized(1000, 20) {
            let key = 2 * (1000 * thousand + index);
            batch.write(Records { first: key, last: key, ..FORK }, Versioning::Auto, b"row");
        }
        osd.batch(CONTAINER, &batch).unwrap();
    }
}

/// A command whose second attribute is refused after its first was set, so that it is undone.
fn refused(osd: &mut Osd, bystanders: &mut Bystanders) {
    // These take 90% of an empty journal of 64 MiB.
    let mut rng = fastrand::Rng::with_seed(1);
    osd.create_partition(JOURNAL_FILLERS).unwrap();
    for _ in 0..sized(260_000, 100) {
        let id = ObjectId::new(JOURNAL_FILLERS, rng.u64(FIRST_ID..1 << 40));
        osd.create_and_write(id, 0, &[0; 100]).unwrap();
    }
    let (pointer, nowhere) = (AttributeId::new(page::COLLECTIONS, 1), 0x9_9999_u64.to_be_bytes());
    bystanders.read_beside("refused", || {
        let set = osd.set_attributes(READ, &[(user::USERNAME, b"x"), (pointer, &nowhere)]);
        assert_eq!(refusal(set), Cause::NoSuchCollection);
    });
}

/// 6 GB of attributes, under a quota of 10 MiB.
fn over_quota(figures: &Figures, osd: &mut Osd, bystanders: &mut Bystanders, image: &Path) {
    let quota = sized(10_u64 << 20, 1 << 20).to_be_bytes();
    let holder = ObjectId::partition(UNDER_QUOTA.partition);
    osd.set_attribute(holder, partition::CAPACITY_QUOTA, &quota).unwrap();
    let mebibytes = || image.metadata().unwrap().blocks() as f64 / 2048.0;
    let (before, note) = (mebibytes(), AttributeId::new(0x1_0000, 1));
    bystanders.read_beside("quota", || {
        let set = osd.set_member_attributes(UNDER_QUOTA, &[(note, &[1; 60_000])]);
        assert_eq!(refusal(set), Cause::QuotaExceeded);
    });
    figures.report("image_growth_mib_quota", mebibytes() - before);
}

/// Each read has a condition on every run of the fork. At full size no reply can hold them.
fn batch(osd: &mut Osd) {
    let mut batch = Batch::new();
    (0..1024).for_each(|_| _ = batch.read(FORK, Condition::All(9)));
    if let Err(error) = osd.batch(CONTAINER, &batch) {
        assert_eq!(error.cause(), Some(Cause::ReplyTooLarge), "{error}");
    }
}

pub fn measure(figures: &Figures) {
    let (folder, image) = (scratch(), size::image(16).to_string());
    let start = || Daemon::start(folder.path(), &["--size", &image]);
    let daemon = start();
    populate(&mut connect(&daemon));
    // A clean stop empties the journal, so that we know how much fills it.
    daemon.stop();
    let daemon = start();
    let (osd, bystanders) = (&mut connect(&daemon), &mut Bystanders::join(figures, &daemon));
    refused(osd, bystanders);
    // Before anything is removed, since reusing that space would hide the growth.
    over_quota(figures, osd, bystanders, &daemon.image);

    bystanders.read_and_write_beside("batch", || batch(osd));
    bystanders.read_beside("set_members", || {
        osd.set_member_attributes(MANY, &[(user::USERNAME, b"tagged")]).unwrap();
    });
    bystanders.read_and_write_beside("query", || {
        let other = Criterion { attribute: user::USERNAME, minimum: b"other", maximum: b"other" };
        assert!(osd.query(MANY, Match::All, &[other]).unwrap().is_empty());
    });
    bystanders.read_and_write_beside("check", || {
        osd.check().for_each(|step| assert!(step.unwrap().damage.is_empty()));
    });
    bystanders.read_and_write_beside("copy", || {
        osd.copy(ObjectId::partition(LARGE.partition), &[CopySource::new(LARGE)]).unwrap();
    });
    bystanders.read_beside("purge", || osd.remove_members(MANY).unwrap());
}
