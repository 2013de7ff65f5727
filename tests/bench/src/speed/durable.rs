//! Durable writes over the socket, against `pwrite` and `fdatasync` on blocks that were written
//! before, which spares the file system its journal.

use std::fs::File;
use std::os::unix::fs::FileExt;

use osd_initiator::{Io, Osd};
use osd_protocol::record::{Records, Versioning};
use osd_tests::programs::{Daemon, noise};

use crate::figures::{Figures, medians, scratch, time};
use crate::size::{self, sized};

const KEYS: u64 = 4096;

fn ours(osd: &mut Osd, data: &[u8], depth: usize, count: u64) -> f64 {
    let (mut queue, mut sent) = (osd.queue(depth, data.len()).unwrap(), 0);
    let seconds = time(|| {
        loop {
            while sent < count && queue.in_flight() < depth {
                let key = sent * 7919 % KEYS;
                let records = Records { object: 0, fork: 1, first: key, last: key };
                queue.buffer().unwrap().copy_from_slice(data);
                queue
                    .submit(0, Io::write_records(1, records, Versioning::Auto, data.len()).fua())
                    .unwrap();
                sent += 1;
            }
            let Some(completed) = queue.complete().unwrap() else { break };
            completed.result.unwrap();
        }
    });
    count as f64 / seconds
}

pub fn measure(figures: &Figures) {
    let (folder, writes) = (scratch(), sized(500, 4));
    let daemon = Daemon::start(folder.path(), &["--size", &size::image(1).to_string()]);
    let mut osd = Osd::open(&daemon.socket).unwrap();
    let file = File::create(folder.path().join("plain")).unwrap();
    (0..writes).for_each(|block| file.write_all_at(&[1; 4096], block * 4096).unwrap());
    file.sync_all().unwrap();

    for (name, size) in [("", 100), ("_4k", 4096)] {
        let data = noise(1, size);
        let [plain, one, many] = medians(9, |_| {
            let write = |index| {
                file.write_all_at(&data, index * size as u64).and_then(|()| file.sync_data())
            };
            let plain = writes as f64 / time(|| (0..writes).try_for_each(write).unwrap());
            [plain, ours(&mut osd, &data, 1, writes), ours(&mut osd, &data, 32, 16 * writes)]
        });
        figures.report(&format!("fdatasync{name}_per_s"), plain);
        for (kind, rate) in [("fua", one), ("fua32", many)] {
            figures.report(&format!("{kind}{name}_per_s"), rate);
            figures.report(&format!("{kind}{name}_vs_fdatasync"), rate / plain);
        }
    }
}
