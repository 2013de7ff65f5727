//! The command line.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Parser, ValueEnum};
use osd_protocol::text::parse_size;

/// Boots a small Linux guest with an object storage device attached.
#[derive(Parser)]
#[command(version)]
pub struct Arguments {
    /// The device's image, created if missing [default: a scratch image]
    #[arg(long, value_name = "FILE")]
    pub image: Option<PathBuf>,

    /// The size of a new image [default: 1G, nor: 32M, nand: 128M]
    #[arg(long, value_parser = parse_size)]
    pub size: Option<u64>,

    /// The kind of medium [default: the image's own, or block]
    #[arg(long, value_name = "KIND", value_parser = ["block", "nor", "nand"])]
    pub media: Option<String>,

    /// Where the daemon listens for `osdctl fault`, on the host
    #[arg(long, value_name = "SOCKET")]
    pub fault_socket: Option<PathBuf>,

    /// Record the OSD commands for Wireshark
    #[arg(long, value_name = "FILE.pcap")]
    pub trace: Option<PathBuf>,

    /// Attach to a daemon that is already running, instead of starting one; repeat it for more
    #[arg(long, conflicts_with_all = ["image", "size", "media", "fault_socket", "trace"])]
    pub socket: Vec<PathBuf>,

    /// Put a file into the guest's working directory; repeat it for more
    #[arg(long, value_name = "FILE")]
    pub copy: Vec<PathBuf>,

    /// The guest's kernel [default: Debian's cloud kernel, else the running one]
    #[arg(long, value_name = "FILE")]
    pub kernel: Option<PathBuf>,

    /// That kernel's modules [default: lib/modules/RELEASE near it, or under /]
    #[arg(long, value_name = "FOLDER", requires = "kernel")]
    pub modules: Option<PathBuf>,

    /// The guest's memory [default: 512M, plus three times the files copied]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub memory: Option<u64>,

    /// The guest's processors; each gets a request queue
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=62))]
    pub cpus: u8,

    /// The device's request queues [default: one for each processor]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=62))]
    pub queues: Option<u8>,

    /// Where QEMU listens for QMP commands, such as stop, cont and system_reset
    #[arg(long, value_name = "SOCKET")]
    pub qmp: Option<PathBuf>,

    /// How to run the guest [default: kvm where the processor supports it, else tcg]
    #[arg(long, value_enum)]
    pub accel: Option<Accelerator>,

    /// Let COMMAND reboot the guest N times; it runs again with $OSD_BOOT counting from 1
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub reboots: u32,

    /// Boot nothing: print the QEMU flags that attach --socket to a VM of your own
    #[arg(long, requires = "socket", conflicts_with_all = ["command", "copy", "kernel"])]
    pub print_qemu_flags: bool,

    /// What to run in the guest [default: a shell]
    #[arg(last = true)]
    pub command: Vec<OsString>,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Accelerator {
    /// Hardware virtualisation
    Kvm,
    /// Emulation, which works everywhere
    Tcg,
}
