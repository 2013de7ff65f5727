//! One writer of random records, whom only checkpoints and the disk can hold up.

use osd_protocol::record::{Records, Versioning};
use osd_tests::programs::{Daemon, noise};

use super::connect;
use crate::figures::{Figures, scratch, time};
use crate::size::{self, sized};

pub fn measure(figures: &Figures) {
    let (folder, count) = (scratch(), sized(2_000_000, 200));
    let daemon = Daemon::start(folder.path(), &["--size", &size::image(4).to_string()]);
    let (mut osd, mut rng, data) = (connect(&daemon), fastrand::Rng::with_seed(1), noise(1, 100));
    let (mut worst, mut total) = (0.0, 0.0);
    for _ in 0..count {
        let key = rng.u64(..);
        let record = Records { object: 0, fork: 1, first: key, last: key };
        let seconds =
            time(|| _ = osd.write_records(1, record, Versioning::None(1), &data).unwrap());
        (worst, total) = (seconds.max(worst), total + seconds);
    }
    figures.report("writer_wait_ms_random_records", worst * 1e3);
    figures.report("random_records_per_s", f64::from(count) / total);
}
