//! What can ride on any command: attributes to get and set, FUA and the timestamp control.

use std::mem;

use crate::{AttributeId, Attributes, Osd, Result, Timestamps};

/// What rides on the commands sent inside [`Osd::with`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Riders {
    pub(crate) get: Vec<AttributeId>,
    pub(crate) set: Vec<(AttributeId, Vec<u8>)>,
    pub(crate) fua: bool,
    pub(crate) timestamps: Option<Timestamps>,
}

impl Riders {
    /// Nothing yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Gets an attribute of the command's object. Its page or number may be
    /// [`ALL`](osd_protocol::attribute::ALL).
    pub fn get(mut self, attribute: AttributeId) -> Self {
        self.get.push(attribute);
        self
    }

    /// Sets an attribute of the command's object, atomically with the command.
    pub fn set(mut self, attribute: AttributeId, value: impl Into<Vec<u8>>) -> Self {
        self.set.push((attribute, value.into()));
        self
    }

    /// Forces unit access: what a call changed survives power loss once it returns.
    pub fn fua(self) -> Self {
        Self { fua: true, ..self }
    }

    /// Overrides [`Options::timestamps`](crate::Options::timestamps).
    pub fn timestamps(self, timestamps: Timestamps) -> Self {
        Self { timestamps: Some(timestamps), ..self }
    }
}

/// The riders in force, and what they have got so far.
#[derive(Default)]
pub(crate) struct Riding {
    pub(crate) riders: Riders,
    pub(crate) got: Attributes,
}

impl Osd {
    /// Makes `calls` with `riders` on their commands, and returns the attributes that were got.
    ///
    /// Values are set once, by the first call; those got are from the last. On a write that is
    /// split, and on a [`put`](Self::put), attributes and FUA ride on the last command.
    ///
    /// ```
    /// # use osd_initiator::{ObjectId, Options, Osd, Riders, protocol::attribute::user};
    /// # let directory = tempfile::tempdir()?;
    /// # let path = directory.path().join("osd.img");
    /// # let mut osd = Osd::format_image(path, Some(64 << 20), Options::default())?;
    /// # let partition = osd.create_partition(0)?;
    /// # let id = osd.create(ObjectId::new(partition, 0))?;
    /// let riders = Riders::new().set(user::USERNAME, "notes").get(user::LOGICAL_LENGTH).fua();
    /// let ((), got) = osd.with(riders, |osd| osd.write(id, 100, b"hello"))?;
    /// assert_eq!(got.number(user::LOGICAL_LENGTH), Some(105));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn with<T>(
        &mut self,
        riders: Riders,
        calls: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(T, Attributes)> {
        let outer = mem::replace(&mut self.riding, Riding { riders, got: Attributes::default() });
        let result = calls(self);
        let inner = mem::replace(&mut self.riding, outer);
        Ok((result?, inner.got))
    }

    /// Makes calls of the library's own, which the caller's attributes are not meant for.
    pub(crate) fn aside<T>(&mut self, calls: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let Riders { fua, timestamps, .. } = self.riding.riders;
        let riders = Riders { fua, timestamps, ..Riders::new() };
        self.with(riders, calls).map(|(result, _)| result)
    }
}
