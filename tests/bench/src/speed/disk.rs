//! Against `qemu-storage-daemon`, which gets the best of its settings for each load.

use std::path::Path;

use crate::contest::{beside_qsd, best, rates, report_vs_qsd};
use crate::figures::{Figures, scratch};
use crate::load::{Load, Ours};
use crate::plot::{self, Panel};

pub fn measure(figures: &Figures) {
    let folder = scratch();
    let mut targets = beside_qsd(folder.path(), Ours::start(folder.path(), &[]));
    let loads = [
        ("read4k", Load::read_4k(1 << 17), 5),
        ("read1m", Load::read_1m(), 5),
        ("write1m", Load::fill(), 3),
        ("write4k", Load::write_4k(1 << 17), 3),
        // Copy-on-write has now scattered our object, and not their file.
        ("read1m_scattered", Load::read_1m(), 3),
    ];
    for (name, load, rounds) in loads {
        report_vs_qsd(figures, name, &mut targets, load, rounds);
    }
}

pub fn plot(path: &Path) {
    let folder = scratch();
    let mut targets = beside_qsd(folder.path(), Ours::start(folder.path(), &[]));
    let loads = [
        ("Random 4 KiB reads, thousands a second", Load::read_4k(1 << 15)),
        ("Random 4 KiB writes, thousands a second", Load::write_4k(1 << 15)),
    ];
    let panels = loads.map(|(title, load)| {
        let mut lines = vec![("this device", Vec::new()), ("QEMU, best", Vec::new())];
        for depth in [1, 2, 4, 8, 16, 32] {
            let rates = rates(&mut targets, Load { depth, ..load }, 3);
            lines[0].1.push((depth as f64, rates[0] / 1e3));
            lines[1].1.push((depth as f64, best(&rates[1..]) / 1e3));
        }
        Panel { title, x_label: "Commands in flight", lines }
    });
    plot::draw(path, &panels).unwrap();
}
