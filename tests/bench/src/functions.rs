//! The applications of the Oasis paper, in the device and on the host.
//!
//! The data is divided among the devices, and a thread reads each. On the host the same functions
//! run as native code, on what that thread has read.

use std::hint::black_box;
use std::io::Write;
use std::process::Command;
use std::thread;

use osd_function::{Filter, Function};
use osd_initiator::{ObjectId, Options, Osd};
use osd_runtime::{Filters, Limits, MAX_SLICE};
use osd_stock_functions::{Blowfish, Select, Sobel};
use osd_tests::functions::{engines, kind, module, signed, vendor_key};
use osd_tests::programs::{Daemon, noise};
use osd_tests::simulation::object;

use crate::figures::{Figures, medians, scratch, time};
use crate::size::{self, sized};

const PIECE: usize = 1 << 20;
/// It drops 87% of the rows.
const SELECT: (&str, &str) = ("select", "field=2 min=87");
const SOBEL: (&str, &str) = ("sobel", "threshold=128");
const KEY: &str = "00112233445566778899aabbccddeeff";
const BLOWFISH: (&str, &str) = ("blowfish", "key=00112233445566778899aabbccddeeff mode=ecb");

type Chain = &'static [(&'static str, &'static str)];

const APPLICATIONS: [(&str, Chain); 4] = [
    ("select", &[SELECT]),
    ("sobel", &[SOBEL]),
    ("blowfish", &[BLOWFISH]),
    ("blowfish_select", &[BLOWFISH, SELECT]),
];

/// Rows of a key, a value below 100 and some text, 50 bytes each.
fn table(size: usize) -> Vec<u8> {
    let (mut rng, mut table) = (fastrand::Rng::with_seed(1), Vec::new());
    for row in 0..size / 50 {
        let text: String = (0..37).map(|_| rng.lowercase()).collect();
        writeln!(table, "{row:08},{:02},{text}", rng.u32(..100)).unwrap();
    }
    table
}

/// The data for each of the applications.
fn inputs(size: usize) -> [Vec<u8>; 4] {
    let (table, folder) = (table(size), scratch());
    let image = [format!("P5 2048 {} 255\n", size / 2048).into_bytes(), noise(1, size)].concat();
    let plain = folder.path().join("table");
    std::fs::write(&plain, &table).unwrap();
    let mut openssl = Command::new("openssl");
    openssl.args("enc -provider legacy -provider default -bf-ecb -K".split(' ')).args([KEY, "-in"]);
    let encrypted = openssl.arg(plain).output().unwrap().stdout;
    [table, image, encrypted.clone(), encrypted]
}

type Stage = Box<dyn FnMut(&[u8], bool, &mut Vec<u8>)>;

fn native((name, parameters): (&str, &str)) -> Stage {
    fn stage<F: Filter + 'static>(mut filter: F) -> Stage {
        Box::new(move |input, last, output| {
            input.chunks(MAX_SLICE).for_each(|slice| filter.filter(slice, output).unwrap());
            last.then(|| filter.finish(output).unwrap());
        })
    }
    match name {
        "select" => stage(Select::start(parameters.as_bytes()).unwrap()),
        "sobel" => stage(Sobel::start(parameters.as_bytes()).unwrap()),
        _ => stage(Blowfish::start(parameters.as_bytes()).unwrap()),
    }
}

/// Reads an object through native filters. Returns the bytes moved, and a checksum of the result.
fn read(osd: &mut Osd, id: ObjectId, chain: Chain) -> (usize, u32) {
    let mut stages: Vec<_> = chain.iter().map(|stage| (native(*stage), Vec::new())).collect();
    let (mut buffer, mut moved, mut checksum) = (vec![0; PIECE], 0, crc32fast::Hasher::new());
    loop {
        let length = osd.read(id, moved as u64, &mut buffer).unwrap();
        let result = stages.iter_mut().fold(&buffer[..length], |input, (stage, output)| {
            output.clear();
            stage(input, length < PIECE, output);
            output
        });
        checksum.update(result);
        moved += length;
        if length < PIECE {
            return (moved, checksum.finalize());
        }
    }
}

/// Stores each application's data twice: as it is, and with its functions bound.
fn fill(osd: &mut Osd, inputs: &[Vec<u8>; 4]) {
    osd.trust_vendor(vendor_key()).unwrap();
    for (index, ((_, chain), input)) in (0..).step_by(2).zip(APPLICATIONS.iter().zip(inputs)) {
        for id in [object(index), object(index + 1)] {
            osd.put(id, &input[..], Some(input.len() as u64)).unwrap();
        }
        for (number, (name, parameters)) in (1..).zip(*chain) {
            let function = osd.load_function(ObjectId::partition(1), &signed(name)).unwrap();
            osd.bind(object(index + 1), number, function, parameters.as_bytes()).unwrap();
        }
    }
    osd.flush().unwrap();
}

