//! From inside a guest: our PCI driver beside `/dev/sg`, by `osdctl bench`.

use osd_tests::programs::{program, succeed};

use crate::figures::{Figures, scratch};
use crate::size::sized;

const LOADS: [(&str, &str); 5] = [
    ("read4k_depth1", "read --depth 1"),
    ("read4k", "read --depth 16"),
    ("write4k", "write --depth 16"),
    ("read256k", "read --depth 16 --size 256K --sequential"),
    ("write256k", "write --depth 16 --size 256K --sequential"),
];

pub fn measure(figures: &Figures) {
    let length = sized("--seconds 1", "--count 16 --span 256K");
    let run = |options| {
        format!(
            "osdctl --json -d pci: bench {length} {options}
            until test -e /dev/sg0; do sleep 0.1; done
            osdctl --json -d /dev/sg0 bench {length} {options}\n"
        )
    };
    let (folder, script) = (scratch(), String::from_iter(LOADS.map(|(_, options)| run(options))));
    let mut guest = program("osd-vm");
    guest.current_dir(&folder).args(["--image", "osd.img", "--", "sh", "-ec", &script]);
    let rate = |line| {
        serde_json::from_str::<serde_json::Value>(line).unwrap()["commands_per_second"].as_f64()
    };
    let output = succeed(&mut guest);
    let rates: Vec<_> = output.lines().map(|line| rate(line).unwrap()).collect();
    for ((name, _), [pci, sg]) in LOADS.iter().zip(rates.as_chunks().0) {
        figures.report(&format!("guest_{name}_pci_per_s"), *pci);
        figures.report(&format!("guest_{name}_sg_per_s"), *sg);
        figures.report(&format!("guest_{name}_pci_vs_sg"), pci / sg);
    }
}
