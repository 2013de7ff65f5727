//! What each release wrote and said must work in all later ones. `tests/releases` has an archive for
//! each, which `OSD_KEEP=FILE.tar.xz cargo test --workspace this_version` makes. They never change.

mod models;

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::process::Command;

use osd_flash::Geometry;
use osd_flash::sim::Simulator;
use osd_initiator::{Cause, MasterKey, ObjectId, Osd};
use osd_protocol::attribute::user;
use osd_protocol::security::{Capability, Key, KeyLevel, KeyPair, Method, Permissions, Scope};
use osd_store::MIN_MEMORY;
use osd_tests::functions::signed;
use osd_tests::programs::{checkout, program, refuse, succeed};
use osd_tests::sample::{self, Exchange, Recorder, describe, table};
use osd_tests::simulation::{Disk, Rig, assert_clean, contents, dump, refusal};
use tempfile::tempdir;

const MEDIA: [(&str, Option<Geometry>); 3] = [
    ("block", None),
    ("nor", Some(Geometry::nor(2 << 20))),
    ("nand", Some(Geometry::nand(80, 32 << 10, 2048))),
];
const SIZE: usize = 2 << 20;
/// In the past, since a device refuses nonces from before those that it has seen.
const WRITTEN: u64 = 1_700_000_000_000;
const SIGNED: u64 = WRITTEN + 3_600_000;
/// Its partition demands signatures, under a key of its own.
const SECRET: ObjectId = ObjectId::new(0x2_0000, 0x1_0000);
const CIPHER: &str = "key=000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f";

fn osdctl(folder: &Path, line: &str) -> Command {
    let mut command = program("osdctl");
    command.current_dir(folder).env("OSD_DEVICE", "copy.img").args(line.split_whitespace());
    command
}

fn fill(osd: &mut Osd) {
    let [lz4, cipher, select] = ["lz4", "xchacha20poly1305", "select"].map(signed);
    sample::fill(osd, &[(&lz4, ""), (&cipher, CIPHER)], (&select, "field=2 min=50")).unwrap();
}

fn secure(osd: &mut Osd) -> MasterKey {
    osd.put(SECRET, &b"secret"[..], None).unwrap();
    let master = osd.set_master_key(None, |_| Ok(())).unwrap();
    osd.rotate_key(KeyLevel::Root).unwrap();
    osd.rotate_key(KeyLevel::Partition(SECRET.partition)).unwrap();
    osd.set_partition_method(SECRET.partition, Some(Method::CmdRsp)).unwrap();
    osd.revoke(Scope::Object(SECRET)).unwrap();
    master
}

fn write_master(folder: &Path, MasterKey { system, id, keys }: &MasterKey) {
    let fields = [&system[..], id, keys.authentication.expose(), keys.generation.expose()];
    let text = format!("osd-master-key\n{}\n", fields.map(hex::encode).join("\n"));
    fs::write(folder.join("master.key"), text).unwrap();
}

fn read_master(folder: &Path) -> MasterKey {
    fn field<const N: usize>(lines: &[&str], index: usize) -> [u8; N] {
        hex::decode(lines[index]).unwrap().try_into().unwrap()
    }
    let text = fs::read_to_string(folder.join("master.key")).unwrap();
    let lines = &Vec::from_iter(text.lines());
    let [authentication, generation] = [3, 4].map(|index| Key::new(field(lines, index)));
    let keys = KeyPair { authentication, generation };
    MasterKey { system: field(lines, 1), id: field(lines, 2), keys }
}

fn open_copy(folder: &Path, image: &str) -> Osd {
    fs::copy(folder.join(image), folder.join("copy.img")).unwrap();
    let mut osd = Osd::open(folder.join("copy.img")).unwrap();
    osd.set_credential(Some(read_master(folder).credential())).unwrap();
    osd
}

/// Writes an image as a kill and as a clean stop leave it, its keys, and a list of what it holds.
fn keep_medium(folder: &Path, geometry: Option<Geometry>) {
    let (rig, image): (_, Box<dyn Fn() -> Vec<u8>>) = match geometry {
        None => {
            let (rig, disk) = Rig::new(SIZE);
            (rig, Box::new(move || disk.contents()))
        }
        Some(geometry) => {
            let chip = Simulator::blank(geometry, 1);
            Rig::format_flash(&chip);
            chip.fail_after(40);
            (Rig::mount_flash(&chip, MIN_MEMORY).unwrap(), Box::new(move || dump(&chip)))
        }
    };
    rig.set_clock(WRITTEN);
    let osd = &mut rig.osd();
    fill(osd);
    let master = secure(osd);
    rig.shut_down();
    sample::change(osd).unwrap();

    fs::create_dir(folder).unwrap();
    write_master(folder, &master);
    fs::write(folder.join("killed.img"), image()).unwrap();
    rig.shut_down();
    fs::write(folder.join("stopped.img"), image()).unwrap();
    fs::write(folder.join("contents"), describe(&mut open_copy(folder, "killed.img"))).unwrap();
    succeed(&mut osdctl(folder, &format!("grant {SECRET} reader.cred --keys master.key")));
    fs::remove_file(folder.join("copy.img")).unwrap();
}

