use std::collections::BTreeMap;
use std::sync::{Barrier, mpsc};

use osd_initiator::Osd;
use osd_initiator::protocol::record::{Records, Versioning};
use osd_models::{Directory, Error, Fork, Result, Transaction, in_parallel, transact};
use osd_tests::cluster::{Client, Cluster, Fate};

use super::{CONTAINER, DEVICE_SIZE, at_every_command, killed};

fn directory(object: u64, hash_bits: u32) -> Directory {
    Directory::new(Fork { object, fork: 1 }).with_hash_bits(hash_bits)
}

fn connect(cluster: &Cluster) -> Osd {
    cluster.connect(0, &Client::new()).unwrap()
}

fn run<T>(osd: &mut Osd, body: impl FnMut(&mut Transaction<'_>) -> Result<T>) -> Result<T> {
    transact(osd, CONTAINER, body)
}

fn contents(osd: &mut Osd, directory: Directory) -> BTreeMap<Vec<u8>, Vec<u8>> {
    let entries = run(osd, |t| directory.list(t)).unwrap();
    let map: BTreeMap<_, _> =
        entries.iter().map(|it| (it.name.clone(), it.value.clone())).collect();
    assert_eq!(map.len(), entries.len(), "a name is listed twice");
    map
}

#[test]
fn random_calls_match_a_map_whether_or_not_names_collide() {
    let mut osd = connect(&Cluster::new(1, DEVICE_SIZE));
    for bits in [0, 2, 64] {
        let directories = [1, 2].map(|object| directory(u64::from(bits) * 2 + object, bits));
        let mut models = [BTreeMap::new(), BTreeMap::new()];
        let mut rng = fastrand::Rng::with_seed(bits.into());
        for step in 0..1000u32 {
            let [(a, name), (b, other)] = [(); 2].map(|()| (rng.usize(..2), vec![rng.u8(..12)]));
            let (here, value) = (directories[a], step.to_be_bytes().to_vec());
            let found = run(&mut osd, |t| here.lookup(t, &name)).unwrap();
            assert_eq!(found.as_ref().map(|entry| &entry.value), models[a].get(&name));
            match (rng.u8(..4), found) {
                (0 | 1, None) => {
                    run(&mut osd, |t| here.create(t, &name, &value)).unwrap();
                    models[a].insert(name, value);
                }
                (0, Some(_)) => {
                    let created = run(&mut osd, |t| here.create(t, &name, &value));
                    assert!(matches!(created, Err(Error::Exists(_))));
                }
                (1, Some(entry)) => {
                    run(&mut osd, |t| here.update(t, &entry, &value)).unwrap();
                    models[a].insert(name, value);
                }
                (2, _) => {
                    let removed = run(&mut osd, |t| here.remove(t, &name));
                    assert_eq!(removed.ok().map(|entry| entry.value), models[a].remove(&name));
                }
                _ => {
                    let renamed = run(&mut osd, |t| here.rename(t, &name, directories[b], &other));
                    let expected =
                        models[a].remove(&name).map(|moved| models[b].insert(other, moved));
                    assert_eq!(renamed.ok().map(|old| old.map(|entry| entry.value)), expected);
                }
            }
        }
        assert_eq!(directories.map(|directory| contents(&mut osd, directory)), models);
    }
}

#[test]
fn of_racing_creates_and_of_racing_removes_exactly_one_wins() {
    const CLIENTS: u8 = 6;
    let (cluster, crowded) = (Cluster::new(1, DEVICE_SIZE), directory(1, 1));
    let barrier = Barrier::new(CLIENTS.into());
    let outcomes = in_parallel(0..CLIENTS, |client| {
        let mut osd = connect(&cluster);
        let rounds = (0..100u8).map(|round| {
            barrier.wait();
            let created = run(&mut osd, |t| crowded.create(t, &[round], &[client]));
            barrier.wait();
            (created, run(&mut osd, |t| crowded.remove(t, &[round])))
        });
        rounds.collect::<Vec<_>>()
    });
    for round in 0..100 {
        let (mut created, mut removed) = (Vec::new(), Vec::new());
        for outcomes in &outcomes {
            let (create, remove) = &outcomes[round];
            assert!(matches!(create, Ok(_) | Err(Error::Exists(_))), "{create:?}");
            assert!(matches!(remove, Ok(_) | Err(Error::NotFound(_))), "{remove:?}");
            created.extend(create.as_ref().ok());
            removed.extend(remove.as_ref().ok());
        }
        assert_eq!((created.len(), &created), (1, &removed));
    }
}

#[test]
fn a_rival_between_any_two_commands_of_a_create_leaves_one_winner() {
    at_every_command(|client, commands| {
        let (cluster, shared) = (Cluster::new(1, DEVICE_SIZE), directory(1, 64));
        let (mut osd, mut rival) = (cluster.connect(0, client).unwrap(), connect(&cluster));
        client.after(commands, move || {
            run(&mut rival, |t| shared.create(t, b"name", b"rival")).unwrap();
            Fate::Runs
        });
        let won = run(&mut osd, |t| shared.create(t, b"name", b"first")).is_ok();
        let value = &contents(&mut connect(&cluster), shared)[&b"name"[..]];
        assert_eq!((won, &value[..]), (commands >= 2, if won { &b"first"[..] } else { b"rival" }));
    });
}

#[test]
fn a_stale_update_cannot_touch_an_entry_that_was_removed_and_made_again() {
    at_every_command(|client, commands| {
        let (cluster, shared) = (Cluster::new(1, DEVICE_SIZE), directory(1, 64));
        let (mut osd, mut rival) = (cluster.connect(0, client).unwrap(), connect(&cluster));
        let entry = run(&mut osd, |t| shared.create(t, b"name", b"same")).unwrap();
        let (remade, happened) = mpsc::channel();
        client.after(commands, move || {
            run(&mut rival, |t| shared.remove(t, b"name")).unwrap();
            remade.send(run(&mut rival, |t| shared.create(t, b"name", b"same")).unwrap()).unwrap();
            Fate::Runs
        });
        let updated = run(&mut osd, |t| shared.update(t, &entry, b"late"));
        let now = run(&mut connect(&cluster), |t| shared.lookup(t, b"name")).unwrap();
        match happened.try_recv() {
            Ok(remade) => assert!(matches!(updated, Err(Error::Stale)) && now == Some(remade)),
            Err(_) => assert_eq!(now, Some(updated.unwrap())),
        }
    });
}

#[test]
fn an_entry_is_in_exactly_one_directory_while_dying_clients_rename_it() {
    let (cluster, rooms) = (Cluster::new(1, DEVICE_SIZE), [1, 2, 3].map(|id| directory(id, 64)));
    run(&mut connect(&cluster), |t| rooms[0].create(t, b"token", b"")).unwrap();
    let moves = in_parallel(0..4, |seed| {
        let (mut rng, mut moves) = (fastrand::Rng::with_seed(seed), 0);
        for _life in 0..40 {
            let client = Client::new();
            let mut osd = cluster.connect(0, &client).unwrap();
            client.after(rng.usize(..60), killed);
            let mut step = || {
                let (from, to) = (rooms[rng.usize(..3)], rooms[rng.usize(..3)]);
                match run(&mut osd, |t| from.rename(t, b"token", to, b"token")) {
                    Err(Error::NotFound(_)) => {}
                    renamed => moves += u32::from(renamed?.is_none()),
                }
                run(&mut osd, |t| rooms.iter().map(|room| room.lookup(t, b"token")).collect())
            };
            while let Ok::<Vec<_>, Error>(found) = step() {
                assert_eq!(found.iter().flatten().count(), 1);
            }
        }
        moves
    });
    assert!(moves.iter().sum::<u32>() > 20);
}

#[test]
fn a_long_directory_is_listed_and_bad_input_is_refused() {
    let (mut osd, long) = (connect(&Cluster::new(1, 4 * DEVICE_SIZE)), directory(1, 64));
    for group in 0..20u32 {
        let names = (0..250).map(|index| format!("{group}-{index:0200}"));
        run(&mut osd, |t| {
            names.clone().try_for_each(|name| long.create(t, name.as_bytes(), b"").map(drop))
        })
        .unwrap();
    }
    assert_eq!(contents(&mut osd, long).len(), 5000);

    for (name, value) in [(0, 0), (256, 0), (1, Directory::MAX_VALUE + 1)] {
        let created = run(&mut osd, |t| long.create(t, &vec![1; name], &vec![1; value]));
        assert!(matches!(created, Err(Error::Invalid(_))));
    }
    let everything = Records { object: 2, fork: 1, first: 0, last: u64::MAX };
    osd.write_records(CONTAINER, everything, Versioning::None(1), &[]).unwrap();
    assert!(matches!(run(&mut osd, |t| directory(2, 64).list(t)), Err(Error::Malformed { .. })));
}
