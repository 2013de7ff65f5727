//! A chain of codecs over separate chunks.

use alloc::{borrow::ToOwned, vec::Vec};
use core::{array, mem};

use sha2::{Digest, Sha512};

use crate::{Cause, Fault, Kind, MAX_ENCODED, MAX_SLICE, Module, engine::Call, stage::Stage};

/// Codecs that encode in their order and decode in the reverse.
///
/// A call that fails appends nothing. A module that was stopped midway is in no state to go on, so
/// after any fault of a module but [`Cause::Rejected`], every call returns that fault.
pub struct Codecs {
    stages: Vec<Stage>,
    /// The chunk on its way between stages.
    chunk: Vec<u8>,
    fault: Option<Fault>,
}

impl Codecs {
    /// Starts each module with its parameters. An empty chain copies its input.
    pub fn new(chain: &[(Module, impl AsRef<[u8]>)]) -> Result<Self, Fault> {
        Ok(Self { stages: Stage::chain(chain, Kind::Codec)?, chunk: Vec::new(), fault: None })
    }

    /// Turns up to [`MAX_SLICE`] bytes into up to [`MAX_ENCODED`], which it appends to `output`.
    /// `unique` must never have been used before with the same parameters.
    pub fn encode(
        &mut self,
        plain: &[u8],
        unique: [u8; 24],
        output: &mut Vec<u8>,
    ) -> Result<(), Fault> {
        self.start(plain, MAX_SLICE)?;
        for position in 0..self.stages.len() {
            let length = self.chunk.len() as u32;
            self.pass(position, Call::Encode { length, unique: derive(unique, position) })?;
        }
        output.extend_from_slice(&self.chunk);
        Ok(())
    }

    /// Turns a stored chunk into up to [`MAX_SLICE`] bytes, which it appends to `output`.
    pub fn decode(&mut self, stored: &[u8], output: &mut Vec<u8>) -> Result<(), Fault> {
        self.start(stored, MAX_ENCODED)?;
        for position in (0..self.stages.len()).rev() {
            self.pass(position, Call::Decode { length: self.chunk.len() as u32 })?;
        }
        if self.chunk.len() > MAX_SLICE {
            return Err(Cause::Output.at(0));
        }
        output.extend_from_slice(&self.chunk);
        Ok(())
    }

    /// The fuel that all calls have used, from the start.
    pub fn fuel_used(&self) -> u64 {
        self.stages.iter().map(|stage| stage.fuel_used).sum()
    }

    fn start(&mut self, chunk: &[u8], limit: usize) -> Result<(), Fault> {
        self.fault.clone().map_or(Ok(()), Err)?;
        if chunk.len() > limit {
            Err(Cause::TooLarge { what: "bytes of a chunk", limit })?;
        }
        chunk.clone_into(&mut self.chunk);
        Ok(())
    }

    fn pass(&mut self, position: usize, call: Call) -> Result<(), Fault> {
        let stage = &mut self.stages[position];
        stage.input().unread = 0..self.chunk.len();
        mem::swap(&mut stage.input().bytes, &mut self.chunk);
        self.chunk.clear();
        stage.call(call, &mut self.chunk).map_err(|cause| match cause {
            Cause::Rejected(_) => cause.at(position),
            _ => self.fault.insert(cause.at(position)).clone(),
        })
    }
}

/// A value for one stage. Hashing keeps the stages apart whatever pattern the device's values have,
/// and makes every part of the value as good as another, for ciphers with shorter nonces.
fn derive(unique: [u8; 24], position: usize) -> [u64; 3] {
    let digest = Sha512::new().chain_update(unique).chain_update([position as u8]).finalize();
    let (words, _) = digest.as_chunks();
    array::from_fn(|index| u64::from_le_bytes(words[index]))
}

#[cfg(test)]
mod tests {
    use alloc::collections::BTreeSet;

    #[test]
    fn counters_at_either_end_never_meet_another_stage() {
        let mut seen = BTreeSet::new();
        for (place, count) in [0, 23].into_iter().flat_map(|at| (1..=255).map(move |n| (at, n))) {
            let mut unique = [0; 24];
            unique[place] = count;
            assert!((0..crate::MAX_CHAIN).all(|stage| seen.insert(super::derive(unique, stage))));
        }
    }
}
