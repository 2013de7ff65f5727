//! Which medium an image stands for, and its shape.

use std::fmt;

use osd_flash::{Geometry, Kind};
#[cfg(feature = "clap")]
use osd_protocol::text::parse_size;

use crate::error::Reason;

const NOR_SIZES: std::ops::RangeInclusive<u64> = 2 << 20..=256 << 20;

/// A kind of medium.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum MediaKind {
    /// Blocks that can be overwritten, as on a disk
    Block,
    /// A simulated SPI NOR flash chip
    Nor,
    /// A simulated NAND flash chip
    Nand,
}

impl MediaKind {
    pub(crate) fn of(chip: Option<Geometry>) -> Self {
        match chip.map(|geometry| geometry.kind) {
            None => Self::Block,
            Some(Kind::Nor) => Self::Nor,
            Some(Kind::Nand) => Self::Nand,
            Some(kind) => unreachable!("no image is made of {kind:?}"),
        }
    }
}

impl fmt::Display for MediaKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Block => "a block medium",
            Self::Nor => "NOR flash",
            Self::Nand => "NAND flash",
        })
    }
}

/// The medium of a new image. An existing image keeps its own, and must agree with what is given.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "clap", derive(clap::Args), command(about = None, long_about = None))]
#[non_exhaustive]
pub struct Media {
    /// The kind of medium [default: the image's own, or block]
    #[cfg_attr(feature = "clap", arg(long = "media", value_name = "KIND", value_enum))]
    pub kind: Option<MediaKind>,
    /// Flash: the bytes that are erased together [default: 16K to 64K for nor, 128K for nand]
    #[cfg_attr(feature = "clap", arg(long, value_name = "SIZE", value_parser = parse_size))]
    pub erase_size: Option<u64>,
    /// NAND: the bytes in a page [default: 2K]
    #[cfg_attr(feature = "clap", arg(long, value_name = "SIZE", value_parser = parse_size))]
    pub page_size: Option<u64>,
    /// NAND: the spare bytes of a page [default: one for every 32]
    #[cfg_attr(feature = "clap", arg(long, value_name = "SIZE", value_parser = parse_size))]
    pub spare_size: Option<u64>,
    /// NAND: the blocks that a new chip has marked as bad
    #[cfg_attr(feature = "clap", arg(long, value_name = "N,...", value_delimiter = ','))]
    pub bad_blocks: Vec<u32>,
}

impl Media {
    /// The size of a new image for which none is given.
    #[doc(hidden)]
    pub fn usual_size(&self) -> u64 {
        match self.kind {
            None | Some(MediaKind::Block) => 1 << 30,
            Some(MediaKind::Nor) => 32 << 20,
            Some(MediaKind::Nand) => 128 << 20,
        }
    }

    /// The chip for a new image of `size` bytes, which takes the place of one with chip `old`.
    pub(crate) fn plan(
        &self,
        size: u64,
        old: Option<Geometry>,
    ) -> Result<Option<Geometry>, Reason> {
        let rule = |holds, rule| if holds { Ok(()) } else { Err(Reason::Media(rule)) };
        let kind = self.kind.unwrap_or(MediaKind::of(old));
        let old = old.filter(|_| kind == MediaKind::of(old));
        let pages = self.page_size.or(self.spare_size).is_some() || !self.bad_blocks.is_empty();
        rule(kind == MediaKind::Nand || !pages, "only NAND has pages, spare bytes and bad blocks")?;
        let usual = match kind {
            MediaKind::Block => {
                return rule(self.erase_size.is_none(), "only flash is erased").map(|()| None);
            }
            MediaKind::Nor => {
                let possible = size.is_power_of_two() && NOR_SIZES.contains(&size);
                rule(possible, "the size of a NOR chip is a power of two from 2 to 256 MiB")?;
                old.filter(|old| old.size() == size).unwrap_or(Geometry::nor(size as u32))
            }
            MediaKind::Nand => old.unwrap_or(Geometry::nand(0, 128 << 10, 2048)),
        };
        let narrow = |bytes: u64| bytes.try_into().unwrap_or(u32::MAX);
        let block_size = self.erase_size.map_or(usual.block_size, narrow);
        let spare_size = self.spare_size.or(self.page_size.map(|page| page / 32));
        let mut geometry = usual;
        geometry.blocks = narrow(size.checked_div(block_size.into()).unwrap_or(0));
        geometry.block_size = block_size;
        geometry.page_size = self.page_size.map_or(usual.page_size, narrow);
        geometry.spare_size = spare_size.map_or(usual.spare_size, narrow);
        geometry.check()?;
        rule(geometry.size() == size, "the size of a chip is a whole number of erase blocks")?;
        let roomy = geometry.layout().check(geometry.medium_size()).is_ok();
        rule(roomy, "the chip is too small: less than 1 MiB of it would be left for the store")?;
        let on_chip = self.bad_blocks.iter().all(|block| *block < geometry.blocks);
        rule(on_chip, "a bad block lies beyond the chip")?;
        if self.bad_blocks.len() > geometry.spare_blocks() as usize {
            return Err(osd_flash::MountError::BadBlocks(geometry.spare_blocks()).into());
        }
        Ok(Some(geometry))
    }

    /// Refuses an image that is not what was asked for.
    pub(crate) fn check(&self, chip: Option<Geometry>) -> Result<(), Reason> {
        let found = MediaKind::of(chip);
        if let Some(wanted) = self.kind.filter(|wanted| *wanted != found) {
            return Err(Reason::OtherKind { found, wanted });
        }
        let sizes = chip.map(|chip| [chip.block_size, chip.page_size, chip.spare_size]);
        let given = [self.erase_size, self.page_size, self.spare_size];
        let names = ["erase size", "page size", "spare size"];
        for ((given, found), name) in given.into_iter().zip(sizes.unwrap_or_default()).zip(names) {
            if given.is_some_and(|given| given != u64::from(found)) {
                return Err(Reason::OtherShape { name, found });
            }
        }
        Ok(())
    }
}
