//! What a command needs from whoever runs it.

use core::ops::Range;

use osd_store::{Medium, MediumError, Store};

use super::Transfer;
use crate::platform::Platform;
use crate::shared::Shared;

/// The store, on whichever medium.
pub type AnyStore<'a, 'm> = Store<'m, dyn Medium + 'a>;

/// Something that a command has its host do. Others may use the device meanwhile.
pub enum Errand<'a> {
    /// Let those in who wait for the device.
    Pause,
    /// Wait if the disk is behind, having just written this many bytes. If `hurried`, someone waits
    /// for it to catch up.
    #[allow(missing_docs)]
    Pace { bytes: usize, hurried: bool },
    /// Wait a while, or until [`Self::WakeWriters`].
    AwaitWriter,
    /// Tell those who wait to change the store that they can. The device must stay locked.
    WakeWriters,
    /// Let them go first.
    LetWritersPass,
    /// Read these bytes of the medium, so that the store need not wait for them.
    Fetch(Range<u64>),
    /// Read blocks into a buffer, and verify them.
    Read(&'a mut Transfer, &'a mut [u8]),
    /// Write blocks from a buffer, and take their checksums.
    Write(&'a mut Transfer, &'a [u8]),
    /// Flush the medium.
    Flush,
    /// Call this, which needs nothing of the device.
    Compute(&'a mut dyn FnMut()),
}

/// The device, as a command holds it.
pub trait Access<'m> {
    fn store(&mut self) -> &mut AnyStore<'_, 'm>;
    fn shared(&mut self) -> &mut Shared;
    fn platform(&mut self) -> &mut dyn Platform;

    /// Only a command that runs in turns has errands.
    fn run(&mut self, _errand: Errand<'_>) -> Result<(), MediumError> {
        Ok(())
    }

    /// Whether the command's client has gone, or wants it stopped.
    fn is_aborted(&self) -> bool {
        false
    }
}
