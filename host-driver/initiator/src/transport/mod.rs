//! The ways to a device. A transport carries SCSI commands and knows nothing of OSD ones.

#[cfg(feature = "image")]
mod image;
mod serial;
mod sg;
mod sg_ffi;
mod slots;
mod virtio;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use osd_driver::ScsiDevice;
use osd_protocol::{CHECK_CONDITION, GOOD, SenseData};

#[cfg(feature = "image")]
pub(crate) use self::image::InProcess;
pub use self::sg::discover;
pub(crate) use self::slots::{Buffers, OneByOne, Slotted};
use crate::{Error, Options, Result};

const SERIAL: &str = "serial:";
const PCI: &str = "pci:";

/// A SCSI command.
#[derive(Debug)]
#[non_exhaustive]
pub struct Request<'a> {
    /// At most 32 bytes: OSD commands travel in an envelope.
    pub cdb: &'a [u8],
    /// The parts of data-out, to be sent as one buffer. Some may be empty.
    pub data_out: &'a [&'a [u8]],
    /// Room for data-in.
    pub data_in: &'a mut [u8],
    /// How long to wait before [`Error::TimedOut`].
    pub timeout: Duration,
}

/// How a SCSI command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Response {
    /// The bytes placed at the start of data-in.
    pub data_in_len: usize,
    /// The reason, if the status was CHECK CONDITION.
    pub sense: Option<SenseData>,
}

impl Response {
    /// A command that ended with GOOD, or with CHECK CONDITION and `sense`.
    pub fn new(data_in_len: usize, sense: Option<SenseData>) -> Self {
        Self { data_in_len, sense }
    }

    fn from_status(status: u8, sense: &[u8], data_in_len: usize) -> Result<Self> {
        match (status, SenseData::decode(sense)) {
            (GOOD, _) => Ok(Self::new(data_in_len, None)),
            (CHECK_CONDITION, Some(sense)) => Ok(Self::new(data_in_len, Some(sense))),
            _ => Err(Error::Status(status)),
        }
    }
}

/// Carries SCSI commands to one device; see [`Osd::new`](crate::Osd::new).
pub trait Transport: Send {
    /// Runs a command. One that the device refuses is `Ok`, with sense.
    fn execute(&mut self, request: Request<'_>) -> Result<Response>;

    /// The most bytes that a request can carry in each direction.
    fn max_transfer(&self) -> usize {
        usize::MAX
    }

    /// Whether one request can carry both directions. If not, commands with data-in are parked
    /// and then collected.
    fn is_bidirectional(&self) -> bool {
        true
    }

    /// Lets go of the device, and reports what dropping it could not.
    fn close(self: Box<Self>) -> Result<()> {
        Ok(())
    }
}

fn after<'a>(prefix: &str, device: &'a Path) -> Option<&'a OsStr> {
    device.as_os_str().as_bytes().strip_prefix(prefix.as_bytes()).map(OsStr::from_bytes)
}

/// Whether `device` has the form `serial:PATH` or `pci:ADDRESS`, and so names no file.
pub fn is_address(device: &Path) -> bool {
    after(SERIAL, device).or(after(PCI, device)).is_some()
}

/// Picks the transport that suits the address, or the type of file at `path`.
pub(crate) fn open(path: &Path, options: Options) -> Result<Box<dyn Slotted>> {
    let timeout = options.timeout;
    if let Some(port) = after(SERIAL, path) {
        return Ok(Box::new(OneByOne::new(serial::Board::open(port.as_ref(), timeout)?)));
    }
    if let Some(address) = after(PCI, path) {
        return virtio::adopt(ScsiDevice::take(&address.to_string_lossy(), timeout), path, timeout);
    }
    let failed = |reason| Error::Open { path: path.into(), reason };
    let metadata = fs::metadata(path).map_err(failed)?;
    let kind = metadata.file_type();
    if kind.is_socket() {
        virtio::adopt(ScsiDevice::connect(path, timeout), path, timeout)
    } else if sg::is_generic(&metadata) {
        Ok(Box::new(sg::Generic::open(path).map_err(failed)?))
    } else if kind.is_file() || kind.is_block_device() {
        open_image(path, options)
    } else {
        let reason = "it is not a daemon's socket, a SCSI generic device or an image";
        Err(failed(io::Error::new(io::ErrorKind::InvalidInput, reason)))
    }
}

#[cfg(feature = "image")]
fn open_image(path: &Path, options: Options) -> Result<Box<dyn Slotted>> {
    let image = osd_image::Image::open(path, options.image).map_err(Error::Image)?;
    InProcess::open(image)
}

#[cfg(not(feature = "image"))]
fn open_image(path: &Path, _: Options) -> Result<Box<dyn Slotted>> {
    let reason = "an image needs the feature `image` of osd-initiator, which this program lacks";
    let reason = io::Error::new(io::ErrorKind::Unsupported, reason);
    Err(Error::Open { path: path.into(), reason })
}

#[cfg(all(test, not(feature = "image")))]
mod tests {
    #[test]
    fn opening_an_image_names_the_missing_feature() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let message = crate::Osd::open(&file).unwrap_err().to_string();
        assert!(message.contains("the feature `image`"), "{message}");
    }
}
