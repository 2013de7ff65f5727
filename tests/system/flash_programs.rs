//! Flash images and their faults, through the programs.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use osd_flash::sim::Simulator;
use osd_flash::{Flash, Geometry, Nor, SpiNor};
use osd_initiator::{Cause, Osd};
use osd_store::{MIN_MEMORY, Store};
use osd_tests::programs::{Daemon, Running, noise, program, refuse, succeed};
use osd_tests::simulation::{Rig, assert_clean, contents, object, refusal};
use serde_json::Value;
use tempfile::tempdir;

/// `osdctl` in `folder`, with the words of `line`.
fn osdctl(folder: impl AsRef<Path>, line: &str) -> Command {
    let mut command = program("osdctl");
    command.current_dir(folder).args(line.split(' '));
    command
}

fn info(folder: impl AsRef<Path>, device: &str) -> Value {
    serde_json::from_str(&succeed(&mut osdctl(folder, &format!("-d {device} --json info"))))
        .unwrap()
}

fn offset_of(image: &Path, bytes: &[u8]) -> usize {
    fs::read(image).unwrap().windows(bytes.len()).position(|found| found == bytes).unwrap()
}

#[test]
fn an_image_records_its_medium() {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("data"), noise(1, 300_000)).unwrap();
    let cases = [
        ("--size 4M --media nor", "nor", 4 << 20, 0),
        (
            "--size 8M --media nand --page-size 4K --spare-size 224 --bad-blocks 0,5",
            "nand",
            2048 * 4320,
            2,
        ),
    ];
    for (options, media, length, bad_blocks) in cases {
        succeed(&mut osdctl(&folder, &format!("-d osd.img format {options}")));
        succeed(&mut osdctl(&folder, "-d osd.img put 0x10000/0x10000 data"));
        let image = fs::read(folder.path().join("osd.img")).unwrap();
        assert_eq!(image.len(), length);

        let daemon = Daemon::start(folder.path(), &[]);
        let told = info(&folder, "osd.sock");
        assert_eq!((&told["media"], &told["bad_blocks"]), (&media.into(), &bad_blocks.into()));
        assert!((0.8..1.5).contains(&told["write_amplification"].as_f64().unwrap()), "{told}");
        assert_eq!(
            contents(&mut Osd::open(&daemon.socket).unwrap(), object(0)).unwrap(),
            noise(1, 300_000)
        );
        daemon.stop();
        assert!(fs::read(folder.path().join("osd.img")).unwrap() == image, "reading changed it");

        succeed(&mut osdctl(&folder, "-d osd.img format"));
        assert_eq!(info(&folder, "osd.img")["media"], media);
    }
    succeed(&mut osdctl(&folder, "-d osd.img format --media block"));
    assert_eq!(info(&folder, "osd.img")["media"], "block");
}

#[test]
fn wrong_media_options_are_refused_and_change_nothing() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("osd.img");
    succeed(&mut osdctl(&folder, "-d osd.img format --size 2M --media nor"));
    let image = fs::read(&path).unwrap();
    for (options, reason) in [
        ("--size 3M", "power of two"),
        ("--erase-size 4K", "8 to 256 KiB"),
        ("--erase-size 0", "powers of two"),
        ("--page-size 2K", "only NAND"),
        ("--media block --erase-size 64K", "only flash"),
        ("--media nand", "at least 24"),
        ("--media nand --size 1M --erase-size 16K", "too small"),
        ("--media nand --size 8M --page-size 512", "1, 2 or 4 KiB"),
        ("--media nand --size 8M --bad-blocks 64", "beyond the chip"),
        ("--media nand --size 8M --bad-blocks 1,2,3,4,5", "more than 4 bad blocks"),
        ("--media nand --size 1T", "at most"),
    ] {
        refuse(&mut osdctl(&folder, &format!("-d osd.img format {options}")), reason);
    }
    for (option, reason) in
        [("--media=nand", "holds NOR flash, not NAND"), ("--erase-size=64K", "is 16384 bytes")]
    {
        let mut daemon = program("vhost-device-osd");
        refuse(
            daemon.current_dir(&folder).args(["--socket-path=s", "--image=osd.img", option]),
            reason,
        );
    }
    assert!(fs::read(&path).unwrap() == image);
    fs::write(&path, &image[..1 << 20]).unwrap();
    refuse(&mut osdctl(&folder, "-d osd.img info"), "truncated");
}

#[test]
fn a_nor_image_is_what_firmware_finds_on_a_chip() {
    let folder = tempdir().unwrap();
    let daemon = Daemon::start(folder.path(), &["--media", "nor"]);
    Osd::open(&daemon.socket).unwrap().put(object(0), &b"hello"[..], None).unwrap();
    let dump = fs::read(&daemon.image).unwrap();
    assert_eq!(dump.len(), 32 << 20);

    let chip = Simulator::new(Geometry::nor(32 << 20), dump, 1);
    let (mut tables, mut memory) = (vec![0; chip.geometry().memory()], vec![0; MIN_MEMORY]);
    let flash = Flash::mount(Nor::new(SpiNor::new(chip.spi()).unwrap()), &mut tables).unwrap();
    Store::mount(flash, &mut memory).unwrap();
    let mut osd = Rig::mount_flash(&chip, MIN_MEMORY).unwrap().osd();
    assert_eq!(contents(&mut osd, object(0)).unwrap(), b"hello");
}

