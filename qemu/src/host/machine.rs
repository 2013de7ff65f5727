//! QEMU and its command line.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::Result;
use osd_vm::Child;
use rustix::process::Signal;

use crate::arguments::Accelerator;
use crate::guest;

const LOG_SHOWN: u64 = 4000;

pub struct Plan<'a> {
    pub qemu: &'a Path,
    pub kernel: &'a Path,
    pub initramfs: &'a File,
    pub daemons: Vec<&'a UnixStream>,
    pub memory: u64,
    pub cpus: u8,
    pub queues: Option<u8>,
    pub qmp: Option<&'a UnixListener>,
    pub accelerator: Option<Accelerator>,
    pub may_reboot: bool,
    /// Whether the second serial port is our terminal.
    pub terminal: bool,
}

pub struct Machine {
    qemu: Child,
    /// What QEMU and the guest's console have said.
    log: File,
}

/// The flags that attach the devices. Each endpoint tells QEMU's socket backend where a daemon is.
pub fn device_flags(endpoints: impl IntoIterator<Item = String>, memory: u64) -> Vec<String> {
    let size = format!("{}M", memory.div_ceil(1 << 20));
    let backend = format!("memory-backend-memfd,id=mem,size={size},share=on");
    let shared = ["-m", &size, "-object", &backend, "-machine", "memory-backend=mem"];
    let devices = endpoints.into_iter().enumerate().flat_map(|(index, endpoint)| {
        let id = if index == 0 { "osd".into() } else { format!("osd{index}") };
        [
            "-chardev".into(),
            format!("socket,id={id},{endpoint}"),
            "-device".into(),
            format!("vhost-user-scsi-pci,chardev={id},disable-legacy=on"),
        ]
    });
    shared.map(str::to_owned).into_iter().chain(devices).collect()
}

impl Machine {
    /// Also returns the link to the guest, which closes when QEMU ends.
    pub fn start(plan: &Plan) -> Result<(Self, UnixStream)> {
        let (link, guest_end) = UnixStream::pair()?;
        let log = tempfile::tempfile()?;
        // QEMU opens the log a second time, so both of its handles must append.
        rustix::fs::fcntl_setfl(&log, rustix::fs::OFlags::APPEND)?;

        let mut command = Command::new(plan.qemu);
        command.args(["-nodefaults", "-no-user-config", "-display", "none", "-machine", "q35"]);
        let accelerator = plan.accelerator.unwrap_or_else(best_accelerator);
        command.args(match accelerator {
            Accelerator::Kvm => ["-accel", "kvm", "-cpu", "host"],
            Accelerator::Tcg => ["-accel", "tcg", "-cpu", "max"],
        });
        command.args(["-smp", &plan.cpus.to_string()]);
        let endpoints = plan.daemons.iter().map(|daemon| format!("fd={}", daemon.as_raw_fd()));
        command.args(device_flags(endpoints, plan.memory));
        if let Some(queues) = plan.queues {
            command.args(["-global", &format!("vhost-user-scsi.num_queues={queues}")]);
        }
        if let Some(listener) = plan.qmp {
            let socket = format!("socket,id=qmp,fd={},server=on,wait=off", listener.as_raw_fd());
            command.args(["-chardev", &socket, "-mon", "qmp,mode=control"]);
        }
        command.args(["-chardev", &format!("socket,id=link,fd={}", guest_end.as_raw_fd())]);
        command.args([
            "-device",
            "virtio-serial-pci,max_ports=2",
            "-device",
            "virtserialport,chardev=link",
        ]);
        command.args(["-chardev", "file,id=console,path=/proc/self/fd/2,append=on"]);
        command.args(["-serial", "chardev:console"]);
        command.arg("-kernel").arg(plan.kernel);
        command.args(["-initrd", &format!("/proc/self/fd/{}", plan.initramfs.as_raw_fd())]);
        // The kernel passes the settings that it does not know to process 1, as its environment.
        let devices = plan.daemons.len();
        let environment = format!("{}={devices} LD_LIBRARY_PATH={}", guest::MARK, guest::LIBRARIES);
        // QEMU keys translated code by address, so at fixed ones programs start five times as fast.
        let addresses = if matches!(accelerator, Accelerator::Tcg) { " norandmaps" } else { "" };
        command
            .args(["-append", &format!("console=ttyS0 quiet panic=-1{addresses} {environment}")]);
        if !plan.may_reboot {
            command.arg("-no-reboot");
        }
        command.stderr(log.try_clone()?);
        let ending = if plan.terminal {
            command.args([
                "-chardev",
                "stdio,id=terminal,signal=off",
                "-serial",
                "chardev:terminal",
            ]);
            // QEMU must get the chance to restore the terminal's settings.
            Signal::TERM
        } else {
            command.stdin(Stdio::null()).stdout(Stdio::null()).process_group(0);
            Signal::KILL
        };
        let mut shared = vec![guest_end.as_fd(), plan.initramfs.as_fd()];
        shared.extend(plan.daemons.iter().map(|daemon| daemon.as_fd()));
        shared.extend(plan.qmp.map(AsFd::as_fd));
        let qemu = Child::spawn(command, ending, &shared)?;
        Ok((Self { qemu, log }, link))
    }

    /// Ends QEMU, and returns the end of the log.
    pub fn end(mut self) -> io::Result<String> {
        self.qemu.end()?;
        let start = self.log.metadata()?.len().saturating_sub(LOG_SHOWN);
        self.log.seek(SeekFrom::Start(start))?;
        let mut tail = Vec::new();
        self.log.read_to_end(&mut tail)?;
        let text = String::from_utf8_lossy(&tail);
        Ok(text.replace(|c: char| c.is_control() && c != '\n', ""))
    }
}

/// Some sandboxes have a `/dev/kvm` that hangs the guest. Their processors show neither flag.
fn best_accelerator() -> Accelerator {
    let processor = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let capable = processor.split_whitespace().any(|flag| flag == "vmx" || flag == "svm");
    if capable && File::options().read(true).write(true).open("/dev/kvm").is_ok() {
        Accelerator::Kvm
    } else {
        Accelerator::Tcg
    }
}
