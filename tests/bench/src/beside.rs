//! How long a client's small commands take while another client works.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use osd_initiator::{ObjectId, Osd};

use crate::figures::time;

/// A client's small command.
pub type Probe<'a> = &'a mut (dyn FnMut() + Send);

pub fn read_4k(osd: &mut Osd, id: ObjectId) {
    assert_eq!(osd.read(id, 0, &mut [0; 4096]).unwrap(), 4096);
}

/// Runs each probe about once a millisecond, in a thread of its own, for as long as `work` runs.
/// Returns the seconds that the runs of each took, in ascending order.
pub fn waits<const N: usize>(probes: [Probe<'_>; N], work: impl FnOnce() + Send) -> [Vec<f64>; N] {
    thread::scope(|scope| {
        let work = Arc::new(scope.spawn(work));
        let probing = probes.map(|probe| {
            let work = work.clone();
            scope.spawn(move || {
                let mut seconds = Vec::new();
                while seconds.is_empty() || !work.is_finished() {
                    seconds.push(time(&mut *probe));
                    thread::sleep(Duration::from_millis(1));
                }
                seconds.sort_by(f64::total_cmp);
                seconds
            })
        });
        probing.map(|thread| thread.join().unwrap())
    })
}
