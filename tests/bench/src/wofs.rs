//! Wofs over three daemons: inserts against the host's file system, and conflicts between writers.

use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Barrier};

use osd_models::in_parallel;
use osd_tests::programs::{Daemon, noise};
use wofs::{Device, Ino, Kind, NewInode, Options, Wofs};

use crate::figures::{Figures, medians, scratch, time};
use crate::size::{self, sized};

const MIB: u64 = 1 << 20;

fn large_size() -> u64 {
    sized(1024, 8) * MIB
}

fn small_size() -> u64 {
    sized(16, 4) * MIB
}

pub fn measure(figures: &Figures) {
    let folders = [(); 3].map(|()| scratch());
    let image = size::image(2).to_string();
    let daemons =
        folders.each_ref().map(|folder| Daemon::start(folder.path(), &["--size", &image]));
    let devices = || daemons.iter().map(|daemon| Device::at(&daemon.socket)).collect();
    Wofs::make(devices(), &Options::default()).unwrap();
    let open = || Wofs::open(devices(), Options::default()).unwrap();

    let wofs = open();
    let large = create(&wofs, "large");
    let seconds = time(|| fill(&wofs, large, large_size()));
    figures.report("wofs_write_mib_per_s", (large_size() / MIB) as f64 / seconds);
    let mut buffer = vec![0; small_size() as usize];
    let seconds = time(|| {
        for offset in (0..large_size()).step_by(buffer.len()) {
            assert_eq!(wofs.read(large, offset, &mut buffer).unwrap(), buffer.len());
        }
    });
    figures.report("wofs_read_mib_per_s", (large_size() / MIB) as f64 / seconds);

    // Before the inserts, while the file is in whole objects.
    assert_eq!(wofs.pieces(large).unwrap().len() as u64, large_size() / MIB);
    let clients: Vec<_> = (0..sized(32, 3)).map(|_| open()).collect();
    contend(figures, "wofs", &clients, large, sized(64, 2), |object| object);
    contend(figures, "wofs_whole_file_lock", &clients, large, sized(16, 2), |_| 0..u64::MAX);
    clients.iter().for_each(|client| client.close().unwrap());
    inserts(figures, &wofs, large);
}

fn create(wofs: &Wofs, name: &str) -> Ino {
    wofs.create(Ino::ROOT, name.as_bytes(), NewInode::new(Kind::File, 0o644)).unwrap().ino
}

fn fill(wofs: &Wofs, file: Ino, size: u64) {
    wofs.append(file, io::repeat(1).take(size)).unwrap();
    wofs.sync().unwrap();
}

/// Each client overwrites whole objects at random, under the lock that `locked` gives for one.
fn contend(
    figures: &Figures,
    name: &str,
    clients: &[Arc<Wofs>],
    file: Ino,
    writes_each: u64,
    locked: fn(Range<u64>) -> Range<u64>,
) {
    let conflicts = || clients.iter().map(|client| client.conflicts()).sum::<u64>();
    let (before, data, start) = (conflicts(), noise(1, MIB as usize), Barrier::new(clients.len()));
    let seconds = time(|| {
        in_parallel(clients.iter().zip(0..), |(wofs, seed)| {
            let mut rng = fastrand::Rng::with_seed(seed);
            start.wait();
            for _ in 0..writes_each {
                let at = rng.u64(..large_size() / MIB) * MIB;
                let lock = wofs.lock(file, locked(at..at + MIB)).unwrap();
                lock.replace(at..at + MIB, &data[..]).unwrap();
            }
        });
    });
    let writes = (clients.len() as u64 * writes_each) as f64;
    figures.report(&format!("{name}_conflicts_per_write"), (conflicts() - before) as f64 / writes);
    figures.report(&format!("{name}_writes_per_s"), writes / seconds);
}

/// 1 MiB at unaligned offsets in the middle half of a file, synced on both sides.
fn inserts(figures: &Figures, wofs: &Wofs, large: Ino) {
    let (data, mut rng) = (noise(2, MIB as usize), fastrand::Rng::with_seed(2));
    let folder = scratch();
    let mut host = File::create_new(folder.path().join("large")).unwrap();
    io::copy(&mut io::repeat(1).take(large_size()), &mut host).unwrap();
    host.sync_all().unwrap();
    let mut plain = File::create_new(folder.path().join("plain")).unwrap();

    let [small, insert, cut, floor, rewrite, unsynced] = medians(9, |round| {
        let [small, insert, cut, floor] = medians(11, |_| {
            // A new one each time, so that it is in whole objects as the large one mostly is.
            let small = create(wofs, "small");
            fill(wofs, small, small_size());
            let mut offset = |size: u64| rng.u64(size / 4..size * 3 / 4) | 1;
            let synced = |change: &mut dyn FnMut() -> wofs::Result<()>| {
                time(|| change().and_then(|()| wofs.sync()).unwrap())
            };
            let times = [
                synced(&mut || wofs.insert(small, offset(small_size()), &data[..])),
                synced(&mut || wofs.insert(large, offset(large_size()), &data[..])),
                synced(&mut || wofs.cut(large, offset(large_size()), MIB)),
                time(|| plain.write_all(&data).and_then(|()| plain.sync_data()).unwrap()),
            ];
            wofs.unlink(Ino::ROOT, b"small").and_then(|()| wofs.reclaim()).unwrap();
            times
        });
        let offset = (large_size() / 4 + large_size() / 2 * round as u64 / 8) | 1;
        let moving = time(|| rewrite_tail(&host, offset, &data));
        let syncing = time(|| host.sync_data().unwrap());
        host.set_len(large_size()).unwrap();
        [small, insert, cut, floor, moving + syncing, moving]
    });
    let times = [("wofs_insert", insert), ("wofs_cut", cut), ("host_rewrite", rewrite)];
    for (name, seconds) in times {
        figures.report(&format!("{name}_ms_1gib"), seconds * 1e3);
    }
    figures.report("host_append_ms_1mib", floor * 1e3);
    figures.report("wofs_insert_growth", insert / small);
    figures.report("wofs_insert_vs_rewrite", rewrite / insert);
    figures.report("wofs_insert_vs_unsynced_rewrite", unsynced / insert);
}

/// Moves the tail up in place, from its end backwards.
fn rewrite_tail(file: &File, offset: u64, data: &[u8]) {
    let (mut buffer, mut end) = (vec![0; MIB as usize], large_size());
    while end > offset {
        let start = offset.max(end - MIB);
        let piece = &mut buffer[..(end - start) as usize];
        file.read_exact_at(piece, start).unwrap();
        file.write_all_at(piece, start + data.len() as u64).unwrap();
        end = start;
    }
    file.write_all_at(data, offset).unwrap();
}
