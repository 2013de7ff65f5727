//! Random writes, erasures and shifts against a map of records, with the smallest blocks and
//! memory, so that the tree is deep and the cache spills.

use std::collections::BTreeMap;

use fastrand::Rng;
use osd_store::{
    Address, Cursor, Error, ForkId, Intent, Layout, MIN_MEMORY, Need, Placement, Region, Run, Store,
};

type Ram<'a> = Store<'a, &'a mut [u8]>;
type Model = BTreeMap<Address, (u64, Vec<u8>)>;
/// What a change does to the model, once it is committed.
type Effect = Box<dyn FnOnce(&mut Model)>;

const SPAN: u64 = 40_000;

fn any_fork(rng: &mut Rng) -> ForkId {
    let [object, fork] = [(); 2].map(|()| [0, 7, u64::MAX][rng.usize(..3)]);
    ForkId { realm: 1, container: 3, object, space: 1, fork }
}

fn erase(model: &mut Model, region: Region) {
    model.extract_if(region.first..=region.last, |_, _| true).for_each(drop);
}

fn shift(model: &mut Model, from: Address, distance: u64) {
    let moved: Vec<_> =
        model.extract_if(from..=Region::fork(from.fork).last, |_, _| true).collect();
    for (at, record) in moved {
        model.insert(Address { record: at.record.wrapping_add(distance), ..at }, record);
    }
}

fn change(rng: &mut Rng, store: &mut Ram<'_>) -> Result<Effect, Error> {
    let (fork, first) = (any_fork(rng), rng.u64(..SPAN));
    let at = Address { fork, record: first };
    let most = [4, 40, 3000][rng.usize(..3)];
    let count = rng.u64(1..=most);
    Ok(match rng.u32(..1000) {
        0 => {
            store.erase(Region::object_of(fork))?;
            Box::new(move |model| erase(model, Region::object_of(fork)))
        }
        1..60 => {
            let region = Region::records(fork, first, first + count * rng.u64(1..4) - 1);
            store.erase(region)?;
            Box::new(move |model| erase(model, region))
        }
        60..130 => {
            store.open_gap(at, count)?;
            Box::new(move |model| shift(model, at, count))
        }
        130..200 => {
            store.close_gap(at, count)?;
            Box::new(move |model| {
                erase(model, Region::records(fork, first, first + count - 1));
                shift(model, at, count.wrapping_neg());
            })
        }
        200..260 => {
            // Mostly ascending, and partly behind all else, where nothing is in the way.
            let (mut offset, version) = (first * rng.u64(1..3), rng.u64(1..4));
            let segments = Vec::from_iter((0..count.min(200)).map(|_| {
                let most = if rng.u32(..30) == 0 { 1500 } else { 20 };
                let data = Vec::from_iter((0..rng.usize(..most)).map(|_| rng.u8(..)));
                let start = (offset + rng.u64(..30)).saturating_sub(1);
                offset = start + data.len() as u64;
                (start, data)
            }));
            let parts = segments.iter().map(|(start, data)| (*start, &data[..]));
            store.write_segments(fork, version, parts, Placement::Anywhere)?;
            Box::new(move |model| {
                for (record, byte) in
                    segments.into_iter().flat_map(|(start, data)| (start..).zip(data))
                {
                    model.insert(Address { fork, record }, (version, vec![byte]));
                }
            })
        }
        _ => {
            let length =
                if count < 5 { [0, 1, 90, 700, 5000][rng.usize(..5)] } else { rng.u32(..4) };
            let run = Run { fork, first, last: first + count - 1, length, version: rng.u64(1..4) };
            let mut data = vec![0; count as usize * length as usize];
            rng.fill(&mut data);
            let growing = Placement::Growing { size: first, informed_size: 0 };
            store.write(run, &data, if rng.bool() { growing } else { Placement::Anywhere })?;
            Box::new(move |model| {
                for index in 0..count {
                    let bytes =
                        data[index as usize * length as usize..][..length as usize].to_vec();
                    model.insert(Address { fork, record: first + index }, (run.version, bytes));
                }
            })
        }
    })
}

