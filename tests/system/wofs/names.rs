//! Directories, links and attributes.

use std::time::{Duration, UNIX_EPOCH};

use osd_models::{Fork, transact};
use osd_tests::cluster::{Client, Fate};
use wofs::{Changes, Ino, Kind, NewInode, Rename, Wofs};

use crate::simulated::{MIB, Simulated, contents, create, options, refused};

const TOP: Ino = Ino::ROOT;

fn mkdir(wofs: &Wofs, parent: Ino, name: &[u8]) -> Ino {
    wofs.create(parent, name, NewInode::new(Kind::Directory, 0o755)).unwrap().ino
}

#[test]
fn names_follow_the_rules_of_posix() {
    let system = Simulated::new(8 * MIB);
    let wofs = system.open();
    let (outer, file) = (mkdir(&wofs, TOP, b"outer"), create(&wofs, "file", b"data"));
    let inner = mkdir(&wofs, outer, b"inner");
    let links = |ino| wofs.stat(ino).unwrap().links;
    assert_eq!([TOP, outer, inner, file].map(links), [3, 3, 2, 1]);

    let plain = NewInode::new(Kind::File, 0o644);
    refused!(wofs.create(TOP, b"file", plain), Exists);
    refused!(wofs.create(file, b"below", plain), NotADirectory);
    refused!(wofs.create(TOP, &[b'x'; 256], plain), NameTooLong);
    for name in [&b""[..], b".", b"..", b"a/b", b"a\0"] {
        refused!(wofs.create(TOP, name, plain), Invalid);
    }
    refused!(wofs.lookup(TOP, b"absent"), NotFound);
    refused!(wofs.unlink(TOP, b"outer"), IsADirectory);
    refused!(wofs.remove_directory(TOP, b"file"), NotADirectory);
    refused!(wofs.remove_directory(TOP, b"outer"), NotEmpty);
    refused!(wofs.link(outer, TOP, b"again"), IsADirectory);
    refused!(wofs.rename((TOP, b"outer"), (inner, b"loop"), Rename::Replace), Invalid);
    refused!(wofs.rename((TOP, b"file"), (TOP, b"outer"), Rename::Replace), IsADirectory);
    refused!(wofs.rename((outer, b"inner"), (TOP, b"outer"), Rename::Replace), NotEmpty);
    refused!(wofs.rename((outer, b"inner"), (TOP, b"outer"), Rename::Exchange), Invalid);
    refused!(wofs.rename((outer, b"inner"), (TOP, b"file"), Rename::NoReplace), Exists);

    wofs.rename((outer, b"inner"), (TOP, b"file"), Rename::Exchange).unwrap();
    assert_eq!([TOP, outer].map(links), [4, 2]);
    assert_eq!(wofs.resolve(b"/file/../outer/./inner").unwrap().ino, file);
    assert_eq!(wofs.link(file, TOP, b"\xff second").unwrap().links, 2);
    wofs.unlink(outer, b"inner").unwrap();
    wofs.rename((TOP, b"file"), (TOP, b"outer"), Rename::Replace).unwrap();
    refused!(wofs.create(outer, b"late", plain), Stale);
    assert_eq!((links(TOP), contents(&wofs, file)), (3, b"data".into()));

    let mut link = NewInode::new(Kind::Symlink, 0o777);
    link.target = b"some/where";
    let link = wofs.create(inner, b"link", link).unwrap();
    assert_eq!((link.size, wofs.read_link(link.ino).unwrap()), (10, b"some/where".into()));
    let long_ago = UNIX_EPOCH - Duration::new(1_000_000, 7);
    let mut changes = Changes::default();
    (changes.mode, changes.modified) = (Some(0o4711), Some(long_ago));
    wofs.set_attributes(file, changes).unwrap();
    let seen = system.open().stat(file).unwrap();
    assert_eq!((seen.mode, seen.modified), (0o4711, long_ago));
    assert_eq!(system.assert_tidy().inodes, 4);
}

