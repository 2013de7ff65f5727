//! Commands that were sent under a tag and wait to be collected.

use core::ops::Range;

use osd_protocol::Cause;

use crate::limits::{MAX_PARKED, PARKED_LIFETIME_MS, at_most};
use crate::refusal::{Result, ensure};

struct Parked {
    nexus: u64,
    tag: u32,
    since: u64,
    bytes: Range<usize>,
}

/// The commands lie in `arena` in the order of `parked`, with gaps where some were collected.
pub struct Parking<'m> {
    arena: &'m mut [u8],
    parked: heapless::Vec<Parked, MAX_PARKED>,
}

impl<'m> Parking<'m> {
    pub fn new(arena: &'m mut [u8]) -> Self {
        Self { arena, parked: heapless::Vec::new() }
    }

    pub fn park(&mut self, nexus: u64, tag: u32, now: u64, sent: &[u8]) -> Result<()> {
        self.expire(now);
        ensure(self.find(nexus, tag).is_none(), Cause::TagInUse)?;
        at_most(self.parked.len() + 1, MAX_PARKED, Cause::TooManyParked)?;
        let mut start = 0;
        for parked in &mut self.parked {
            let length = parked.bytes.len();
            if parked.bytes.start != start {
                self.arena.copy_within(parked.bytes.clone(), start);
            }
            parked.bytes = start..start + length;
            start += length;
        }
        let bytes = start..start + sent.len();
        at_most(bytes.end, self.arena.len(), Cause::TooManyParked)?;
        self.arena[bytes.clone()].copy_from_slice(sent);
        self.parked.extend([Parked { nexus, tag, since: now, bytes }]);
        Ok(())
    }

    /// Takes a command out, so that it runs at most once.
    pub fn collect(&mut self, nexus: u64, tag: u32, now: u64) -> Result<&[u8]> {
        self.expire(now);
        let index = self.find(nexus, tag).ok_or(Cause::UnknownTag)?;
        Ok(&self.arena[self.parked.remove(index).bytes])
    }

    pub fn disconnect(&mut self, nexus: u64) {
        self.parked.retain(|parked| parked.nexus != nexus);
    }

    fn expire(&mut self, now: u64) {
        self.parked.retain(|parked| now.abs_diff(parked.since) <= PARKED_LIFETIME_MS);
    }

    fn find(&self, nexus: u64, tag: u32) -> Option<usize> {
        self.parked.iter().position(|parked| (parked.nexus, parked.tag) == (nexus, tag))
    }
}
