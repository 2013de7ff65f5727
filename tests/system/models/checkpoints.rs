use osd_initiator::Listing;
use osd_initiator::protocol::attribute::user;
use osd_models::{Checkpoints, Error, Layout, Part, Result, in_parallel};
use osd_tests::cluster::{Client, Cluster, Fate};
use osd_tests::programs::noise;

use super::{CONTAINER, DEVICE_SIZE, at_every_command};

const RANKS: u32 = 3;
const BLOCK: usize = 100;

fn layouts() -> [Layout; 2] {
    let parts = [(2, 50_000), (1, 0), (1, 20_050)].map(|(device, size)| Part { device, size });
    let shared = Layout::NTo1 { ranks: RANKS, block: BLOCK as u64, parts: parts.into() };
    [Layout::NToN(parts.into()), shared]
}

fn file(seed: u64) -> Vec<u8> {
    noise(seed, 70_050)
}

fn share(layout: &Layout, file: &[u8], rank: u32) -> Vec<u8> {
    match layout {
        Layout::NToN(_) => [&file[..50_000], &[], &file[50_000..]][rank as usize].into(),
        _ => file
            .chunks(BLOCK)
            .skip(rank as usize)
            .step_by(RANKS as usize)
            .flatten()
            .copied()
            .collect(),
    }
}

fn new_cluster() -> Cluster {
    let cluster = Cluster::new(3, DEVICE_SIZE);
    Checkpoints::create(cluster.connect_all(&Client::new()), CONTAINER).unwrap();
    cluster
}

fn open(cluster: &Cluster) -> Checkpoints {
    Checkpoints::open(cluster.connect_all(&Client::new()), CONTAINER).unwrap()
}

fn save(checkpoints: &mut Checkpoints, layout: &Layout, seed: u64) -> Result<()> {
    let draft = checkpoints.begin(layout)?;
    for rank in 0..RANKS {
        checkpoints.write(draft, rank, &share(layout, &file(seed), rank))?;
    }
    checkpoints.publish(draft, 1)
}

fn restore(checkpoints: &mut Checkpoints) -> Result<Vec<u8>> {
    let (checkpoint, mut bytes) = (checkpoints.get(1)?, vec![0; 80_000]);
    let length = checkpoints.read_at(&checkpoint, 0, &mut bytes)?;
    Ok(bytes[..length].into())
}

#[test]
fn ranks_write_at_once_to_the_devices_that_the_layout_names() {
    for layout in layouts() {
        let (cluster, file) = (new_cluster(), file(1));
        let mut checkpoints = open(&cluster);
        let draft = checkpoints.begin(&layout).unwrap();
        let devices = cluster.connect_all(&Client::new()).into_iter();
        let informed = devices.map(|mut osd| {
            let listed = osd.list_with(Listing::Objects(CONTAINER), 0, &[user::INFORMED_SIZE]);
            let sizes = listed.map(|entry| entry.unwrap().attributes.number(user::INFORMED_SIZE));
            sizes.flatten().sum::<u64>()
        });
        assert_eq!(informed.collect::<Vec<_>>(), [0, 20_050, 50_000]);

        let write = |rank| open(&cluster).write(draft, rank, &share(&layout, &file, rank));
        in_parallel([0, 2], |rank| write(rank).unwrap());
        assert!(matches!(checkpoints.publish(draft, 1), Err(Error::Incomplete(1))));
        assert_eq!(checkpoints.list().unwrap(), [0; 0]);
        write(1).unwrap();
        checkpoints.publish(draft, 1).unwrap();
        assert!(matches!(write(1), Err(Error::Exists(_))));

        let checkpoint = checkpoints.get(1).unwrap();
        for rank in 0..RANKS {
            assert!(checkpoints.read(&checkpoint, rank).unwrap() == share(&layout, &file, rank));
        }
        let mut across = [0; 300];
        assert_eq!(checkpoints.read_at(&checkpoint, 49_900, &mut across).unwrap(), 300);
        assert_eq!(across, file[49_900..50_200]);
        checkpoints.remove(1).unwrap();
        assert!(matches!(checkpoints.read(&checkpoint, 0), Err(Error::NotFound(_))));
        assert_eq!(cluster.objects(CONTAINER), [0, 0, 0]);
    }
}

