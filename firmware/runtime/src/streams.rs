//! The three imports, written once for both engines.

use alloc::vec::Vec;
use core::ops::Range;

use crate::{Cause, Limits};

/// Crossing into the host takes as long as many instructions do.
const FUEL_PER_IMPORT: u64 = 64;
const BYTES_PER_FUEL: u64 = 16;

/// The module name of every import.
pub(crate) const IMPORTS: &str = "osd";

#[derive(Clone, Copy)]
pub(crate) enum Import {
    Parameters,
    Input,
    Output,
}

impl Import {
    pub const ALL: [(&str, Self); 3] =
        [("parameters", Self::Parameters), ("input", Self::Input), ("output", Self::Output)];
}

/// Bytes, of which the current call may still read a part.
#[derive(Default)]
pub(crate) struct Source {
    pub bytes: Vec<u8>,
    pub unread: Range<usize>,
}

impl Source {
    fn read(&mut self, buffer: &mut [u8]) -> usize {
        let length = buffer.len().min(self.unread.len());
        buffer[..length].copy_from_slice(&self.bytes[self.unread.start..][..length]);
        self.unread.start += length;
        length
    }
}

/// All that a module can reach.
#[derive(Default)]
pub(crate) struct Streams {
    pub parameters: Source,
    pub input: Source,
    pub output: Vec<u8>,
    /// How much more the current call may write.
    pub room: usize,
    /// Why the host stopped the current call, if it did.
    pub stopped: Option<Cause>,
}

impl Streams {
    /// Returns the bytes moved, or `None` if the engine must stop the call.
    pub fn serve(
        &mut self,
        import: Import,
        memory: &mut [u8],
        (address, length): (u32, u32),
        fuel: &mut u64,
    ) -> Option<u32> {
        let buffer =
            memory.get_mut(address as usize..).and_then(|rest| rest.get_mut(..length as usize));
        let result = buffer.ok_or(Cause::Trap).and_then(|buffer| {
            let moved = self.transfer(import, buffer)?;
            let cost = FUEL_PER_IMPORT + moved as u64 / BYTES_PER_FUEL;
            *fuel = fuel.checked_sub(cost).ok_or(Cause::OutOfFuel)?;
            Ok(moved as u32)
        });
        result.map_err(|cause| self.stopped = Some(cause)).ok()
    }

    fn transfer(&mut self, import: Import, buffer: &mut [u8]) -> Result<usize, Cause> {
        match import {
            Import::Parameters => Ok(self.parameters.read(buffer)),
            Import::Input => Ok(self.input.read(buffer)),
            Import::Output => {
                self.room = self.room.checked_sub(buffer.len()).ok_or(Cause::Output)?;
                self.output.try_reserve(buffer.len()).map_err(|_| Cause::Memory)?;
                self.output.extend_from_slice(buffer);
                Ok(buffer.len())
            }
        }
    }
}

/// What an engine keeps beside an instance. `M` is its handle to the linear memory.
pub(crate) struct Host<M> {
    pub streams: Streams,
    pub limits: Limits,
    pub memory: Option<M>,
}

impl<M> Host<M> {
    pub fn new(limits: &Limits) -> Self {
        Self { streams: Streams::default(), limits: *limits, memory: None }
    }

    /// Lets a memory or a table grow, or returns `None` if the engine must stop the call.
    pub fn allow(&mut self, size: usize, limit: usize) -> Option<bool> {
        if size > limit {
            self.streams.stopped = Some(Cause::Memory);
        }
        (size <= limit).then_some(true)
    }
}
