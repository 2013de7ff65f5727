//! Deep queues on a cold cache, with io_uring and with threads.

use std::fs::File;
use std::os::unix::fs::FileExt;

use osd_initiator::{Cause, Io, Osd};
use osd_tests::programs::{Daemon, noise, open};
use osd_tests::simulation::{assert_clean, contents, object};

const BLOCK: usize = 4096;
const BLOCKS: usize = 4096;

/// Reads all of the object in pieces of `size`, and returns the causes of those that failed.
fn read_all(osd: &mut Osd, data: &[u8], size: usize) -> Vec<(usize, Option<Cause>)> {
    let mut offsets = Vec::from_iter((0..data.len()).step_by(size));
    fastrand::Rng::with_seed(1).shuffle(&mut offsets);
    let (mut queue, mut failures) = (osd.queue(32, size).unwrap(), Vec::new());
    loop {
        while queue.in_flight() < queue.depth()
            && let Some(at) = offsets.pop()
        {
            queue
                .submit(at as u64, Io::read(object(0), at as u64, size.min(data.len() - at)))
                .unwrap();
        }
        let Some(done) = queue.complete().unwrap() else { return failures };
        let at = done.tag as usize;
        match done.result {
            Ok(read) => assert!(read.data == &data[at..data.len().min(at + size)], "at {at}"),
            Err(error) => failures.push((at, error.cause())),
        }
    }
}

fn serves_a_cold_and_a_damaged_image(flags: &[&str]) -> String {
    // The usual temporary folder may be in memory, where nothing is ever cold.
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let sockets = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(folder.path(), sockets.path().join("short")).unwrap();
    let flags = [flags, &["--size", "64M", "--memory", "128K", "--gather-rate", "0"]].concat();
    let start = || Daemon::start(&sockets.path().join("short"), &flags);

    let (daemon, mut data) = (start(), noise(1, BLOCKS * BLOCK));
    let (mut osd, mut random) = (open(&daemon.socket), fastrand::Rng::with_seed(2));
    osd.put(object(0), &data[..], None).unwrap();
    // Writes in flight together to the same blocks take effect in their order.
    let mut queue = osd.queue(32, 64 * BLOCK).unwrap();
    for _ in 0..1500 {
        let size = if random.u32(..30) == 0 { 64 * BLOCK } else { BLOCK };
        let at = random.usize(..BLOCKS / 2) * BLOCK;
        if queue.in_flight() == queue.depth() {
            queue.complete().unwrap().unwrap().result.unwrap();
        }
        random.fill(&mut data[at..at + size]);
        queue.buffer().unwrap()[..size].copy_from_slice(&data[at..at + size]);
        queue.submit(0, Io::write(object(0), at as u64, size)).unwrap();
    }
    while let Some(done) = queue.complete().unwrap() {
        done.result.unwrap();
    }
    drop(queue);
    assert_clean(&mut osd);
    let last = osd.extents(object(0)).last().unwrap().unwrap();
    daemon.stop();

    let daemon = start();
    let (mut osd, image) =
        (open(&daemon.socket), File::options().write(true).open(&daemon.image).unwrap());
    for size in [BLOCK, 5000, 1 << 20] {
        rustix::fs::fadvise(&image, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        assert_eq!(read_all(&mut osd, &data, size), []);
    }
    image.write_all_at(b"damage", last.address.unwrap()).unwrap();
    for size in [BLOCK, 1 << 20] {
        let at = last.first as usize / size * size;
        assert_eq!(read_all(&mut osd, &data, size), [(at, Some(Cause::DamagedData))]);
    }
    osd.write(object(0), last.first, &data[last.first as usize..][..BLOCK]).unwrap();
    assert!(contents(&mut osd, object(0)).unwrap() == data);
    daemon.log()
}

#[test]
fn with_io_uring_where_the_kernel_allows_it() {
    let is_allowed = io_uring::IoUring::new(1).is_ok_and(|ring| ring.submit().is_ok());
    let log = serves_a_cold_and_a_damaged_image(&[]);
    assert!(log.contains(if is_allowed { "with io_uring" } else { "with threads" }), "{log}");
}

#[test]
fn with_threads() {
    let log = serves_a_cold_and_a_damaged_image(&["--no-io-uring"]);
    assert!(log.contains("with threads"), "{log}");
}