#[test]
fn a_target_has_at_most_4095_bytes_and_a_directory_moves_at_most_1000_levels_down() {
    let system = Simulated::new(8 * MIB);
    let wofs = system.open();
    let mut link = NewInode::new(Kind::Symlink, 0o777);
    link.target = &[b'x'; 4096];
    refused!(wofs.create(TOP, b"link", link), NameTooLong);
    link.target = &link.target[1..];
    wofs.create(TOP, b"link", link).unwrap();

    let deepest = (0..1000).fold(TOP, |parent, _| mkdir(&wofs, parent, b"down"));
    mkdir(&wofs, TOP, b"moved");
    let move_into = |parent| wofs.rename((TOP, b"moved"), (parent, b"moved"), Rename::NoReplace);
    let error = move_into(deepest).unwrap_err();
    assert_eq!(error.to_string(), "a directory cannot move deeper than 1000 levels");
    move_into(wofs.parent(deepest).unwrap()).unwrap();
}

#[test]
fn names_of_a_file_and_sessions_are_counted_in_32_bits() {
    /// Kind, mode, owner and group; links; and the other fields.
    type Inode = ((u32, u16, u32, u32), u32, (i128, u64, Vec<u8>, u64));
    let system = Simulated::new(4 * MIB);
    let file = create(&system.open(), "file", &[]);
    let mut osd = system.0.connect(0, &Client::new()).unwrap();
    let aged = transact(&mut osd, options().partition, |transaction| {
        let (inode, last_session) =
            (Fork { object: 1, fork: 1 }.key(file.0), Fork { object: 7, fork: 1 }.key(0));
        let (before, _, behind): Inode = transaction.get(inode)?.unwrap();
        transaction.put(inode, &(before, u32::MAX - 1, behind));
        transaction.put(last_session, &(u32::MAX - 1));
        Ok::<_, osd_models::Error>(())
    });
    aged.unwrap();

    let wofs = system.open();
    assert_eq!(wofs.link(file, TOP, b"last").unwrap().links, u32::MAX);
    refused!(wofs.link(file, TOP, b"too many"), TooLarge);
    wofs.write(file, 0, b"the last session").unwrap();
    refused!(system.open().write(file, 0, b"one too many"), TooLarge);
}

#[test]
fn an_open_file_outlasts_its_name_until_it_is_closed_or_its_client_is_dead() {
    let (system, client) = (Simulated::new(8 * MIB), Client::new());
    let wofs = system.open_as(&client);
    let [closed, left] = ["closed", "left"].map(|name| {
        let file = create(&wofs, name, b"data");
        wofs.hold(file);
        wofs.unlink(TOP, name.as_bytes()).unwrap();
        file
    });
    assert_eq!(system.open().check().unwrap().files_reclaimed, 0);
    assert_eq!([closed, left].map(|file| contents(&wofs, file)), [b"data"; 2]);
    wofs.release(closed).unwrap();
    refused!(wofs.stat(closed), Stale);
    client.kill();
    assert_eq!(system.assert_tidy().files_reclaimed, 1);
}

/// Each pair cannot both succeed. The rival acts between any two commands of the other.
#[test]
fn of_two_calls_that_exclude_each_other_exactly_one_succeeds() {
    type Call = fn(&Wofs, [Ino; 2]) -> wofs::Result<()>;
    let fill: Call = |wofs, [a, _]| wofs.create(a, b"new", NewInode::new(Kind::File, 0)).map(drop);
    let remove: Call = |wofs, _| wofs.remove_directory(TOP, b"a");
    let a_into_b: Call = |wofs, [_, b]| wofs.rename((TOP, b"a"), (b, b"a"), Rename::Replace);
    let b_into_a: Call = |wofs, [a, _]| wofs.rename((TOP, b"b"), (a, b"b"), Rename::Replace);
    let pairs =
        [(fill, fill), (fill, remove), (remove, fill), (remove, remove), (a_into_b, b_into_a)];
    for (call, rival_call) in pairs {
        for commands in 0.. {
            let (system, client) = (Simulated::new(4 * MIB), Client::new());
            let (wofs, rival) = (system.open_as(&client), system.open());
            let directories = [b"a", b"b"].map(|name| mkdir(&wofs, TOP, name));
            client.after(commands, move || {
                rival_call(&rival, directories).unwrap();
                Fate::Runs
            });
            let (result, rival_acted) = (call(&wofs, directories), client.call_off());
            assert_eq!(result.is_err(), rival_acted, "after {commands}: {result:?}");
            system.assert_tidy();
            if !rival_acted {
                break;
            }
        }
    }
}
