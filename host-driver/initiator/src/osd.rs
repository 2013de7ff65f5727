//! The handle, and how to get one.

use std::fmt;
use std::path::Path;
use std::time::Duration;

#[cfg(feature = "image")]
use osd_image::Image;
use osd_protocol::cdb::Cdb;
use osd_protocol::inquiry;
use osd_protocol::security::{SystemId, system_id};

use crate::command::{Buffers, exchange};
use crate::link::Link;
use crate::riders::Riding;
use crate::signing::Signing;
use crate::transport::{self, OneByOne, Slotted};
use crate::{Credential, Error, Limits, Response, Result, Transport};
#[cfg(feature = "image")]
use crate::{ImageOptions, transport::InProcess};

/// Which commands update timestamps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Timestamps {
    /// Those that change something. Reads then cost no write to the medium.
    #[default]
    OnChange,
    /// All, so that access times are kept too.
    Always,
    /// None.
    Never,
}

/// How a device is opened and used. Start from the default.
#[non_exhaustive]
pub struct Options {
    /// How long to wait for a command: 30 seconds.
    pub timeout: Duration,
    /// How long to wait for one whose work grows with what is stored, such as a copy, a query or
    /// a step of a check: 30 minutes.
    pub long_timeout: Duration,
    /// Which commands update timestamps.
    pub timestamps: Timestamps,
    /// What to sign commands with; see [`Osd::set_credential`].
    pub credential: Option<Credential>,
    /// For the firmware, when it runs in this process.
    #[cfg(feature = "image")]
    pub image: ImageOptions,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(30),
            long_timeout: Duration::from_secs(30 * 60),
            timestamps: Timestamps::default(),
            credential: None,
            #[cfg(feature = "image")]
            image: ImageOptions::default(),
        }
    }
}

/// A connection to a device. Open one for each thread. Its calls wait for their commands;
/// [`Self::queue`] keeps many in flight.
pub struct Osd {
    pub(crate) link: Link,
    pub(crate) signing: Option<Signing>,
    /// The partition that was changed last.
    pub(crate) changed: u64,
    pub(crate) buffers: Buffers,
    pub(crate) riding: Riding,
    pub(crate) timeout: Duration,
    pub(crate) long_timeout: Duration,
    pub(crate) timestamps: Timestamps,
}

impl Osd {
    /// Opens a daemon's socket, a `/dev/sgN` (see [`discover`](crate::discover)), a guest's
    /// device at `pci:ADDRESS`, a board at `serial:PATH`, or an image file or block device, on
    /// which the firmware then runs in this process if the feature `image` is on.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(path, Options::default())
    }

    /// As [`Self::open`], with options.
    pub fn open_with(path: impl AsRef<Path>, options: Options) -> Result<Self> {
        Self::connect(options, |options| transport::open(path.as_ref(), options))
    }

    /// Makes an empty image and opens it. Without `size`, the file or block device keeps its own.
    /// It overwrites only an empty file or an image.
    #[cfg(feature = "image")]
    pub fn format_image(
        path: impl AsRef<Path>,
        size: Option<u64>,
        options: Options,
    ) -> Result<Self> {
        Self::on_new_image(path.as_ref(), size, false, options)
    }

    /// As [`Self::format_image`], whatever the file or block device holds.
    #[cfg(feature = "image")]
    pub fn force_format_image(
        path: impl AsRef<Path>,
        size: Option<u64>,
        options: Options,
    ) -> Result<Self> {
        Self::on_new_image(path.as_ref(), size, true, options)
    }

    #[cfg(feature = "image")]
    fn on_new_image(path: &Path, size: Option<u64>, force: bool, options: Options) -> Result<Self> {
        Self::connect(options, |options| {
            let image = Image::format(path, size, force, options.image);
            InProcess::open(image.map_err(Error::Image)?)
        })
    }

    /// Uses a transport of your own, and asks the device behind it for its limits.
    pub fn new(transport: impl Transport + 'static, options: Options) -> Result<Self> {
        Self::connect(options, |_| Ok(Box::new(OneByOne::new(transport))))
    }

    fn connect(
        mut options: Options,
        open: impl FnOnce(Options) -> Result<Box<dyn Slotted>>,
    ) -> Result<Self> {
        let Options { timeout, long_timeout, timestamps, .. } = options;
        let credential = options.credential.take();
        let link = Link::new(open(options)?, timeout)?;
        let (buffers, riding) = Default::default();
        let mut osd = Self {
            link,
            signing: None,
            changed: 0,
            buffers,
            riding,
            timeout,
            long_timeout,
            timestamps,
        };
        osd.set_credential(credential)?;
        Ok(osd)
    }

    /// Signs all later commands with `credential`, and verifies their replies as its method allows.
    pub fn set_credential(&mut self, credential: Option<Credential>) -> Result<()> {
        self.signing = match credential {
            Some(credential) if credential.system != self.system_id()? => {
                return Err(Error::Invalid("the credential or key is for another device"));
            }
            Some(credential) => {
                Some(Signing::new(credential, self.link.page(inquiry::TOKEN_PAGE, self.timeout)?))
            }
            None => None,
        };
        Ok(())
    }

    /// What commands are signed with.
    pub fn credential(&self) -> Option<&Credential> {
        self.signing.as_ref().map(Signing::credential)
    }

    /// The name of the device in its credentials. Anyone may ask.
    pub fn system_id(&mut self) -> Result<SystemId> {
        let digits: [u8; 16] = self.link.page(inquiry::SERIAL_PAGE, self.timeout)?;
        let serial =
            str::from_utf8(&digits).ok().and_then(|text| u64::from_str_radix(text, 16).ok());
        Ok(system_id(serial.ok_or(Error::NotAnOsd)?.to_be_bytes()))
    }

    /// Lets go of the device. Dropping does the same, but cannot report an image's last write.
    pub fn close(self) -> Result<()> {
        self.link.close()
    }

    /// What one command can hold.
    pub fn limits(&self) -> Limits {
        self.link.limits
    }

    /// Sends a command as given, and signed if there is a credential. One that the device refuses is
    /// `Ok`, with sense.
    pub fn execute(&mut self, cdb: &Cdb, data_out: &[u8], data_in: &mut [u8]) -> Result<Response> {
        let timeout = self.timeout_of(cdb);
        exchange(&mut self.link, &mut self.signing, cdb, [data_out, &[], &[]], data_in, timeout)
    }
}

impl fmt::Debug for Osd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Osd").field("limits", &self.limits()).finish_non_exhaustive()
    }
}
