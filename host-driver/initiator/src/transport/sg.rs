//! Linux's SCSI generic driver: `/dev/sgN` in a guest.

use std::fs::{self, File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use osd_protocol::inquiry;

use super::sg_ffi::{self, Done, Many, Transfer};
use super::{Request, Response, Slotted, Transport};
use crate::{Error, Result};

const SG_MAJOR: u32 = 21;
const CLASS: &str = "/sys/class/scsi_generic";
/// The pages in one of the kernel's block requests (`BIO_MAX_VECS`).
const MAX_PAGES: usize = 256;
/// `DID_NO_CONNECT` and `DID_BAD_TARGET`.
const HOST_LOST_DEVICE: [u16; 2] = [0x01, 0x04];
/// `DID_TIME_OUT`.
const HOST_TIMED_OUT: u16 = 0x03;

/// The `/dev/sgN` of the only OSD on this machine's SCSI bus.
pub fn discover() -> Result<PathBuf> {
    discover_in(Path::new(CLASS))
}

fn discover_in(class: &Path) -> Result<PathBuf> {
    let is_osd = |entry: &fs::DirEntry| {
        fs::read_to_string(entry.path().join("device/type"))
            .is_ok_and(|kind| kind.trim().parse() == Ok(inquiry::DEVICE_TYPE))
    };
    // The directory is missing where the sg driver is not loaded.
    let entries = fs::read_dir(class).into_iter().flatten().flatten();
    let mut found: Vec<_> =
        entries.filter(is_osd).map(|entry| Path::new("/dev").join(entry.file_name())).collect();
    found.sort();
    match found.len() {
        0 => Err(Error::NoDevice),
        1 => Ok(found.remove(0)),
        _ => Err(Error::SeveralDevices(found)),
    }
}

pub(super) fn is_generic(metadata: &Metadata) -> bool {
    metadata.file_type().is_char_device() && rustix::fs::major(metadata.rdev()) == SG_MAJOR
}

pub(super) struct Generic {
    /// `None` once a command was given up.
    file: Option<File>,
    many: Many,
    max_transfer: usize,
}

impl Generic {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        // A blocking descriptor waits without limit while the kernel tries to recover the device.
        let open =
            || File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(path);
        let file = open()?;
        // More often works, but fails when memory is so fragmented that each segment is one page.
        let pages = sg_ffi::max_segments(&file)?.min(MAX_PAGES);
        let max_transfer = sg_ffi::max_bytes(&file)?.min(pages * rustix::param::page_size());
        sg_ffi::reserve(&file, max_transfer);
        Ok(Self { file: Some(file), many: Many::new(open()?), max_transfer })
    }

    /// After a failure, nobody knows which commands are still to end.
    fn with_many<T>(
        &mut self,
        timeout: Duration,
        work: impl FnOnce(&mut Many) -> io::Result<T>,
    ) -> Result<T> {
        let file = self.file.take().ok_or(Error::Disconnected)?;
        let result = work(&mut self.many).map_err(|error| convert(error, timeout))?;
        self.file = Some(file);
        Ok(result)
    }
}

impl Transport for Generic {
    fn execute(&mut self, request: Request<'_>) -> Result<Response> {
        let Request { cdb, data_out, data_in, timeout } = request;
        let transfer =
            if data_in.is_empty() { Transfer::Out(data_out) } else { Transfer::In(data_in) };
        let file = self.file.take().ok_or(Error::Disconnected)?;
        let (file, done) =
            sg_ffi::run(file, cdb, transfer, timeout).map_err(|error| convert(error, timeout))?;
        self.file = Some(file);
        response(&done, timeout)
    }

    fn max_transfer(&self) -> usize {
        self.max_transfer
    }

    fn is_bidirectional(&self) -> bool {
        false
    }
}

impl Slotted for Generic {
    fn divide(&mut self, depth: usize, size: usize) -> Result<usize> {
        self.with_many(Duration::ZERO, |many| many.divide(depth, size))
    }

    fn buffers(&mut self, slot: usize) -> Result<[&mut [u8]; 2]> {
        Ok(self.many.buffers(slot))
    }

    fn submit(
        &mut self,
        slot: usize,
        cdb: &[u8],
        out: Range<usize>,
        room: usize,
        timeout: Duration,
    ) -> Result<()> {
        self.with_many(timeout, |many| many.submit(slot, cdb, (out, room), timeout))
    }

    fn complete(&mut self, timeout: Duration) -> Result<(usize, Response)> {
        let (slot, done) = self.with_many(timeout, |many| many.complete(timeout))?;
        Ok((slot, response(&done, timeout)?))
    }
}

fn response(done: &Done, timeout: Duration) -> Result<Response> {
    match done.host_status {
        0 => Response::from_status(done.status, done.sense(), done.data_in_len),
        HOST_TIMED_OUT => Err(Error::TimedOut(timeout)),
        status if HOST_LOST_DEVICE.contains(&status) => Err(Error::Disconnected),
        status => Err(Error::Transport(
            format!("the SCSI host adapter failed the command (status {status:#04x})").into(),
        )),
    }
}

fn convert(error: io::Error, timeout: Duration) -> Error {
    match error.raw_os_error() {
        Some(libc::ENODEV | libc::ENXIO) => Error::Disconnected,
        Some(libc::EPERM) => Error::Transport(
            "the SCSI generic driver refused: open it anew after a fork or a change of user".into(),
        ),
        Some(libc::ETIMEDOUT) => Error::TimedOut(timeout),
        _ => Error::Transport(format!("the SCSI generic driver failed: {error}").into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn discovery_wants_exactly_one_osd() {
        let class = tempfile::tempdir().unwrap();
        let add = |name: &str, kind: &str| {
            let device = class.path().join(name).join("device");
            fs::create_dir_all(&device).unwrap();
            fs::write(device.join("type"), kind).unwrap();
        };
        assert!(matches!(discover_in(&class.path().join("missing")), Err(Error::NoDevice)));
        add("sg0", "0\n");
        assert!(matches!(discover_in(class.path()), Err(Error::NoDevice)));
        add("sg1", "17\n");
        assert_eq!(discover_in(class.path()).unwrap(), Path::new("/dev/sg1"));
        add("sg2", "17\n");
        let message = discover_in(class.path()).unwrap_err().to_string();
        assert!(message.ends_with(r#"["/dev/sg1", "/dev/sg2"]"#), "{message}");
    }
}