/// Makes a few changes. If their undo finds no room, it starts again as a large transaction.
fn transact(rng: &mut Rng, store: &mut Ram<'_>) -> Vec<Effect> {
    let (seed, is_large) = (rng.u64(..), rng.u32(..20) == 0);
    for attempt in usize::from(is_large)..3 {
        if attempt == 2 {
            store.checkpoint().unwrap();
        }
        if attempt > 0 {
            store.expect_large();
        }
        store.intend(Intent::Store(1 << 20));
        let rng = &mut Rng::with_seed(seed);
        match (0..rng.u32(1..6)).map(|_| change(rng, store)).collect() {
            Err(Error::Stopped(Need::Undo)) => store.abort(),
            effects => return effects.unwrap(),
        }
    }
    panic!("a large transaction after a checkpoint needs no room for undo");
}

fn contents(store: &mut Ram<'_>) -> Model {
    let (mut found, mut rest) = (Model::new(), Some(Region::all()));
    while let Some(run) = rest.and_then(|rest| store.first_run(rest).unwrap()) {
        let length = run.length as usize;
        let mut bytes = vec![0; (run.last - run.first + 1) as usize * length];
        store.read(Address { fork: run.fork, record: run.first }, run.length, &mut bytes).unwrap();
        for (index, record) in (run.first..=run.last).enumerate() {
            let value = (run.version, bytes[index * length..][..length].to_vec());
            found.insert(Address { fork: run.fork, record }, value);
        }
        rest = Region::all().after(run.end());
    }
    found
}

fn assert_sound(store: &mut Ram<'_>) {
    store.check_structure(|finding| panic!("{finding:?}")).unwrap();
    let (mut cursor, mut buffer) = (Cursor::at(Address::default()), [0; 8192]);
    while let Some(stretch) = store.next_sound_stretch(&mut cursor).unwrap() {
        assert_eq!(store.verify(&stretch, &mut buffer), Ok(()), "{stretch:?}");
    }
}

#[test]
fn with_small_blocks_the_store_agrees_with_a_map_through_aborts_and_remounts() {
    follow_model([(1, 1024), (2, 1024)]);
}

#[test]
fn so_it_does_with_large_blocks() {
    follow_model([(3, 2048), (4, 4096)]);
}

fn follow_model(runs: [(u64, u32); 2]) {
    for (seed, block_size) in runs {
        let mut rng = Rng::with_seed(seed);
        let (mut disk, mut memory) = (vec![0; 12 << 20], vec![0xa5; MIN_MEMORY]);
        let layout = Layout::new(block_size, 64 << 10);
        Store::format(&mut disk[..], layout, [seed as u8; 16], &mut memory).unwrap();
        let mut model = Model::new();
        for round in 0..4 {
            let mut store = Store::mount(&mut disk[..], &mut memory).unwrap();
            assert!(contents(&mut store) == model, "seed {seed}, round {round}");
            for _ in 0..500 {
                let effects = transact(&mut rng, &mut store);
                if rng.u32(..40) == 0 {
                    store.abort();
                } else {
                    store.commit().unwrap();
                    effects.into_iter().for_each(|effect| effect(&mut model));
                }
                if rng.u32(..50) == 0 {
                    store.reclaim(3).unwrap();
                }
            }
            assert_sound(&mut store);
        }

        let mut store = Store::mount(&mut disk[..], &mut memory).unwrap();
        store.erase(Region::all()).unwrap();
        store.commit().unwrap();
        store.free_all().unwrap();
        assert_sound(&mut store);
        assert_eq!(store.statistics().used, u64::from(block_size), "only the root is left");
    }
}

#[test]
fn the_highest_records_can_be_written_but_not_pushed_out() {
    let (mut disk, mut memory) = (vec![0; 1 << 20], vec![0; MIN_MEMORY]);
    let layout = Layout::for_disk(1 << 20);
    let mut store = Store::format(&mut disk[..], layout, [1; 16], &mut memory).unwrap();
    let fork = Region::all().last.fork;
    let all = Run { fork, first: 0, last: u64::MAX, length: 0, version: 1 };
    let top = Run { first: u64::MAX, length: 3, version: 2, ..all };
    store.write(all, &[], Placement::Anywhere).unwrap();
    store.write(top, b"top", Placement::Anywhere).unwrap();
    assert_eq!(store.first_run(Region::all()), Ok(Some(Run { last: u64::MAX - 1, ..all })));
    assert_eq!(store.read_record(top.end(), &mut [0; 8]), Ok(Some(&b"top"[..])));
    assert_eq!(store.open_gap(Address { fork, record: 9 }, 1), Err(osd_store::Error::OutOfRange));
}
