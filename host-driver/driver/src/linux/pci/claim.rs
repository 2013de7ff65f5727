//! Taking a device from the kernel, and seeing to it that the kernel gets it back.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use osd_wait::lock_within;
use rustix::mount::{MountFlags, mount};

use super::at;

const DEVICES: &str = "/sys/bus/pci/devices";
const HUGETLBFS: u64 = 0x9584_58f6;
const VIRTIO_SCSI: [[&str; 2]; 2] = [["0x1af4", "0x1048"], ["0x1af4", "0x1004"]];
const OSD_TYPE: &str = "17";

/// Runs beside us, since a killed process can do nothing. When its input ends, it has the kernel
/// take the device, which resets it. Only then does it let the device's memory go.
const GUARDIAN: &str = r#"
    trap '' HUP INT QUIT TERM
    read -r _
    echo "${1##*/}" >/sys/bus/pci/drivers_probe
    test -e "$1/driver" && umount -l "$2" && rmdir "$2"
"#;

pub struct Claim {
    /// The device's folder in sysfs.
    pub device: PathBuf,
    /// Where a file system holds the device's memory.
    memory: PathBuf,
    /// It also holds the lock on the device.
    guardian: Child,
}

impl Claim {
    pub fn new(address: &str, timeout: Duration) -> io::Result<Self> {
        let address = full_address(address)?;
        let (device, memory) = (Path::new(DEVICES).join(&address), format!("/run/osd-{address}"));
        check_identity(&device)?;
        let lock = lock(&device, timeout)?;
        if fs::read_link("/proc/self/ns/mnt")? != fs::read_link("/proc/1/ns/mnt")? {
            return Err(refusal(
                "in a private mount namespace, its memory would not outlast a kill",
            ));
        }
        let driver = fs::read_link(device.join("driver")).ok();
        if driver.as_ref().is_some_and(|driver| !driver.ends_with("virtio-pci")) {
            return Err(refusal("a driver other than virtio-pci has it"));
        }
        if has_other_units(&device, 0) {
            return Err(refusal("it serves disks or other devices that are no OSD"));
        }

        let mut guardian = Command::new("/bin/sh");
        guardian.args(["-c", GUARDIAN, "osd-guardian"]).arg(&device).arg(&memory);
        guardian.env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").process_group(0);
        guardian.stdin(Stdio::piped()).stdout(lock).stderr(Stdio::null());
        let claim = Self { device, memory: memory.into(), guardian: guardian.spawn()? };
        if driver.is_some() {
            at(&claim.device.join("driver/unbind"), |path| fs::write(path, &address))?;
        }
        Ok(claim)
    }

    /// An empty file of huge pages. Any earlier one goes, so the device must have been reset.
    pub fn new_memory_file(&self) -> io::Result<File> {
        at(&self.memory, |folder| {
            fs::create_dir_all(folder)?;
            if rustix::fs::statfs(folder)?.f_type as u64 != HUGETLBFS {
                mount("osd", folder, "hugetlbfs", MountFlags::NODEV, c"pagesize=2M,mode=0700")?;
            }
            let mut options = File::options();
            options.read(true).write(true).create(true).truncate(true).mode(0o600);
            options.open(folder.join("memory"))
        })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        // This closes its input first.
        let _ = self.guardian.wait();
    }
}

fn refusal(reason: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, reason)
}

/// Takes `00:02.0` as lspci prints it, too, and nothing for the only virtio-scsi device.
fn full_address(address: &str) -> io::Result<String> {
    let address = address.to_ascii_lowercase();
    let form = address.replace(|c: char| c.is_ascii_hexdigit(), "0");
    match form.as_str() {
        "00:00.0" => Ok(format!("0000:{address}")),
        "0000:00:00.0" => Ok(address),
        "" if let [only] = &virtio_scsi_devices()[..] => Ok(only.clone()),
        _ => Err(refusal(&format!("an address looks like 0000:00:02.0; {}", candidates()))),
    }
}

fn is_virtio_scsi(device: &Path) -> bool {
    let read = |name| fs::read_to_string(device.join(name)).unwrap_or_default();
    VIRTIO_SCSI.contains(&[read("vendor").trim(), read("device").trim()])
}

fn virtio_scsi_devices() -> Vec<String> {
    let devices = fs::read_dir(DEVICES).into_iter().flatten().flatten();
    let found = devices.filter(|entry| is_virtio_scsi(&entry.path()));
    let mut names: Vec<_> = found.map(|entry| entry.file_name().display().to_string()).collect();
    names.sort();
    names
}

fn candidates() -> String {
    let names = virtio_scsi_devices();
    match names.is_empty() {
        true => "this machine has no virtio-scsi device".into(),
        false => format!("virtio-scsi is at {}", names.join(", ")),
    }
}

fn check_identity(device: &Path) -> io::Result<()> {
    match is_virtio_scsi(device) {
        true => Ok(()),
        false => Err(refusal(&format!("no virtio-scsi device is there; {}", candidates()))),
    }
}

/// Taking a controller away from under a mounted disk would be fatal.
fn has_other_units(folder: &Path, depth: usize) -> bool {
    let Some(prefix) = ["virtio", "host", "target", ""].get(depth) else {
        return fs::read_to_string(folder.join("type")).is_ok_and(|kind| kind.trim() != OSD_TYPE);
    };
    let mut entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.any(|entry| {
        entry.file_name().as_encoded_bytes().starts_with(prefix.as_bytes())
            && has_other_units(&entry.path(), depth + 1)
    })
}

fn lock(device: &Path, timeout: Duration) -> io::Result<File> {
    // Only root is to get any further, but the guardian must have no way to write there.
    let file = at(&device.join("config"), |path| {
        File::options().write(true).open(path).and_then(|_| File::open(path))
    })?;
    if !lock_within(&file, timeout)? {
        return Err(io::Error::new(ErrorKind::ResourceBusy, "another program is driving it"));
    }
    Ok(file)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_addresses_become_paths() {
        assert_eq!(full_address("00:1F.2").unwrap(), "0000:00:1f.2");
        assert_eq!(full_address("0001:00:02.0").unwrap(), "0001:00:02.0");
        for wrong in ["x", "../../..", "00:02", "0000:00:02.0/driver"] {
            assert!(full_address(wrong).is_err());
        }
    }

    #[test]
    fn a_controller_with_a_disk_is_told_from_ours() {
        let device = tempfile::tempdir().unwrap();
        for (unit, kind, expected) in [("0:0:0:0", "17\n", false), ("0:0:0:1", "0\n", true)] {
            let folder = device.path().join("virtio0/host0/target0:0:0").join(unit);
            fs::create_dir_all(&folder).unwrap();
            fs::write(folder.join("type"), kind).unwrap();
            assert_eq!(has_other_units(device.path(), 0), expected);
        }
    }
}