#[test]
fn a_rank_writes_its_many_blocks_with_one_command() {
    let (cluster, client) = (new_cluster(), Client::new());
    let mut checkpoints = Checkpoints::open(cluster.connect_all(&client), CONTAINER).unwrap();
    let [few, many] = [4, 40_000].map(|blocks| {
        let parts = vec![Part { device: 1, size: blocks * 8 }];
        let draft = checkpoints.begin(&Layout::NTo1 { ranks: 4, block: 8, parts }).unwrap();
        let before = client.commands();
        checkpoints.write(draft, 1, &vec![1; blocks as usize * 2]).unwrap();
        client.commands() - before
    });
    assert_eq!(few, many);
}

#[test]
fn a_checkpoint_is_the_old_or_the_new_after_a_kill_or_power_cut_at_any_command() {
    let layout = &layouts()[1];
    for powerless in [&[][..], &[0], &[1, 2]] {
        let (cluster, mut old) = (new_cluster(), 0);
        save(&mut open(&cluster), layout, old).unwrap();
        at_every_command(|client, commands| {
            let mut victim = Checkpoints::open(cluster.connect_all(client), CONTAINER).unwrap();
            let cut = |cluster: &Cluster| powerless.iter().for_each(|it| cluster.cut_power(*it));
            client.after(commands, || Fate::Killed);
            let new = commands as u64 + 1;
            let saved = save(&mut victim, layout, new);
            cut(&cluster);

            let mut survivor = open(&cluster);
            survivor.discard_drafts().unwrap();
            let found = restore(&mut survivor).unwrap();
            old = if found == file(new) { new } else { old };
            assert!(found == file(old) && (saved.is_err() || old == new), "after {commands}");
            assert_eq!(cluster.objects(CONTAINER), [0, 2, 1]);
        });
    }
}

#[test]
fn a_straggler_cannot_touch_the_attempt_that_replaced_its_own() {
    let (cluster, layout) = (new_cluster(), &layouts()[1]);
    at_every_command(|client, commands| {
        let mut straggler = Checkpoints::open(cluster.connect_all(client), CONTAINER).unwrap();
        let (mut restarted, again) = (open(&cluster), layout.clone());
        let draft = restarted.begin(layout).unwrap();
        client.after(commands, move || {
            restarted.discard_drafts().unwrap();
            save(&mut restarted, &again, 2).unwrap();
            Fate::Runs
        });
        let late = straggler.write(draft, 0, &share(layout, &file(1), 0));
        assert!(matches!(late, Ok(()) | Err(Error::NotFound(_))), "{late:?}");
        assert!(restore(&mut open(&cluster)).unwrap() == file(2));
    });
}

#[test]
fn impossible_layouts_and_wrong_data_are_refused() {
    let mut checkpoints = open(&new_cluster());
    let part = |device, size| Part { device, size };
    for layout in [
        Layout::NToN(vec![]),
        Layout::NToN(vec![part(3, 1)]),
        Layout::NToN(vec![part(0, u64::MAX), part(0, 2)]),
        Layout::NTo1 { ranks: 0, block: 1, parts: vec![part(0, 1)] },
        Layout::NTo1 { ranks: 1, block: 0, parts: vec![part(0, 1)] },
        Layout::NTo1 { ranks: 1, block: 2, parts: vec![part(0, 3), part(0, 2)] },
    ] {
        assert!(matches!(checkpoints.begin(&layout), Err(Error::Invalid(_))), "{layout:?}");
    }
    let draft = checkpoints.begin(&Layout::NToN(vec![part(0, 2)])).unwrap();
    assert!(matches!(checkpoints.write(draft, 0, b"abc"), Err(Error::Invalid(_))));
    assert!(matches!(checkpoints.write(draft, 1, b"ab"), Err(Error::Invalid(_))));
    checkpoints.write(draft, 0, b"ab").unwrap();
}
