//! Threads that change one file at once, and die as they go.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering};

use osd_models::in_parallel;
use osd_tests::cluster::{Client, Fate};
use osd_tests::programs::noise;
use wofs::{Error, Ino, Result, Wofs};

use crate::simulated::{MIB, Simulated, contents, create};

/// Three make a large object, so pieces are split and merged all the time.
pub const BLOCK: usize = 100_000;

/// Bytes that name themselves.
pub fn block(tag: u64) -> Vec<u8> {
    [&tag.to_be_bytes()[..], &noise(tag, BLOCK - 8)].concat()
}

/// The tags of the blocks, which must all be whole.
pub fn tags(bytes: &[u8]) -> Vec<u64> {
    let tags = bytes.chunks(BLOCK).map(|bytes| {
        let tag = u64::from_be_bytes(bytes[..8].try_into().unwrap());
        assert!(bytes == block(tag), "block {tag:#x} is torn");
        tag
    });
    tags.collect()
}

/// What a client has been told, and what it died over.
#[derive(Default)]
struct Ledger {
    added: HashSet<u64>,
    removed: HashSet<u64>,
    maybe_added: HashSet<u64>,
    maybe_removed: HashSet<u64>,
}

/// Inserts a block, or cuts or overwrites one that it has read under the lock.
fn step(wofs: &Wofs, file: Ino, rng: &mut fastrand::Rng, ledger: &mut Ledger) -> Result<()> {
    let blocks = wofs.stat(file)?.size / BLOCK as u64;
    let (at, kind) = (rng.u64(..blocks) * BLOCK as u64, rng.u8(..3));
    let range = at..at + if kind == 0 { 0 } else { BLOCK as u64 };
    let lock = wofs.lock(file, range.clone())?;
    if range.end > lock.size() {
        return Ok(());
    }
    let mut bytes = vec![0; (range.end - at) as usize];
    lock.read(at, &mut bytes)?;
    let (old, new) = (tags(&bytes), (kind != 1 || blocks < 30).then(|| rng.u64(..)));
    let result = lock.replace(range, &new.map_or(Vec::new(), block)[..]);
    let (added, removed) = match result {
        Ok(()) => (&mut ledger.added, &mut ledger.removed),
        Err(Error::LeaseLost) => return result,
        Err(_) => (&mut ledger.maybe_added, &mut ledger.maybe_removed),
    };
    added.extend(new);
    // A block that one life may have removed can still be there for the next.
    old.into_iter().for_each(|old| assert!(removed.insert(old) || result.is_err()));
    result
}

#[test]
fn racing_inserts_cuts_and_writes_all_count_while_clients_die_and_others_read_and_check() {
    const WRITERS: u64 = 5;
    let system = Simulated::new(24 * MIB);
    let file = create(&system.open(), "file", &(0..50).flat_map(block).collect::<Vec<_>>());
    let writing = AtomicUsize::new(WRITERS as usize);
    let write = |seed| {
        let (mut rng, mut ledger) = (fastrand::Rng::with_seed(seed), Ledger::default());
        for _life in 0..8 {
            let client = Client::new();
            let wofs = system.open_as(&client);
            let mut steps = 0;
            loop {
                match step(&wofs, file, &mut rng, &mut ledger) {
                    Ok(()) if steps == 3 => {
                        client.after(rng.usize(..100), || Fate::Killed);
                        steps += 1;
                    }
                    Ok(()) => steps += 1,
                    Err(Error::LeaseLost) => {}
                    Err(Error::Device { .. }) => break,
                    Err(error) => panic!("{error}"),
                }
            }
            // The living lose their leases too, and must be fenced if they are overtaken.
            system.expire_leases();
        }
        ledger
    };
    let watch = || {
        let (wofs, mut bytes) = (system.open(), vec![0; 200 * BLOCK]);
        while writing.load(Ordering::SeqCst) > 0 {
            let length = wofs.read(file, 0, &mut bytes).unwrap();
            tags(&bytes[..length]);
            match wofs.check() {
                Err(Error::LeaseLost) => {}
                report => assert_eq!(report.unwrap().damage, [""; 0]),
            }
        }
        Ledger::default()
    };
    let ledgers = in_parallel(0..=WRITERS, |seed| {
        if seed == WRITERS {
            return watch();
        }
        let ledger = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| write(seed)));
        writing.fetch_sub(1, Ordering::SeqCst);
        ledger.unwrap()
    });

    let all = |part: fn(&Ledger) -> &HashSet<u64>| ledgers.iter().flat_map(part).copied();
    let added: HashSet<_> = all(|it| &it.added).chain(0..50).collect();
    let removed: HashSet<_> = all(|it| &it.removed).collect();
    assert_eq!(removed.len(), all(|it| &it.removed).count(), "two clients removed one block");
    let listed = tags(&contents(&system.open(), file));
    let found: HashSet<_> = listed.iter().copied().collect();
    assert!(found.len() == listed.len() && found.is_disjoint(&removed) && removed.len() > 50);
    assert!(found.is_subset(&all(|it| &it.maybe_added).chain(added.clone()).collect()));
    assert!((&added - &removed).is_subset(&all(|it| &it.maybe_removed).chain(found).collect()));
    assert!(listed.iter().filter(|tag| **tag < 50).is_sorted());
    system.assert_tidy();
}

#[test]
fn racing_appends_of_clients_and_of_threads_are_all_kept_in_their_order() {
    let system = Simulated::new(16 * MIB);
    let clients = [system.open(), system.open(), system.open()];
    let file = create(&clients[0], "log", &[]);
    in_parallel(0..6u8, |writer| {
        for line in 0..40 {
            clients[usize::from(writer) % 3].append(file, &[writer, line][..]).unwrap();
        }
    });
    let log = contents(&clients[0], file);
    for writer in 0..6 {
        assert!(log.chunks(2).filter(|line| line[0] == writer).map(|line| line[1]).eq(0..40));
    }
}
