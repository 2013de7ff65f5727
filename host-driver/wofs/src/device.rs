//! The way to each device, and the connection to it.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};

use osd_initiator::Osd;
use osd_models::{Fault, Label};
use parking_lot::Mutex;

use crate::error::ensure;
use crate::format::KIND;
use crate::{Error, Result};

/// A device's name for messages, and a way to connect to it, as often as is needed.
pub struct Device {
    pub(crate) name: String,
    open: Box<dyn FnMut() -> osd_initiator::Result<Osd> + Send>,
}

impl Device {
    /// A device that `open` connects to, with whatever options and credentials it needs.
    pub fn new(
        name: impl Into<String>,
        open: impl FnMut() -> osd_initiator::Result<Osd> + Send + 'static,
    ) -> Self {
        Self { name: name.into(), open: Box::new(open) }
    }

    /// A device that [`Osd::open`] reaches.
    pub fn at(path: impl Into<PathBuf>) -> Self {
        let path = path.into();
        Self::new(path.display().to_string(), move || Osd::open(&path))
    }

    pub(crate) fn connect(&mut self) -> Result<Osd> {
        (self.open)().map_err(|error| blame(&self.name, error.into()))
    }
}

/// Puts a device's name on an error that came from it.
pub(crate) fn blame(device: &str, error: Error) -> Error {
    match error {
        Error::Device { error, .. } => Error::Device { name: device.into(), error },
        other => other,
    }
}

/// A device of the file system.
pub(crate) struct Member {
    pub(crate) name: String,
    partition: u64,
    label: Label,
    link: Mutex<(Device, Option<Osd>)>,
    connections_lost: AtomicU64,
}

impl Member {
    /// Connects to `devices`, which must be one file system's, all of them and in their order.
    pub(crate) fn connect_all(mut devices: Vec<Device>, partition: u64) -> Result<Vec<Self>> {
        ensure(!devices.is_empty(), Error::Invalid("a file system needs a device"))?;
        let (mut connections, mut labels) = (Vec::new(), Vec::new());
        for device in &mut devices {
            let mut osd = device.connect()?;
            let label = Label::read(&mut osd, partition, KIND);
            labels.push(label.map_err(|error| blame(&device.name, error.into()))?);
            connections.push(osd);
        }
        let (common, faults) = Label::compare(&labels);
        if !faults.is_empty() {
            let former = common.and_then(|label| label.settings().ok()).unwrap_or_default();
            return Err(explain(&faults, &devices, former));
        }
        let members = devices.into_iter().zip(connections).zip(labels.into_iter().flatten());
        let members = members.map(|((device, osd), label)| Self {
            name: device.name.clone(),
            partition,
            label,
            link: Mutex::new((device, Some(osd))),
            connections_lost: AtomicU64::new(0),
        });
        Ok(members.collect())
    }

    /// Changes whenever the device may have lost power, and with it what was not flushed.
    pub(crate) fn generation(&self) -> u64 {
        self.connections_lost.load(Ordering::Relaxed)
    }

    /// Lends the connection. All of `work` runs on the same one, so a flush at its end covers
    /// whatever it wrote or saw.
    pub(crate) fn with<T>(&self, work: impl FnOnce(&mut Osd) -> Result<T>) -> Result<T> {
        let (device, connection) = &mut *self.link.lock();
        let result = match connection {
            Some(osd) => work(osd),
            None => self.reconnect(device).and_then(|osd| work(connection.insert(osd))),
        };
        if result.as_ref().is_err_and(is_cut_off) && connection.take().is_some() {
            self.connections_lost.fetch_add(1, Ordering::Relaxed);
        }
        result.map_err(|error| blame(&self.name, error))
    }

    /// As [`Self::with`], for work that can start over if the daemon turns out to have restarted.
    pub(crate) fn with_retry<T>(&self, mut work: impl FnMut(&mut Osd) -> Result<T>) -> Result<T> {
        match self.with(&mut work) {
            Err(Error::Device { error: osd_initiator::Error::Disconnected, .. }) => self.with(work),
            result => result,
        }
    }

    fn reconnect(&self, device: &mut Device) -> Result<Osd> {
        let mut osd = device.connect()?;
        if Label::read(&mut osd, self.partition, KIND)?.as_ref() != Some(&self.label) {
            return Err(Error::WrongDevices(format!("{} is now another device", self.name)));
        }
        Ok(osd)
    }
}

fn is_cut_off(error: &Error) -> bool {
    use osd_initiator::Error::{Invalid, Refused, TooLarge};
    matches!(error, Error::Device { error, .. }
        if !matches!(error, Refused(_) | Invalid(_) | TooLarge { .. }))
}

/// `former` are the names that the devices had when the file system was made.
pub(crate) fn explain(faults: &[Fault], devices: &[Device], former: Vec<String>) -> Error {
    let name = |given: usize| devices[given].name.clone();
    let sentences = faults.iter().map(|fault| match *fault {
        Fault::Blank(given) => format!("{} is foreign: it holds no Wofs", name(given)),
        Fault::Foreign(given) => format!("{} is foreign: it holds another Wofs", name(given)),
        Fault::Missing(place) if place < former.len() => {
            format!("device {} ({} at mkfs) is missing", place + 1, former[place].escape_debug())
        }
        _ => Fault::describe(std::slice::from_ref(fault), name),
    });
    Error::WrongDevices(sentences.collect::<Vec<_>>().join("; "))
}
