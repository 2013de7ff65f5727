//! The guest's first process.

mod boot;
mod job;

use std::process::ExitCode;

use rustix::system::{RebootCommand, reboot};

// Where the host puts things in the initramfs.
pub const INIT: &str = "/init";
pub const BUSYBOX: &str = "/bin/busybox";
pub const PROGRAMS: &str = "/usr/bin";
pub const LIBRARIES: &str = "/lib";
/// Kernel modules, named so that they sort in the order of loading.
pub const MODULES: &str = "/modules";
/// The `--copy` files, numbered from 0.
pub const COPIES: &str = "/copies";

/// Set on the kernel's command line, to the number of devices. Being process 1 is not enough: so
/// is a container's.
pub const MARK: &str = "OSD_VM_INIT";

/// Each module that the guest needs, and what shows that it is loaded or built in.
pub const DRIVERS: [(&str, &str); 4] = [
    ("virtio_pci", "/sys/bus/pci/drivers/virtio-pci"),
    ("virtio_console", "/sys/bus/virtio/drivers/virtio_console"),
    ("virtio_scsi", "/sys/bus/virtio/drivers/virtio_scsi"),
    ("sg", "/sys/class/scsi_generic"),
];

pub fn is_init() -> bool {
    std::process::id() == 1 && std::env::var_os(MARK).is_some()
}

pub fn run() -> ExitCode {
    let ending = boot::prepare().and_then(job::serve).unwrap_or_else(|error| {
        // This goes to the console, which the host shows when the guest stops early.
        osd_program::say("init", error);
        let _ = rustix::termios::tcdrain(std::io::stderr());
        RebootCommand::PowerOff
    });
    let _ = reboot(ending);
    ExitCode::FAILURE
}
