//! An image with what the host's libraries keep: a file system and the three models.

use std::path::Path;

use osd_initiator::{Options, Osd};
use osd_models::{Checkpoints, Directory, Fork, Layout, Part, Table, transact};
use osd_tests::programs::open;
use osd_tests::sample::table;
use wofs::{Device, Ino, Kind, NewInode, Wofs};

type Result = std::result::Result<(), Box<dyn std::error::Error>>;

const DIRECTORY: u64 = 0x2_0000;
const TABLE: u64 = 0x3_0000;
const CHECKPOINTS: u64 = 0x4_0000;
const FORK: Fork = Fork { object: 1, fork: 1 };
/// With as many holes between them, these are more pieces than a node of the map holds.
const ISLANDS: u64 = 40;

fn mount(image: &Path) -> wofs::Result<std::sync::Arc<Wofs>> {
    Wofs::open(vec![Device::at(image)], wofs::Options::default())
}

pub fn keep(image: &Path) -> Result {
    let mut osd = Osd::format_image(image, Some(16 << 20), Options::default())?;
    transact(&mut osd, DIRECTORY, |it| Directory::new(FORK).create(it, b"letter", b"draft"))?;
    Table::create(vec![osd], TABLE, &["part", "stock"], 3)?.put(7, &["bolt", "12"])?;

    let mut checkpoints = Checkpoints::create(vec![open(image)], CHECKPOINTS)?;
    let parts = vec![Part { device: 0, size: 4 }; 2];
    let layouts = [Layout::NToN(parts.clone()), Layout::NTo1 { ranks: 2, block: 2, parts }];
    for (number, layout) in (1..).zip(&layouts) {
        let draft = checkpoints.begin(layout)?;
        checkpoints.write(draft, 0, b"abcd")?;
        checkpoints.write(draft, 1, b"WXYZ")?;
        checkpoints.publish(draft, number)?;
    }
    drop(checkpoints);

    Wofs::make(vec![Device::at(image)], &wofs::Options::default())?;
    let wofs = mount(image)?;
    let folder = wofs.create(Ino::ROOT, b"folder", NewInode::new(Kind::Directory, 0o750))?.ino;
    let file = wofs.create(folder, b"caf\xe9", NewInode::new(Kind::File, 0o640))?.ino;
    (0..ISLANDS).try_for_each(|island| wofs.write(file, island << 20, &table(island + 1)))?;
    wofs.insert(file, 0, &b"first "[..])?;
    wofs.link(file, Ino::ROOT, b"hard")?;
    let mut link = NewInode::new(Kind::Symlink, 0o777);
    link.target = b"folder";
    wofs.create(Ino::ROOT, b"soft", link)?;
    Ok(wofs.close()?)
}

pub fn check(image: &Path) -> Result {
    let mut osd = open(image);
    let entry = transact(&mut osd, DIRECTORY, |it| Directory::new(FORK).lookup(it, b"letter"))?;
    assert_eq!(entry.unwrap().value, b"draft");
    let mut parts = Table::open(vec![osd], TABLE)?;
    assert_eq!(parts.columns(), ["part", "stock"]);
    assert_eq!(parts.get(7)?.unwrap().cells, [&b"bolt"[..], b"12"]);
    drop(parts);

    let mut checkpoints = Checkpoints::open(vec![open(image)], CHECKPOINTS)?;
    for (number, expected) in [(1, b"abcdWXYZ"), (2, b"abWXcdYZ")] {
        let (checkpoint, mut whole) = (checkpoints.get(number)?, [0; 8]);
        checkpoints.read_at(&checkpoint, 0, &mut whole)?;
        assert_eq!((&whole, &checkpoints.read(&checkpoint, 1)?[..]), (expected, &b"WXYZ"[..]));
    }
    drop(checkpoints);

    let wofs = mount(image)?;
    let file = wofs.resolve(b"/folder/caf\xe9")?;
    assert_eq!((file.ino, file.mode, file.links), (wofs.resolve(b"/hard")?.ino, 0o640, 2));
    assert_eq!(wofs.read_link(wofs.lookup(Ino::ROOT, b"soft")?.ino)?, b"folder");
    wofs.cut(file.ino, 0, 6)?;
    for island in 0..ISLANDS {
        let mut found = table(island + 1);
        found.fill(b'?');
        wofs.read(file.ino, island << 20, &mut found)?;
        assert_eq!(found, table(island + 1));
    }
    assert_eq!(wofs.check()?.damage, [""; 0]);
    Ok(wofs.close()?)
}
