//! What one client's work costs another, and what an idle daemon costs the machine.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;
use std::{fs, thread};

use osd_initiator::Osd;
use osd_tests::functions::{filter_from_text, sign, vendor_key};
use osd_tests::simulation::object;

use crate::beside::{read_4k, waits};
use crate::figures::{Figures, scratch};
use crate::load::{Load, Ours, Target};
use crate::size::sized;

/// Reads 4 KiB about once a millisecond, for as long as `work` runs.
fn beside(figures: &Figures, name: &str, reader: &mut Osd, work: impl FnOnce() + Send) {
    let [seconds] = waits([&mut || read_4k(reader, object(1))], work);
    for (label, percent) in [("p50", 50), ("p99", 99), ("max", 100)] {
        let micros = seconds[(seconds.len() - 1) * percent / 100] * 1e6;
        figures.report(&format!("read_beside_{name}_{label}_us"), micros);
    }
}

/// The seconds that all threads of a process have run.
fn processor_times(process: u32) -> HashMap<PathBuf, f64> {
    let threads = fs::read_dir(format!("/proc/{process}/task")).unwrap();
    let seconds = |thread: PathBuf| {
        let line = fs::read_to_string(thread.join("schedstat")).ok()?;
        Some((thread, line.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e9))
    };
    threads.filter_map(|thread| seconds(thread.ok()?.path())).collect()
}

pub fn measure(figures: &Figures) {
    let (folder, spell) = (scratch(), Duration::from_millis(sized(1000, 10)));
    let mut ours = Ours::start(folder.path(), &[]);
    let reader = &mut Osd::open(&ours.daemon.socket).unwrap();
    reader.put(object(1), &[1; 4096][..], None).and_then(|_| reader.flush()).unwrap();

    thread::sleep(spell);
    let before = processor_times(ours.daemon.process.0.id());
    thread::sleep(spell);
    // Threads end when they have been idle for a while, and take their time with them.
    let after = processor_times(ours.daemon.process.0.id());
    let used = after.iter().map(|(thread, seconds)| seconds - before.get(thread).unwrap_or(&0.0));
    figures.report("idle_processor_percent", used.sum::<f64>() / spell.as_secs_f64() * 100.0);

    beside(figures, "nothing", reader, || thread::sleep(spell));
    beside(figures, "greedy_reader", reader, || _ = ours.run(Load::read_4k(1 << 18), 1));
    beside(figures, "greedy_writer", reader, || _ = ours.run(Load::fill(), 1));

    let osd = &mut ours.osd;
    let endless = sign("endless", osd_runtime::Kind::Filter, &filter_from_text("(loop (br 0))"));
    osd.trust_vendor(vendor_key()).and_then(|()| osd.put(object(2), &b"x"[..], None)).unwrap();
    let function = osd.load_function(osd_initiator::ObjectId::partition(1), &endless).unwrap();
    osd.bind(object(2), 1, function, b"").unwrap();
    beside(figures, "endless_function", reader, || {
        (0..sized(3, 1)).for_each(|_| drop(osd.read(object(2), 0, &mut [0]).unwrap_err()));
    });

    // In a quarter of a million pieces, so that freeing it takes many steps.
    ours.run(Load::write_4k(1 << 18), 1);
    beside(figures, "large_removal", reader, || {
        ours.osd.remove(object(0)).unwrap();
        thread::sleep(spell);
    });
}
