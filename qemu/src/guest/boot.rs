//! From a bare initramfs to a guest that sees its devices.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::mount::{MountFlags, mount, mount_remount};

use super::{BUSYBOX, DRIVERS, MARK, MODULES};

/// Returns the link to the host.
pub fn prepare() -> Result<File> {
    for (kind, folder) in [("proc", "/proc"), ("sysfs", "/sys"), ("devtmpfs", "/dev")] {
        fs::create_dir_all(folder)?;
        mount(kind, folder, kind, MountFlags::empty(), None)
            .with_context(|| format!("cannot mount {kind}"))?;
    }
    // A tmpfs root may take only half the memory by default. A ramfs root has no such limit.
    let _ = mount_remount("/", MountFlags::empty(), "size=90%");
    fs::create_dir_all("/tmp")?;
    let installed = Command::new(BUSYBOX).args(["--install", "-s", "/bin"]).status()?;
    ensure!(installed.success(), "busybox cannot install its commands");

    load_modules()?;
    for (module, evidence) in DRIVERS {
        let present = Path::new(evidence).exists();
        ensure!(present, "the kernel has no {module} driver, built in or among its modules");
    }
    for device in 0..std::env::var(MARK)?.parse::<u32>()? {
        wait_for(|| fs::metadata(format!("/dev/sg{device}")).ok());
    }
    Ok(wait_for(|| {
        let port = sorted("/sys/class/virtio-ports").pop()?;
        let device = Path::new("/dev").join(port.file_name()?);
        File::options().read(true).write(true).open(device).ok()
    }))
}

fn load_modules() -> Result<()> {
    for module in sorted(MODULES) {
        rustix::system::init_module(&fs::read(&module)?, c"")
            .with_context(|| format!("cannot load {}", module.display()))?;
    }
    Ok(())
}

/// The entries of a folder; none if it is missing.
fn sorted(folder: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut paths: Vec<_> = entries.map(|entry| entry.path()).collect();
    paths.sort();
    paths
}

/// Devices appear some time after their drivers. The host sets the limit on this wait.
fn wait_for<T>(probe: impl Fn() -> Option<T>) -> T {
    loop {
        match probe() {
            Some(found) => return found,
            None => thread::sleep(Duration::from_millis(10)),
        }
    }
}
