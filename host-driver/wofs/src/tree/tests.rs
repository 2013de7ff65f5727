use osd_initiator::{Options, Osd};
use osd_models::transact;

use super::*;
use crate::format::{GARBAGE, Garbage};
use crate::session::Session;

/// For each byte, its object and its offset there. A hole has neither.
type Bytes = Vec<Option<(u64, u32)>>;

fn bytes(extents: &[Extent]) -> Bytes {
    let of = |extent: Extent| {
        let offsets = 0..extent.length as u32;
        offsets.map(move |at| extent.place.map(|place| (place.object, place.start + at)))
    };
    extents.iter().copied().flat_map(of).collect()
}

#[derive(Default)]
struct Reached {
    extents: Vec<Extent>,
    nodes: usize,
}

impl Reached {
    fn walk(&mut self, transaction: &mut Transaction<'_>, height: u8, entries: &[Entry]) {
        if height == 0 {
            return self.extents.extend(extents(transaction, entries).unwrap());
        }
        for &entry in entries {
            self.nodes += 1;
            let node = children(transaction, entry).unwrap();
            self.walk(transaction, height - 1, &node);
        }
    }

    fn slots(&self) -> usize {
        self.extents.iter().filter(|extent| extent.place.is_some()).count()
    }
}

/// Checks that the garbage is the `removed` bytes, and that nothing else has come loose.
fn account(transaction: &mut Transaction<'_>, map: &Map, removed: &Bytes) {
    let (mut live, mut dead, mut loose) = (Reached::default(), Reached::default(), Vec::new());
    live.walk(transaction, map.height, &map.root);
    let lists = transaction.list::<Vec<Garbage>>(GARBAGE, 0, usize::MAX).unwrap();
    for item in lists.into_iter().flat_map(|(_, list)| list) {
        match item {
            Garbage::Bytes(extent) => loose.push(extent),
            Garbage::Entries(height, entries) => dead.walk(transaction, height, &entries),
        }
    }
    let nodes = transaction.list::<Vec<Entry>>(NODES, 0, usize::MAX).unwrap();
    let slots = transaction.list::<Place>(SLOTS, 0, usize::MAX).unwrap();
    assert_eq!((nodes.len(), slots.len()), (live.nodes + dead.nodes, live.slots() + dead.slots()));
    assert!(live.nodes <= live.extents.len(), "the nodes are nearly empty");
    let [garbage, removed] = [&bytes(&[loose, dead.extents].concat()), removed].map(|bytes| {
        let mut stored: Vec<_> = bytes.iter().flatten().copied().collect();
        stored.sort_unstable();
        stored
    });
    assert_eq!(garbage, removed);
}

#[test]
fn random_splices_match_a_vector_and_lose_track_of_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("osd.img");
    let mut osd = Osd::format_image(path, Some(64 << 20), Options::default()).unwrap();
    let (session, mut tallest) = (Session::new(1, 0), 0);
    for seed in 0..30 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut map, mut model, mut removed) = (Map::default(), Bytes::new(), Bytes::new());
        for _ in 0..60 {
            let size = model.len() as u64;
            let (start, most) = (rng.u64(..=size), rng.choice([0, 0, 3, 3, 30, size]).unwrap());
            let start = rng.choice([start, start, start, start, 0, size]).unwrap();
            let range = start..size.min(start + rng.u64(..=most));
            let count = rng.choice([0, 1, 1, 2, 20]).unwrap();
            let new = (0..count).map(|_| {
                let place = Place { device: 0, object: rng.u64(..), start: 0 };
                Extent { length: rng.u64(1..5), place: (rng.u8(..5) > 0).then_some(place) }
            });
            let new: Vec<_> = new.collect();
            transact(&mut osd, seed, |t| splice(t, &session, &mut map, range.clone(), &new))
                .unwrap();
            removed.extend(model.splice(range.start as usize..range.end as usize, bytes(&new)));

            let from = rng.usize(..=model.len());
            let found = transact(&mut osd, seed, |t| map.locate(t, &(from as u64..u64::MAX), 999));
            assert_eq!(bytes(&found.unwrap()), model[from..], "seed {seed}");
            tallest = tallest.max(map.height);
        }
        let accounted = transact(&mut osd, seed, |transaction| {
            account(transaction, &map, &removed);
            Ok::<_, Error>(())
        });
        accounted.unwrap();
    }
    assert!(tallest >= 3);
}