#[test]
fn the_host_breaks_the_chip_of_a_running_daemon() {
    for media in ["nor", "nand"] {
        let folder = tempdir().unwrap();
        let daemon = Daemon::start(
            folder.path(),
            &["--media", media, "--size", "8M", "--fault-socket", "faults"],
        );
        let fault = |line: &str| osdctl(&folder, &format!("fault faults {line}"));
        let (mut osd, data) =
            (Osd::open(&daemon.socket).unwrap(), [1, 2].map(|seed| noise(seed, 50_000)));
        osd.put(object(0), &data[0][..], None).unwrap();
        osd.put(object(1), &data[1][..], None).unwrap();

        succeed(&mut fault("cut-power --after 9"));
        assert_eq!(refusal(osd.write(object(0), 0, &data[1])), Cause::MediumFailed);
        succeed(&mut fault("cut-power"));
        succeed(&mut fault("fail-block"));
        osd.put(object(2), &data[0][..], None).unwrap();
        assert_eq!(osd.wear().unwrap().unwrap().bad_blocks, 1);

        let offset = offset_of(&daemon.image, &data[1][5000..5016]);
        succeed(&mut fault(&format!("flip-bit {offset} 3")));
        assert_eq!(contents(&mut osd, object(1)).unwrap(), data[1]);
        assert_eq!(osd.wear().unwrap().unwrap().repaired_bits, 1);
        succeed(&mut fault(&format!("flip-bit {offset} 4")));
        assert_eq!(refusal(contents(&mut osd, object(1))), Cause::DamagedData);
        osd.remove(object(1)).unwrap();

        refuse(&mut fault("fail-block 999"), "numbered from 0 to");
        refuse(&mut fault("flip-bit 0 8"), "numbered from 0 to 7");
        refuse(&mut osdctl(&folder, "fault osd.sock cut-power"), "not a daemon's --fault-socket");

        succeed(&mut fault("wear-out 0"));
        let failure =
            std::iter::repeat_with(|| osd.write(object(2), 0, &data[0])).find_map(Result::err);
        assert_eq!(failure.unwrap().cause(), Some(Cause::ReadOnly));
        assert_eq!(contents(&mut osd, object(0)).unwrap(), data[0]);
        assert_clean(&mut osd);
        daemon.stop();
        assert!(!folder.path().join("faults").exists());
        succeed(&mut osdctl(&folder, "-d osd.img check"));
    }
}

#[test]
fn a_block_image_takes_no_faults() {
    let folder = tempdir().unwrap();
    let _daemon = Daemon::start(folder.path(), &["--fault-socket", "faults"]);
    refuse(&mut osdctl(&folder, "fault faults cut-power"), "faults are for flash");
}

#[test]
fn a_damaged_log_is_refused_until_it_is_salvaged() {
    let folder = tempdir().unwrap();
    let daemon = Daemon::start(folder.path(), &["--media", "nor", "--size", "2M"]);
    let mut osd = Osd::open(&daemon.socket).unwrap();
    osd.put(object(0), &noise(1, 2000)[..], None).unwrap();
    osd.put(object(1), &noise(2, 2000)[..], None).unwrap();
    let path = daemon.image.clone();
    daemon.stop();
    // The first frame of the chip is the table of blocks, which a mount needs.
    let mut image = fs::read(&path).unwrap();
    image[200] ^= 0xff;
    fs::write(&path, image).unwrap();

    refuse(&mut osdctl(&folder, "-d osd.img ls"), "--salvage");
    succeed(&mut osdctl(&folder, "-d osd.img check --salvage"));
    assert_eq!(contents(&mut Osd::open(&path).unwrap(), object(1)).unwrap(), noise(2, 2000));
}

#[test]
fn a_guest_copes_with_what_the_host_does_to_its_chip() {
    let folder = tempdir().unwrap();
    let data = noise(1, 200_000);
    fs::write(folder.path().join("data"), &data).unwrap();
    let script = r#"
        ask() { echo "$1"; read -r _; }
        holds() { osdctl get $1 | cmp - data; }
        osdctl put 0x10000/0x10000 data
        ask flip-bit
        holds 0x10000/0x10000
        ask 'cut-power --after 20'
        head -c 150000 /dev/urandom | osdctl put 0x10000/0x10000 - 2>error && exit 1
        grep 'error on the medium' error >&2
        holds 0x10000/0x10000
        ask fail-block
        osdctl put 0x10000/0x10001 data
        holds 0x10000/0x10001
        osdctl info | grep -E '^bad blocks +1$' >&2
        osdctl check >&2"#;
    let mut command = program("osd-vm");
    command.current_dir(&folder).stdin(Stdio::piped()).stdout(Stdio::piped());
    command.args(
        "--image osd.img --media nand --size 8M --fault-socket faults --copy data".split(' '),
    );
    let mut guest = Running::start(command.args(["--", "sh", "-exc", script]));

    let (mut input, mut asked) = (guest.0.stdin.take().unwrap(), 0);
    for line in BufReader::new(guest.0.stdout.take().unwrap()).lines() {
        let mut fault = osdctl(&folder, &format!("fault faults {}", line.unwrap()));
        if asked == 0 {
            fault.arg(offset_of(&folder.path().join("osd.img"), &data[5000..5016]).to_string());
        }
        succeed(&mut fault);
        writeln!(input).unwrap();
        asked += 1;
    }
    assert!(guest.wait().success() && asked == 3);
}
