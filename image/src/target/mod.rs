//! The SCSI target: all that lies between a transport and the firmware.
//!
//! A transport opens a [`Session`] for each client, and moves bytes in and out of it. The target has
//! the logical units, manages tasks, gives commands their turns, moves their data, and lets them
//! share flushes. It knows nothing of rings or sockets, and a transport nothing of OSD commands.

mod entry;
mod link;
mod luns;
mod management;
mod order;
mod session;
mod upkeep;
mod workers;

use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::thread::Thread;

use osd_core::{Completion, Request};
use parking_lot::Mutex;

pub use self::entry::{Answer, Submission};
pub use self::link::Link;
pub use self::luns::Lun;
pub use self::management::{Function, Managed};
pub use self::session::Session;
pub use self::upkeep::Upkeep;
use crate::error::Reason;
pub use crate::jobs::{Jobs, MAX_JOBS};
pub use crate::mover::Window;
use crate::{Error, Image};

/// A device that runs somewhere else, and does everything by itself.
pub trait Remote: Send {
    /// Runs a request, and the flush that it needs.
    fn execute(&mut self, request: Request<'_>) -> Completion;
    /// Forgets a connection.
    fn disconnect(&mut self, nexus: u64);
}

/// What answers as the OSD.
pub enum Unit {
    /// The firmware, in this process.
    Image(Box<Image>),
    /// Such as a board.
    Remote(Mutex<Box<dyn Remote>>),
}

impl From<Image> for Unit {
    fn from(image: Image) -> Self {
        Self::Image(Box::new(image))
    }
}

impl From<Box<dyn Remote>> for Unit {
    fn from(remote: Box<dyn Remote>) -> Self {
        Self::Remote(Mutex::new(remote))
    }
}

/// What all clients share.
pub struct Target {
    unit: Unit,
    link: Option<Link>,
    /// The commands that run functions.
    pub jobs: Jobs,
    upkeep: OnceLock<Thread>,
}

impl Target {
    /// A target whose transfers all cross `link`, if there is one.
    pub fn new(unit: impl Into<Unit>, link: Option<Link>) -> Arc<Self> {
        Arc::new(Self { unit: unit.into(), link, jobs: Jobs::default(), upkeep: OnceLock::new() })
    }

    /// The session of a new client, whose number no other has had.
    pub fn connect(self: &Arc<Self>, nexus: u64) -> Result<Session, Error> {
        let path = self.image().map_or(Path::new("the device"), Image::path);
        Session::new(self.clone(), nexus).map_err(|error| Reason::from(error).at(path))
    }

    /// The firmware's image, unless the device is remote.
    #[inline]
    pub fn image(&self) -> Option<&Image> {
        match &self.unit {
            Unit::Image(image) => Some(image),
            Unit::Remote(_) => None,
        }
    }

    /// Closes the image. If a session is left, that happens when it goes.
    pub fn close(self: Arc<Self>) -> Result<(), Error> {
        match Arc::into_inner(self).map(|target| target.unit) {
            Some(Unit::Image(image)) => image.close(),
            _ => Ok(()),
        }
    }

    fn carry(&self, bytes: usize) {
        self.link.iter().for_each(|link| link.carry(bytes));
    }
}
