use std::collections::BTreeMap;
use std::sync::Mutex;

use osd_initiator::protocol::record::Level;
use osd_models::{Error, Fault, Table, in_parallel};
use osd_tests::cluster::{Client, Cluster};
use osd_tests::programs::noise;
use osd_tests::simulation::Rig;

use super::{CONTAINER, DEVICE_SIZE, killed};

const COLUMNS: [&str; 3] = ["left", "middle", "right"];

fn create(cluster: &Cluster) -> Table {
    Table::create(cluster.connect_all(&Client::new()), CONTAINER, &COLUMNS, 7).unwrap()
}

fn column(table: &mut Table, name: &str) -> Result<BTreeMap<u64, Vec<u8>>, Error> {
    let cells = Mutex::new(BTreeMap::new());
    table.scan(name, |key, cell| {
        assert!(cells.lock().unwrap().insert(key, cell.to_vec()).is_none());
        Ok(())
    })?;
    Ok(cells.into_inner().unwrap())
}

#[test]
fn rows_spread_over_the_devices_and_outlast_a_power_cut_after_a_flush() {
    let cluster = Cluster::new(3, DEVICE_SIZE);
    let (mut table, mut model) = (create(&cluster), BTreeMap::new());
    let mut rng = fastrand::Rng::with_seed(1);
    for step in 0..2000 {
        let key = if rng.bool() { rng.u64(..200) } else { u64::MAX - rng.u64(..200) };
        assert_eq!(table.get(key).unwrap().map(|row| row.cells).as_ref(), model.get(&key));
        if rng.u8(..4) == 0 {
            assert_eq!(table.remove(key).unwrap(), model.remove(&key).is_some());
        } else {
            let cells: Vec<_> = (0..3).map(|_| noise(step, rng.usize(..3) * 20)).collect();
            table.put(key, &cells).unwrap();
            model.insert(key, cells);
        }
    }
    table.flush().unwrap();
    cluster.positions().for_each(|position| cluster.cut_power(position));

    let mut table = Table::open(cluster.connect_all(&Client::new()), CONTAINER).unwrap();
    for (index, name) in COLUMNS.iter().enumerate() {
        let expected = model.iter().map(|(key, cells)| (*key, cells[index].clone()));
        assert_eq!(column(&mut table, name).unwrap(), expected.collect());
    }
    let devices = cluster.connect_all(&Client::new()).into_iter();
    let shards = devices.map(|mut osd| osd.probe(CONTAINER, Level::Objects, 1).count());
    assert_eq!(shards.collect::<Vec<_>>(), [3, 2, 2]);
}

#[test]
fn rows_stay_whole_and_no_update_is_lost_among_dying_clients() {
    let cluster = Cluster::new(3, DEVICE_SIZE);
    let mut table = create(&cluster);
    let increments = in_parallel(0..4, |seed| {
        let (mut rng, mut increments) = (fastrand::Rng::with_seed(seed), 0);
        for _life in 0..25 {
            let client = Client::new();
            let mut table = Table::open(cluster.connect_all(&client), CONTAINER).unwrap();
            client.after(rng.usize(..60), killed);
            let mut increment = |key| {
                let row = table.get(key)?;
                let count = row.as_ref().map_or(0, |row| row.cells[0].len());
                let cells = |count| [1, 2, 3].map(|byte| vec![byte; count]);
                assert!(row.as_ref().is_none_or(|row| row.cells == cells(count)), "a torn row");
                table.put_if(key, row.map(|row| row.version), &cells(count + 1))
            };
            loop {
                match increment(rng.u64(..3)) {
                    Ok(_) => increments += 1,
                    Err(Error::Stale) => {}
                    Err(_) => break,
                }
            }
        }
        increments
    });
    let counted: usize = column(&mut table, "right").unwrap().values().map(Vec::len).sum();
    assert!(counted > 100);
    assert_eq!(counted, increments.iter().sum::<usize>());
}

#[test]
fn a_scan_reads_no_other_column() {
    let (rig, disk) = Rig::new(DEVICE_SIZE);
    let mut table = Table::create(vec![rig.osd()], CONTAINER, &["small", "large"], 2).unwrap();
    let large = noise(1, 32 << 10);
    for key in 0..20 {
        table.put(key, &[&[key as u8][..], &large]).unwrap();
    }
    rig.shut_down();
    // With every cell of one column damaged on the medium, only a scan that reads it can fail.
    disk.tamper(|bytes| {
        let sample = &large[20_000..20_016];
        let places = bytes.windows(16).enumerate().filter(|(_, window)| *window == sample);
        for place in places.map(|(place, _)| place).collect::<Vec<_>>() {
            bytes[place] ^= 1;
        }
    });
    let mut table = Table::open(vec![Rig::mount(disk, 1 << 20).unwrap().osd()], CONTAINER).unwrap();
    assert_eq!(
        column(&mut table, "small").unwrap(),
        (0..20).map(|key| (key, vec![key as u8])).collect()
    );
    assert!(matches!(column(&mut table, "large"), Err(Error::Device(_))));
}

#[test]
fn wrong_devices_and_wrong_arguments_are_refused() {
    let (cluster, other) = (Cluster::new(3, DEVICE_SIZE), Cluster::new(1, DEVICE_SIZE));
    let connect = |cluster: &Cluster, position| cluster.connect(position, &Client::new()).unwrap();
    let twice = vec![connect(&cluster, 0), connect(&cluster, 0)];
    let refused = Table::create(twice, CONTAINER, &COLUMNS, 2).err().unwrap();
    assert_eq!(refused.to_string(), "device 1 is in use, or is listed twice");
    assert!(matches!(Table::open(vec![connect(&cluster, 0)], CONTAINER), Err(Error::NotFound(_))));

    let (mut table, _) = (create(&cluster), create(&other));
    let devices = vec![connect(&other, 0), connect(&cluster, 2), connect(&cluster, 1)];
    let Err(Error::WrongDevices(faults)) = Table::open(devices, CONTAINER) else { panic!() };
    let swapped = |given, belongs| Fault::Swapped { given, belongs };
    assert_eq!(faults, [Fault::Missing(0), Fault::Foreign(0), swapped(1, 2), swapped(2, 1)]);

    assert!(matches!(table.put(1, &["too few"]), Err(Error::Invalid(_))));
    assert!(matches!(column(&mut table, "absent"), Err(Error::NotFound(_))));
    for (columns, shards) in [(&["a", "a"][..], 3), (&[], 3), (&["a"], 2)] {
        let created = Table::create(cluster.connect_all(&Client::new()), 1, columns, shards);
        assert!(matches!(created, Err(Error::Invalid(_))));
    }
}