fn offload(figures: &Figures, devices: usize) {
    let (inputs, folders) = (
        inputs(sized(64 << 20, 64 << 10) / devices),
        Vec::from_iter((0..devices).map(|_| scratch())),
    );
    // The devices share the host's link.
    let rate = (1_000_000_000 / devices).to_string();
    let image = size::image(1).to_string();
    // In a build for tests, compiling in each daemon would take minutes.
    let engine = sized("wasmtime", "wasmi");
    for (link, more) in [("direct", &[][..]), ("1gbit", &["--link-rate", &rate])] {
        let arguments = [&["--engine", engine, "--size", &image], more].concat();
        let daemons: Vec<_> =
            folders.iter().map(|it| Daemon::start(it.path(), &arguments)).collect();
        let mut clients: Vec<_> = daemons.iter().map(|it| Osd::open(&it.socket).unwrap()).collect();
        if more.is_empty() {
            clients.iter_mut().for_each(|osd| fill(osd, &inputs));
        }
        for (index, (name, chain)) in (0..).step_by(2).zip(APPLICATIONS) {
            let [host, device, host_bytes, device_bytes] = medians(3, |_| {
                let [host, device] = [(index, chain), (index + 1, &[])].map(|(index, chain)| {
                    let mut results = Vec::new();
                    let seconds = time(|| {
                        thread::scope(|scope| {
                            let readers = clients
                                .iter_mut()
                                .map(|osd| scope.spawn(move || read(osd, object(index), chain)));
                            results = Vec::from_iter(readers)
                                .into_iter()
                                .map(|it| it.join().unwrap())
                                .collect();
                        });
                    });
                    (seconds, results.iter().map(|it| it.0).sum::<usize>() as f64, results[0].1)
                });
                assert_eq!(host.2, device.2, "{name} differs");
                [host.0, device.0, host.1, device.1]
            });
            figures.report(&format!("{name}_{devices}_{link}_host_ms"), host * 1e3);
            figures.report(&format!("{name}_{devices}_{link}_device_ms"), device * 1e3);
            if more.is_empty() {
                figures.report(&format!("{name}_{devices}_host_bytes"), host_bytes);
                figures.report(&format!("{name}_{devices}_device_bytes"), device_bytes);
            } else if (name, devices) == ("select", 1) {
                figures.report("select_offload_speedup", host / device);
            }
        }
        daemons.into_iter().for_each(Daemon::stop);
    }
}

/// The functions by themselves: native, interpreted and compiled.
fn engine_speeds(figures: &Figures) {
    let engines = engines(Limits::DEFAULT);
    for ((name, chain), input) in
        APPLICATIONS.into_iter().zip(inputs(sized(8 << 20, 16 << 10))).take(3)
    {
        let compile = |index: usize| engines[index].compile(&module(name), kind(name)).unwrap();
        let (modules, mut output) = ([0, 1].map(compile), Vec::with_capacity(input.len()));
        let seconds = medians(9, |_| {
            let [interpreted, compiled] = modules.clone().map(|module| {
                let mut filters = Filters::new(&[(module, chain[0].1)]).unwrap();
                time(|| {
                    for piece in input.chunks(PIECE) {
                        output.clear();
                        filters.run(piece, false, &mut output).unwrap();
                    }
                })
            });
            let mut stage = native(chain[0]);
            let natively = time(|| {
                for piece in input.chunks(PIECE) {
                    output.clear();
                    stage(piece, false, black_box(&mut output));
                }
            });
            [natively, interpreted, compiled]
        });
        for (engine, seconds) in ["native", "interpreted", "compiled"].iter().zip(seconds) {
            figures
                .report(&format!("{name}_{engine}_mb_per_s"), input.len() as f64 / 1e6 / seconds);
        }
        figures.report(&format!("{name}_compiled_vs_native"), seconds[0] / seconds[2]);
    }
}

/// In-process, where no transport hides the cost. The same device is timed before and after its
/// first bindings, against a second one that never has any, so that their layout cancels out.
fn association_overhead(figures: &Figures) {
    let (folder, others) = (scratch(), sized(1000, 10));
    let mut devices = ["plain", "bound"].map(|name| {
        let mut osd =
            Osd::format_image(folder.path().join(name), Some(64 << 20), Options::default())
                .unwrap();
        osd.put(object(0), &noise(1, 4 << 20)[..], None).unwrap();
        osd.trust_vendor(vendor_key())
            .and_then(|()| osd.create_many(object(0).partition, others))
            .unwrap();
        osd
    });
    let ratio = |devices: &mut [Osd; 2]| {
        let [ratio] = medians(2001, |round| {
            let mut seconds = [0.0; 2];
            for index in [round % 2, 1 - round % 2] {
                let mut read = |block: u64| {
                    devices[index].read(object(0), block * 37 % 1024 * 4096, &mut [0; 4096])
                };
                seconds[index] =
                    time(|| (0..256).for_each(|block| assert_eq!(read(block).unwrap(), 4096)));
            }
            [seconds[1] / seconds[0]]
        });
        ratio
    };
    let before = ratio(&mut devices);
    let select = devices[1].load_function(ObjectId::partition(1), &signed(SELECT.0)).unwrap();
    (1..=others.into())
        .for_each(|other| devices[1].bind(object(other), 1, select, SELECT.1.as_bytes()).unwrap());
    figures.report("association_overhead", ratio(&mut devices) / before);
}

pub fn measure(figures: &Figures) {
    assert_eq!(engines(Limits::DEFAULT).len(), 2, "this group needs the feature wasmtime");
    engine_speeds(figures);
    association_overhead(figures);
    [1, 2, 4].into_iter().for_each(|devices| offload(figures, devices));
}
