//! The cells of either kind of chip, and how they go wrong. Offsets are those of a raw dump.

use std::boxed::Box;
use std::string::String;
use std::vec::Vec;
use std::{format, io, vec};

use fastrand::Rng;

use super::{Counts, Dump, Simulator};
use crate::{ChipError, Geometry, Kind, spi};

/// The least that can be erased.
#[derive(Clone, Copy, Default)]
pub struct Unit {
    pub erases: u32,
    endurance: Option<u32>,
    pub failed: bool,
    pub shipped_bad: bool,
    /// For NAND, the first page that may be programmed, once that has been looked up.
    pub next_page: Option<u32>,
}

/// Bytes that a cut left half changed. Only a whole erase makes them fit to program.
#[derive(Clone)]
struct Torn {
    offset: u64,
    /// The bits that read differently at each power-on.
    weak: Vec<u8>,
}

#[derive(Clone, Copy)]
pub enum Change<'a> {
    Program(&'a [u8]),
    Erase(usize),
}

impl Change<'_> {
    fn length(self) -> usize {
        match self {
            Self::Program(bytes) => bytes.len(),
            Self::Erase(length) => length,
        }
    }

    /// What a byte becomes. Programming only clears bits.
    fn result(self, index: usize, old: u8) -> u8 {
        match self {
            Self::Program(bytes) => old & bytes[index],
            Self::Erase(_) => 0xff,
        }
    }
}

pub struct Array {
    pub geometry: Geometry,
    pub dump: Box<dyn Dump>,
    rng: Rng,
    pub units: Vec<Unit>,
    torn: Vec<Torn>,
    pub counts: Counts,
    pub on: bool,
    /// The changes that are left before a cut, and before a failure.
    pub fuse: Option<u64>,
    pub failure: Option<u64>,
    pub violation: Option<String>,
    pub watcher: Option<Box<dyn FnMut(Simulator) + Send>>,
}

fn unit_size(geometry: Geometry) -> u64 {
    if geometry.kind == Kind::Nor { spi::SECTOR.into() } else { geometry.raw_block_size() }
}

/// Counts down, and returns true once, when nothing is left.
fn is_due(countdown: &mut Option<u64>) -> bool {
    let due = *countdown == Some(0);
    *countdown = countdown.and_then(|left| left.checked_sub(1));
    due
}

impl Array {
    pub fn new(geometry: Geometry, dump: Box<dyn Dump>, seed: u64) -> Self {
        Self {
            geometry,
            dump,
            rng: Rng::with_seed(seed),
            units: vec![Unit::default(); (geometry.raw_size() / unit_size(geometry)) as usize],
            torn: Vec::new(),
            counts: Counts::default(),
            on: true,
            fuse: None,
            failure: None,
            violation: None,
            watcher: None,
        }
    }

    pub fn copy(&mut self) -> io::Result<Self> {
        let bytes = self.peek(0, self.geometry.raw_size() as usize)?;
        let copy = Self::new(self.geometry, Box::new(bytes), self.rng.u64(..));
        Ok(Self { units: self.units.clone(), torn: self.torn.clone(), ..copy })
    }

    pub fn units_in(&mut self, offset: u64, length: u64) -> &mut [Unit] {
        let size = unit_size(self.geometry);
        let units = (offset / size) as usize..(offset + length).div_ceil(size) as usize;
        self.units.get_mut(units).unwrap_or_default()
    }

    /// Refuses and records what real chips forbid.
    pub fn require(&mut self, holds: bool, offset: u64, otherwise: &str) -> Result<(), ChipError> {
        if !holds {
            self.violation.get_or_insert_with(|| format!("{otherwise}, at {offset:#x}"));
        }
        if holds { Ok(()) } else { Err(ChipError::Bus) }
    }

    fn reach(&mut self, offset: u64, length: usize) -> Result<(), ChipError> {
        if !self.on {
            return Err(ChipError::Bus);
        }
        self.require(offset + length as u64 <= self.geometry.raw_size(), offset, "no such address")
    }

