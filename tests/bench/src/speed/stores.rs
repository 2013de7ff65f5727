//! In-process, against fjall and redb: a million random keys, with a commit for each put.
//!
//! Each store gets 1 GiB of cache. A put survives a kill but not yet a power cut, and a run of them
//! ends with a flush.

use std::hint::black_box;

use fjall::{KeyspaceCreateOptions, PersistMode};
use osd_initiator::{Options, Osd};
use osd_protocol::record::{Condition, Records, Versioning};
use redb::{ReadableDatabase, ReadableTable, TableDefinition};

use crate::figures::{Figures, medians, scratch, time};
use crate::size::{self, sized};

/// A round of gets takes one key in so many.
const SAMPLE: usize = 4;
const TABLE: TableDefinition<'_, u64, &[u8]> = TableDefinition::new("records");

fn key_count() -> usize {
    sized(1_000_000, 400)
}

fn value(key: u64) -> [u8; 100] {
    let mut value = [0; 100];
    fastrand::Rng::with_seed(key).fill(&mut value);
    value
}

fn record(key: u64) -> Records {
    Records { object: 0, fork: 1, first: key, last: key }
}

pub fn measure(figures: &Figures) {
    let cache = sized(1 << 30, 16 << 20);
    let mut random = fastrand::Rng::with_seed(1);
    let mut keys: Vec<_> = (0..key_count()).map(|_| random.u64(..)).collect();
    let mut last = None;
    let [ours, fjall] = medians(3, |_| {
        let (folder, mut options) = (scratch(), Options::default());
        options.image.memory = cache;
        let mut osd =
            Osd::format_image(folder.path().join("osd"), Some(size::image(4)), options).unwrap();
        let ours = time(|| {
            for key in &keys {
                osd.write_records(1, record(*key), Versioning::None(1), &value(*key)).unwrap();
            }
            osd.flush().unwrap();
        });
        let database = fjall::Database::builder(folder.path().join("fjall"));
        let database = database.cache_size(cache as u64).open().unwrap();
        let keyspace = database.keyspace("records", KeyspaceCreateOptions::default).unwrap();
        let fjall = time(|| {
            keys.iter().for_each(|key| keyspace.insert(key.to_be_bytes(), value(*key)).unwrap());
            database.persist(PersistMode::SyncData).unwrap();
        });
        drop((keyspace, database));
        last = Some((osd, folder));
        [ours, fjall]
    });
    report(figures, "put", ours, &[("fjall", fjall)]);

    let (mut osd, folder) = last.unwrap();
    let database =
        redb::Builder::new().set_cache_size(cache).create(folder.path().join("redb")).unwrap();
    let transaction = database.begin_write().unwrap();
    let mut table = transaction.open_table(TABLE).unwrap();
    keys.iter().for_each(|key| drop(table.insert(key, &value(*key)[..]).unwrap()));
    drop(table);
    transaction.commit().unwrap();
    let open = || database.begin_read().unwrap().open_table(TABLE).unwrap();

    let [ours, redb, snapshot] = medians(5, |_| {
        random.shuffle(&mut keys);
        let keys = &keys[..key_count() / SAMPLE];
        let mut sums = [0; 3];
        let mut add = |store: usize, bytes: &[u8]| sums[store] += u64::from(black_box(bytes)[99]);
        let ours = time(|| {
            for key in keys {
                let visit = |_, bytes: &[u8]| {
                    add(0, bytes);
                    Ok(())
                };
                osd.visit_records(1, record(*key), Condition::None, visit).unwrap();
            }
        });
        // As ours, each get sees the latest commit. One transaction for all is redb at its best.
        let redb =
            time(|| keys.iter().for_each(|key| add(1, open().get(key).unwrap().unwrap().value())));
        let table = open();
        let snapshot =
            time(|| keys.iter().for_each(|key| add(2, table.get(key).unwrap().unwrap().value())));
        assert_eq!(sums, [sums[2]; 3]);
        [ours, redb, snapshot].map(|seconds| seconds * SAMPLE as f64)
    });
    report(figures, "get", ours, &[("redb", snapshot), ("redb_fresh", redb)]);
}

fn report(figures: &Figures, name: &str, ours: f64, peers: &[(&str, f64)]) {
    figures.report(&format!("{name}_osd_per_s"), key_count() as f64 / ours);
    for (peer, theirs) in peers {
        figures.report(&format!("{name}_{peer}_per_s"), key_count() as f64 / theirs);
        figures.report(&format!("{name}_vs_{peer}"), theirs / ours);
    }
}
