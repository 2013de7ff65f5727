//! The firmware on QEMU's `sifive_u`: by itself, behind the daemon, and under a Linux guest.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;

use osd_initiator::{Cause, ObjectId, Osd};
use osd_tests::board::{Board, launcher};
use osd_tests::functions::{signed, vendor_key};
use osd_tests::programs::{Daemon, noise, open, program, refuse, succeed, wait_until};
use tempfile::tempdir;

const PLAIN: ObjectId = ObjectId::new(0x10000, 0x10000);
const TABLE: ObjectId = ObjectId::new(0x10000, 0x10001);

fn contents(osd: &mut Osd, id: ObjectId) -> Vec<u8> {
    let mut bytes = Vec::new();
    osd.object(id).read_to_end(&mut bytes).unwrap();
    bytes
}

fn holds_data_and_function(device: &Path, plain: &[u8]) {
    let mut osd = open(device);
    assert!(contents(&mut osd, PLAIN) == plain);
    assert_eq!(contents(&mut osd, TABLE), b"b,20\nc,30\n");
    assert!(osd.check().all(|step| step.unwrap().damage.is_empty()));
}

#[test]
fn data_and_functions_outlast_restarts_and_move_between_board_and_daemon() {
    let folder = tempdir().unwrap();
    let (here, arguments) = (folder.path(), ["--image", "osd.img"]);
    let (first, second) = (noise(1, 100_000), noise(2, 30_000));
    let board = Board::start(here, &arguments);
    let mut osd = open(&board.device);
    osd.put(PLAIN, &first[..], None).unwrap();
    osd.trust_vendor(vendor_key()).unwrap();
    osd.create(TABLE).unwrap();
    for (number, name, parameters) in [(1, "lz4", ""), (2, "select", "field=2 min=15")] {
        let function = osd.load_function(ObjectId::partition(1), &signed(name)).unwrap();
        osd.bind(TABLE, number, function, parameters.as_bytes()).unwrap();
    }
    osd.write(TABLE, 0, b"a,10\nb,20\nc,30\n").unwrap();
    osd.flush().unwrap();
    drop(osd);
    holds_data_and_function(&board.device, &first);
    refuse(program("osdctl").current_dir(here).args(["-d", "osd.img", "info"]), "in use");

    drop(board);
    let image = File::open(here.join("osd.img")).unwrap();
    wait_until("QEMU has ended", || image.try_lock().is_ok());
    image.unlock().unwrap();
    let board = Board::start(here, &arguments);
    holds_data_and_function(&board.device, &first);
    let log = board.stop();
    assert!(log.contains("INFO mounted: ") && log.contains("the store is shut down"), "{log}");

    let daemon = Daemon::start(here, &["--media", "nor"]);
    holds_data_and_function(&daemon.socket, &first);
    open(&daemon.socket).put(PLAIN, &second[..], None).unwrap();
    assert!(daemon.log().contains("firmware: mounted: "), "{}", daemon.log());
    daemon.stop();

    let board = Board::start(here, &arguments);
    holds_data_and_function(&board.device, &second);
    let info =
        succeed(program("osdctl").current_dir(here).args(["-d", "serial:board.tty", "info"]));
    assert!(info.contains("write amplification"), "{info}");
    board.stop();
}

#[test]
fn clients_of_the_daemon_share_the_board() {
    let folder = tempdir().unwrap();
    let board = Board::start(folder.path(), &["--socket-path", "osd.sock", "--log", "debug"]);
    let [mut one, mut other] = [(); 2].map(|()| open(folder.path().join("osd.sock")));
    assert_eq!(one.length(PLAIN).unwrap_err().cause(), Some(Cause::NoSuchPartition));
    let data = noise(1, one.limits().max_data + 1);
    one.put(PLAIN, &data[..], None).unwrap();
    drop(one);
    assert!(contents(&mut other, PLAIN) == data);
    let log = board.stop();
    assert!(log.contains("DEBUG refused command 0x888e: 0x10000/0x10000: no such"), "{log}");
}

#[test]
fn a_linux_guest_stores_a_file_on_the_board() {
    let folder = tempdir().unwrap();
    let data = noise(1, 150_000);
    fs::write(folder.path().join("file"), &data).unwrap();
    let script = "osdctl put 0x10000/0x10000 file; osdctl get 0x10000/0x10000 | cmp - file; exit 7";
    let mut command = launcher(folder.path());
    let output = command.args(["--guest", "--copy", "file", "--", "sh", "-ec", script]).output();
    let output = output.unwrap();
    assert_eq!(output.status.code(), Some(7), "{}", String::from_utf8_lossy(&output.stderr));
    assert!(contents(&mut open(folder.path().join("board.img")), PLAIN) == data);
}

#[test]
fn what_is_no_firmware_or_no_image_is_refused_and_left_alone() {
    let folder = tempdir().unwrap();
    let (here, foreign) = (folder.path(), noise(1, 32 << 20));
    fs::write(here.join("letter"), "Dear reader").unwrap();
    fs::write(here.join("foreign"), &foreign).unwrap();
    refuse(launcher(here).args(["--firmware", "letter"]), "no RISC-V program");
    refuse(launcher(here).args(["--serial", "letter"]), "cannot create letter");
    assert!(!here.join("board.img").exists());
    refuse(launcher(here).args(["--image", "letter"]), "it has 11 bytes");
    refuse(launcher(here).args(["--image", "foreign"]), "ERROR stopping: ");
    assert!(fs::read(here.join("foreign")).unwrap() == foreign);
    refuse(
        program("osdctl").current_dir(here).args(["-d", "serial:letter", "ls"]),
        "not a serial port",
    );
}
