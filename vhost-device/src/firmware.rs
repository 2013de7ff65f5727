//! Where the firmware runs: in this process, or on a board.

use anyhow::{Result, bail};
use osd_image::{Fault, Image, Job, Request, Step};
use osd_protocol::Sense;

use crate::board::Board;

/// The calls are those of [`Image`]. A board flushes, does its upkeep and runs functions by itself.
pub enum Firmware {
    Here(Box<Image>),
    Board(Board),
}

impl From<Image> for Firmware {
    fn from(image: Image) -> Self {
        Self::Here(Box::new(image))
    }
}

impl Firmware {
    pub fn begin(&mut self, request: Request<'_>) -> Step {
        match self {
            Self::Here(image) => image.begin(request),
            Self::Board(board) => Step::Done(board.execute(request)),
        }
    }

    pub fn resume(&mut self, job: Job, data_in: &mut [u8]) -> Step {
        match self {
            Self::Here(image) => image.resume(job, data_in),
            Self::Board(_) => unreachable!("a board hands out no jobs"),
        }
    }

    pub fn flush(&mut self) -> Result<(), Sense> {
        match self {
            Self::Here(image) => image.flush(),
            Self::Board(_) => Ok(()),
        }
    }

    pub fn tick(&mut self) -> Result<bool, Sense> {
        match self {
            Self::Here(image) => image.tick(),
            Self::Board(_) => Ok(false),
        }
    }

    pub fn disconnect(&mut self, nexus: u64) {
        match self {
            Self::Here(image) => image.disconnect(nexus),
            Self::Board(board) => board.disconnect(nexus),
        }
    }

    pub fn inject(&mut self, fault: Fault) -> Result<()> {
        match self {
            Self::Here(image) => Ok(image.inject(fault)?),
            Self::Board(_) => bail!("a board's flash takes no faults"),
        }
    }

    pub fn close(self) -> Result<()> {
        match self {
            Self::Here(image) => Ok(image.close()?),
            Self::Board(_) => Ok(()),
        }
    }
}
