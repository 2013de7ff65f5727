//! Non-contiguous writes, insert and cut, over the daemon's socket.

use std::io::Read;

use osd_initiator::{Form, Osd};
use osd_protocol::FIRST_ID;
use osd_tests::programs::{Daemon, noise};
use osd_tests::simulation::{contents, object};

use crate::figures::{Figures, medians, scratch, time};
use crate::size::{self, sized};

const MIB: u64 = 1 << 20;
const SEGMENT: u64 = 64;
const GAP: u64 = 2;

pub fn measure(figures: &Figures) {
    let folder = scratch();
    let daemon = Daemon::start(folder.path(), &["--size", &size::image(4).to_string()]);
    let mut osd = Osd::open(&daemon.socket).unwrap();
    osd.create_partition(FIRST_ID).unwrap();
    segments(figures, &mut osd);
    splices(figures, &mut osd);
}

/// 1 MiB in segments, into a new object each time.
fn segments(figures: &Figures, osd: &mut Osd) {
    let total = sized(MIB, MIB / 64);
    let starts = (0..total / SEGMENT).map(|index| index * (SEGMENT + GAP));
    let ranges: Vec<_> = starts.map(|start| start..start + SEGMENT).collect();
    let data = noise(1, total as usize);
    let [iterative, strided, listed] = medians(15, |_| {
        let mut results = Vec::new();
        let times = [None, Some(Form::Strided), Some(Form::List)].map(|form| {
            let id = osd.create(object(0)).unwrap();
            let seconds = time(|| match form {
                Some(form) => osd.write_ranges(id, &ranges, &data, form).unwrap(),
                None => {
                    for (range, bytes) in ranges.iter().zip(data.chunks(SEGMENT as usize)) {
                        osd.write(id, range.start, bytes).unwrap();
                    }
                }
            });
            results.push(contents(osd, id).unwrap());
            osd.remove(id).unwrap();
            seconds
        });
        assert!(results.iter().all(|result| *result == results[0]));
        times
    });
    for (name, seconds) in [("iterative", iterative), ("strided", strided), ("sgl", listed)] {
        figures.report(&format!("{name}_mib_per_s"), total as f64 / MIB as f64 / seconds);
    }
    figures.report("strided_vs_iterative", iterative / strided);
    figures.report("sgl_vs_iterative", iterative / listed);
}

/// 1 MiB at unaligned offsets in the middle half of an object.
fn splices(figures: &Figures, osd: &mut Osd) {
    let objects = [(object(1), sized(16, 4) * MIB), (object(2), sized(1024, 8) * MIB)];
    for (id, size) in objects {
        osd.put(id, std::io::repeat(1).take(size), Some(size)).unwrap();
    }
    osd.flush().unwrap();
    let (data, mut rng) = (noise(2, MIB as usize), fastrand::Rng::with_seed(2));
    let [insert_small, cut_small, _, insert, cut, write] = medians(201, |_| {
        let times = objects.map(|(id, size)| {
            let [first, second, third] = [(); 3].map(|()| rng.u64(size / 4..size * 3 / 4) | 1);
            [
                time(|| osd.insert(id, first, &data).unwrap()),
                time(|| osd.cut(id, second, MIB).unwrap()),
                time(|| osd.write(id, third, &data).unwrap()),
            ]
        });
        times.as_flattened().try_into().unwrap()
    });
    for (name, seconds) in [("insert", insert), ("cut", cut), ("write", write)] {
        figures.report(&format!("{name}_us_1gib"), seconds * 1e6);
    }
    figures.report("insert_growth", insert / insert_small);
    figures.report("cut_growth", cut / cut_small);
    figures.report("insert_vs_write", insert / write);
}
