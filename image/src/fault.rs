//! What a test bench can do to an image's flash chip. No command of the device leads here.

use osd_flash::sim::Simulator;
#[cfg(feature = "clap")]
use osd_protocol::text::parse_size;
use serde::{Deserialize, Serialize};

use crate::error::Reason;

/// Something to do to the chip.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "fault", rename_all = "kebab-case", deny_unknown_fields)]
#[cfg_attr(feature = "clap", derive(clap::Subcommand))]
pub enum Fault {
    /// Cut the power; it comes back at once, and the firmware starts afresh
    CutPower {
        /// Let N more programs and erases finish, and cut in the middle of the next
        #[cfg_attr(feature = "clap", arg(long, value_name = "N"))]
        after: Option<u64>,
    },
    /// Make programs and erases in a block fail
    FailBlock {
        /// The erase block [default: the next that is programmed or erased]
        block: Option<u32>,
    },
    /// Invert a bit of the chip
    FlipBit {
        /// Its byte, as an offset in the image
        #[cfg_attr(feature = "clap", arg(value_parser = parse_size))]
        offset: u64,
        /// Which bit, from 0 to 7
        #[cfg_attr(feature = "clap", arg(default_value_t = 0))]
        #[serde(default)]
        bit: u8,
    },
    /// Make each block fail once it has been erased so often since the image was opened
    WearOut {
        /// The erases that every block survives; some survive a quarter more
        erases: u32,
    },
}

impl Fault {
    pub(crate) fn inflict(self, chip: &Simulator) -> Result<(), Reason> {
        let geometry = chip.geometry();
        let below = |what, number: u64, limit: u64| match number < limit {
            true => Ok(()),
            false => Err(Reason::BeyondChip { what, last: limit - 1 }),
        };
        match self {
            Self::CutPower { after: None } => chip.cut_power(),
            Self::CutPower { after: Some(changes) } => chip.cut_power_after(changes),
            Self::FailBlock { block: None } => chip.fail_after(0),
            Self::FailBlock { block: Some(block) } => {
                below("blocks", block.into(), geometry.blocks.into())?;
                chip.fail_block(block);
            }
            Self::FlipBit { offset, bit } => {
                below("bytes", offset, geometry.raw_size())?;
                below("bits", bit.into(), 8)?;
                chip.flip_bit(offset, bit)?;
            }
            Self::WearOut { erases } => chip.set_endurance(erases),
        }
        Ok(())
    }
}
