//! QEMU, and the decoder of the log that it puts out.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, anyhow, ensure};
use osd_protocol::handover::{self, Handover};
use osd_serial::SerialLine;
use osd_vm::{Child, find_near};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::process::Signal;
use zerocopy::IntoBytes;

use crate::flash::Chip;
use crate::port::Port;
use crate::{Arguments, PAUSE};

const BOOT_TIME: Duration = Duration::from_secs(180);
const GREETING_TIME: Duration = Duration::from_millis(500);
/// The firmware finishes its command first.
const SHUTDOWN_TIME: Duration = Duration::from_secs(60);
const RISC_V: [u8; 2] = [0xf3, 0];

/// QEMU would run any file as raw instructions.
pub fn open_firmware(path: &Path) -> Result<File> {
    let mut file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
    ensure!(file.metadata()?.is_file(), "{} is not a regular file", path.display());
    let mut header = [0; 20];
    let is_program = file.read_exact(&mut header).is_ok() && header.starts_with(b"\x7fELF");
    ensure!(is_program && header.ends_with(&RISC_V), "{} is no RISC-V program", path.display());
    Ok(file)
}

/// In memory and not on QEMU's command line, where others could read the seed.
fn write_handover(chip: &Chip) -> Result<File> {
    let mut handover = Handover {
        magic: handover::MAGIC,
        seed: [0; 32],
        time: (SystemTime::now().duration_since(UNIX_EPOCH)?.as_millis() as u64).into(),
        format: chip.is_blank.into(),
    };
    getrandom::fill(&mut handover.seed).map_err(|error| anyhow!("there is no seed: {error}"))?;
    let mut file = File::from(memfd_create("handover", MemfdFlags::CLOEXEC)?);
    file.write_all(handover.as_bytes())?;
    Ok(file)
}

/// Dropping it cuts the power.
pub struct Machine {
    qemu: Child,
    decoder: Child,
    /// The input of the second UART.
    power_button: PipeWriter,
}

impl Machine {
    /// Returns when the firmware answers.
    pub fn start(arguments: &Arguments, firmware: &File, chip: &Chip, port: &Port) -> Result<Self> {
        let ((console, power_button), (stream, log)) = (io::pipe()?, io::pipe()?);
        let mut command = Command::new(find_near(&arguments.firmware, "osd-board-log")?);
        command.arg(&arguments.firmware).arg(&arguments.log);
        // In groups of their own, they get Ctrl-C through us and in the right order.
        command.stdin(stream).stdout(io::stderr()).process_group(0);
        let decoder = Child::spawn(command, Signal::TERM, &[])?;

        let handover = write_handover(chip)?;
        let shared = [firmware.as_fd(), chip.file.as_fd(), handover.as_fd(), port.board.as_fd()];
        let [firmware, chip, handover, line] = shared.map(|fd| fd.as_raw_fd());
        let address = handover::ADDRESS;
        // After a reset QEMU would load the same seed again, so it must exit instead.
        let flags = format!(
            "-M sifive_u,start-in-flash=on -smp 2 -m 128M -no-reboot -display none -monitor none
            -bios /proc/self/fd/{firmware}
            -drive if=mtd,format=raw,file=/proc/self/fd/{chip}
            -device loader,force-raw=on,addr={address:#x},file=/proc/self/fd/{handover}
            -add-fd fd={line},set=1 -chardev pipe,id=line,path=/dev/fdset/1 -serial chardev:line
            -chardev stdio,id=log,signal=off -serial chardev:log
            -nic none"
        );
        let mut command = Command::new("qemu-system-riscv64");
        command.args(flags.split_whitespace()).stdin(console).stdout(log).process_group(0);
        let qemu = Child::spawn(command, Signal::TERM, &shared);
        let qemu = qemu.context("the board needs QEMU (Debian package: qemu-system-misc)")?;

        let (mut machine, started) = (Self { qemu, decoder, power_button }, Instant::now());
        loop {
            match SerialLine::open(&port.target, GREETING_TIME) {
                Ok(_) => return Ok(machine),
                Err(_) if machine.has_ended() => {
                    machine.wait_for_log();
                    return Err(anyhow!("the board did not start"));
                }
                Err(error) if started.elapsed() > BOOT_TIME => {
                    return Err(error).context("the board did not start");
                }
                Err(_) => thread::sleep(PAUSE),
            }
        }
    }

    pub fn has_ended(&mut self) -> bool {
        self.qemu.has_ended()
    }

    /// Lets the firmware make everything durable.
    pub fn shut_down(mut self) -> Result<()> {
        let was_running = !self.has_ended() && self.power_button.write_all(b"\n").is_ok();
        let obeyed = ends_in_time(&mut self.qemu);
        let status = self.qemu.end()?;
        self.wait_for_log();
        ensure!(was_running, "the board has stopped");
        ensure!(obeyed, "the board did not shut down, so its power was cut");
        ensure!(status.success(), "QEMU failed ({status})");
        Ok(())
    }

    /// The decoder ends after the last line.
    fn wait_for_log(&mut self) {
        ends_in_time(&mut self.decoder);
    }
}

fn ends_in_time(child: &mut Child) -> bool {
    let started = Instant::now();
    while !child.has_ended() && started.elapsed() < SHUTDOWN_TIME {
        thread::sleep(PAUSE);
    }
    child.has_ended()
}