    pub fn peek(&mut self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        if offset.saturating_add(length as u64) > self.geometry.raw_size() {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let mut bytes = vec![0; length];
        self.dump.read(offset, &mut bytes).map(|()| bytes)
    }

    pub fn update(
        &mut self,
        offset: u64,
        length: usize,
        update: impl FnOnce(&mut Rng, &mut [u8]),
    ) -> io::Result<()> {
        let mut bytes = self.peek(offset, length)?;
        update(&mut self.rng, &mut bytes);
        self.dump.write(offset, &bytes)
    }

    pub fn read(&mut self, offset: u64, bytes: &mut [u8]) -> Result<(), ChipError> {
        self.reach(offset, bytes.len())?;
        self.counts.reads += 1;
        self.counts.read_bytes += bytes.len() as u64;
        self.dump.read(offset, bytes).map_err(|_| ChipError::Bus)
    }

    pub fn change(&mut self, offset: u64, change: Change<'_>) -> Result<(), ChipError> {
        let length = change.length();
        self.reach(offset, length)?;
        let shipped_bad = self.units_in(offset, length as u64).iter().any(|unit| unit.shipped_bad);
        self.require(!shipped_bad, offset, "a block that was shipped bad is changed")?;
        if let Change::Program(bytes) = change {
            self.check_program(offset, bytes)?;
        }
        match self.perform(offset, change) {
            Ok(true) => Ok(()),
            Ok(false) if self.on => Err(ChipError::BlockFailed),
            _ => Err(ChipError::Bus),
        }
    }

    fn check_program(&mut self, offset: u64, bytes: &[u8]) -> Result<(), ChipError> {
        let end = offset + bytes.len() as u64;
        let overlaps =
            |torn: &Torn| torn.offset < end && offset < torn.offset + torn.weak.len() as u64;
        let torn = self.torn.iter().any(overlaps);
        self.require(!torn, offset, "cells that a cut left half changed are programmed")?;
        let old = self.peek(offset, bytes.len()).map_err(|_| ChipError::Bus)?;
        let raises = old.iter().zip(bytes).any(|(old, new)| *new != 0xff && new & !old != 0);
        // NOR does not report a failed erase, so there firmware cannot know better.
        let excused = self.units_in(offset, 1)[0].failed;
        self.require(!raises || excused, offset, "a program would have to set bits")
    }

    /// Returns whether the change succeeded.
    fn perform(&mut self, offset: u64, change: Change<'_>) -> io::Result<bool> {
        let length = change.length();
        if let Some(mut watcher) = self.watcher.take() {
            let mut copy = self.copy()?;
            copy.tear(offset, change)?;
            watcher(Simulator::of(copy));
            self.watcher = Some(watcher);
        }
        let erases = matches!(change, Change::Erase(_));
        let (commands, bytes) = match erases {
            true => (&mut self.counts.erases, &mut self.counts.erased_bytes),
            false => (&mut self.counts.programs, &mut self.counts.programmed_bytes),
        };
        (*commands, *bytes) = (*commands + 1, *bytes + length as u64);
        if is_due(&mut self.fuse) {
            return self.tear(offset, change).map(|()| false);
        }

        let (doomed, mut failed) = (is_due(&mut self.failure), false);
        for unit in self.units_in(offset, length as u64) {
            unit.erases += u32::from(erases);
            unit.failed |= doomed || unit.endurance.is_some_and(|limit| unit.erases > limit);
            failed |= unit.failed;
        }
        self.units_in(offset, length as u64).iter_mut().for_each(|unit| unit.failed = failed);
        if erases {
            self.dump.flush()?;
            self.mend(offset, length);
        }
        self.update(offset, length, |rng, bytes| {
            for (index, byte) in bytes.iter_mut().enumerate() {
                let stuck = if failed && rng.u8(..4) == 0 { rng.u8(..) } else { 0 };
                *byte = change.result(index, *byte) & !stuck | *byte & stuck;
            }
        })?;
        if erases {
            self.dump.flush()?;
        }
        Ok(!failed)
    }

    /// Forgets the tears in a range that is erased.
    fn mend(&mut self, offset: u64, length: usize) {
        self.torn.retain(|torn| !(offset..offset + length as u64).contains(&torn.offset));
    }

    /// Cuts the power in the middle of a change.
    fn tear(&mut self, offset: u64, change: Change<'_>) -> io::Result<()> {
        let (length, mut weak) = (change.length(), Vec::new());
        self.on = false;
        self.update(offset, length, |rng, bytes| {
            let (style, split, weakness) = (rng.u8(..6), rng.usize(..=length), rng.u8(..4));
            for (index, byte) in bytes.iter_mut().enumerate() {
                let moving = *byte ^ change.result(index, *byte);
                *byte ^= match style {
                    0 => 0,
                    1 if index >= split => 0,
                    2 if index < split => 0,
                    3 => moving & rng.u8(..),
                    4 => rng.u8(..),
                    _ => moving,
                };
                weak.push(match weakness {
                    0 | 1 => moving,
                    2 if index.abs_diff(split) < 4 => moving,
                    _ => 0,
                });
            }
        })?;
        // One tear for each unit, as a later erase may be smaller.
        let size = unit_size(self.geometry) as usize;
        for (index, weak) in weak.chunks(size).enumerate() {
            self.torn.push(Torn { offset: offset + (index * size) as u64, weak: weak.into() });
        }
        self.units_in(offset, length as u64).iter_mut().for_each(|unit| unit.next_page = None);
        Ok(())
    }

    pub fn power_on(&mut self) -> io::Result<()> {
        (self.on, self.fuse) = (true, None);
        for Torn { offset, weak } in self.torn.clone() {
            // Cells that were changed together tend to read alike, which is the harder case.
            self.update(offset, weak.len(), |rng, bytes| {
                let level = [Some(0), Some(0), Some(0xff), Some(0xff), None][rng.usize(..5)];
                for (byte, weak) in bytes.iter_mut().zip(&weak) {
                    *byte = *byte & !weak | level.unwrap_or_else(|| rng.u8(..)) & weak;
                }
            })?;
        }
        Ok(())
    }

    pub fn ship_bad(&mut self, block: u32) -> io::Result<()> {
        let (size, mark) = (self.geometry.raw_block_size(), self.geometry.page_size as usize);
        let offset = u64::from(block) * size;
        self.units_in(offset, size).iter_mut().for_each(|unit| unit.shipped_bad = true);
        self.update(offset, size as usize, |rng, bytes| {
            rng.fill(bytes);
            bytes[mark] = 0;
        })
    }

    pub fn set_endurance(&mut self, erases: u32) {
        for unit in &mut self.units {
            unit.endurance = Some(erases.saturating_add(self.rng.u32(..=erases / 4)));
        }
    }
}