fn check_image(folder: &Path, image: &str) {
    let (mut osd, place) = (open_copy(folder, image), folder.join(image));
    let (kept, found) = (fs::read_to_string(folder.join("contents")).unwrap(), describe(&mut osd));
    let [kept, found] = [&kept, &found].map(|text| BTreeSet::from_iter(text.lines()));
    // A later release may know more attributes.
    let new = found.difference(&kept).filter(|line| !line.contains(" attribute "));
    assert_eq!(Vec::from_iter(kept.difference(&found).chain(new)), [&""; 0], "{place:?}");

    assert_eq!(contents(&mut osd, sample::SMALL).unwrap(), b"hello, wide world");
    assert!(contents(&mut osd, sample::ENCODED).unwrap() == table(3500));
    osd.append(sample::ENCODED, b"more").unwrap();
    osd.remove(sample::LARGE).unwrap();
    assert_clean(&mut osd);
    osd.close().unwrap();

    let run = |line: &str| succeed(&mut osdctl(folder, line));
    assert_eq!(run(&format!("get {}", sample::FILTERED)), "8,64\n9,81\n");
    assert!(run(&format!("get {}", sample::ENCODED)).ends_with("3499,12243001\nmore"));
    refuse(&mut osdctl(folder, &format!("get {SECRET}")), "needs a credential");
    let with_credential = format!("get {SECRET} --credential reader.cred");
    assert_eq!(run(&with_credential), "secret");
    run(&format!("revoke {SECRET} --keys master.key"));
    refuse(&mut osdctl(folder, &with_credential), "revoked");
}

fn open_device() -> Rig {
    let rig = Rig::new(SIZE).0;
    rig.set_clock(WRITTEN);
    rig
}

fn secured_device(folder: &Path) -> Rig {
    let disk = Disk::new(fs::read(folder.join("block/stopped.img")).unwrap());
    let rig = Rig::mount(disk, MIN_MEMORY).unwrap();
    rig.set_clock(SIGNED);
    rig
}

/// CAPKEY is left out: it signs a token that the device makes up for each connection.
fn signed_commands(recorder: &Recorder, master: &MasterKey) -> osd_initiator::Result<()> {
    let osd = &mut recorder.osd();
    for method in [Method::CmdRsp, Method::AllData] {
        osd.set_credential(Some(master.credential()))?;
        let permissions = Permissions::READ | Permissions::WRITE;
        let writer =
            osd.grant(master, Capability::new(Scope::Object(SECRET), permissions, method))?;
        osd.set_credential(Some(writer))?;
        osd.write(SECRET, 0, b"S")?;
        osd.read(SECRET, 0, &mut [0; 10])?;
        assert_eq!(refusal(osd.get_attribute(SECRET, user::USERNAME)), Cause::PermissionDenied);
    }
    osd.set_credential(Some(master.credential()))?;
    osd.revoke(Scope::Object(SECRET))?;
    osd.rotate_key(KeyLevel::Root)?;
    osd.set_master_key(Some(master), |_| Ok(()))?;
    osd.flush()
}

fn keep(folder: &Path) {
    MEDIA.iter().for_each(|(name, geometry)| keep_medium(&folder.join(name), *geometry));
    models::keep(&folder.join("models.img")).unwrap();
    let save = |name, recorder: &Recorder| {
        let lines = recorder.take().into_iter().map(|exchange| format!("{exchange}\n"));
        fs::write(folder.join(name), String::from_iter(lines)).unwrap();
    };
    let recorder = Recorder::new(&open_device());
    fill(&mut recorder.osd());
    sample::change(&mut recorder.osd()).unwrap();
    sample::tour(&recorder).unwrap();
    save("commands", &recorder);

    let recorder = Recorder::new(&secured_device(folder));
    signed_commands(&recorder, &read_master(&folder.join("block"))).unwrap();
    save("signed-commands", &recorder);
}

/// Returns the service actions that were sent.
fn replay(file: &Path, rig: &Rig) -> BTreeSet<u16> {
    let mut actions = BTreeSet::new();
    for (number, line) in (1..).zip(fs::read_to_string(file).unwrap().lines()) {
        let exchange: Exchange = line.parse().unwrap();
        exchange.replay(rig).unwrap_or_else(|change| panic!("{file:?}, line {number}: {change}"));
        actions.extend(exchange.data_out.get(8..10).map(|it| u16::from_be_bytes([it[0], it[1]])));
    }
    actions
}

fn check(folder: &Path) -> BTreeSet<u16> {
    for (name, _) in MEDIA {
        ["killed.img", "stopped.img"].iter().for_each(|it| check_image(&folder.join(name), it));
    }
    models::check(&folder.join("models.img")).unwrap();
    let open = replay(&folder.join("commands"), &open_device());
    &open | &replay(&folder.join("signed-commands"), &secured_device(folder))
}

fn tar(folder: &Path, flags: &str, archive: &Path) -> Command {
    let mut tar = Command::new("tar");
    tar.current_dir(folder).args(["--owner=0", "--group=0", "--numeric-owner", flags]).arg(archive);
    tar
}

#[test]
fn every_release_still_works() {
    let releases = fs::read_dir(checkout().join("tests/releases")).unwrap();
    let releases = Vec::from_iter(releases.map(|entry| entry.unwrap().path()));
    assert!(!releases.is_empty());
    for archive in releases {
        let folder = tempdir().unwrap();
        succeed(&mut tar(folder.path(), "-xJf", &archive));
        check(folder.path());
    }
}

#[test]
fn this_version_can_be_kept_with_every_command() {
    let (folder, elsewhere) = (tempdir().unwrap(), tempdir().unwrap());
    let (name, archive) = (std::env::var_os("OSD_KEEP"), elsewhere.path().join("archive"));
    keep(folder.path());
    // Checking changes the images.
    if name.is_some() {
        succeed(tar(folder.path(), "-cJf", &archive).arg("."));
    }
    let all = osd_protocol::cdb::Action::ALL.iter().map(|action| *action as u16);
    assert_eq!(check(folder.path()), all.collect());
    if let Some(name) = name {
        let mut kept = File::create_new(checkout().join("tests/releases").join(name)).unwrap();
        io::copy(&mut File::open(archive).unwrap(), &mut kept).unwrap();
    }
}
