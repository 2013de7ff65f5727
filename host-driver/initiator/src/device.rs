//! The device as a whole: format, flush, capacity, preallocation and check.

use osd_protocol::attribute::{PREALLOCATION_SIZES, root};
use osd_protocol::cdb::Action;
use osd_protocol::inquiry;
use osd_protocol::vendor::{CheckItem, Damage};

use crate::command::Command;
use crate::paged::Trail;
use crate::vendor::{Message, UNKNOWN_ITEM, take_item};
use crate::{Cause, Error, ObjectId, Osd, Paged, Result};

const SCOPE_OBJECT: u8 = 0;
const SCOPE_ATTRIBUTES: u8 = 1;
/// For FLUSH the byte range, and for the other commands everything beneath the object.
pub(crate) const SCOPE_WIDE: u8 = 2;

/// What must become durable. The device may flush more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flush {
    /// A partition and all that is in it.
    Partition(u64),
    /// A collection and its members.
    Collection(ObjectId),
    /// A user object's data and attributes.
    Object(ObjectId),
    /// A user object's attributes.
    Attributes(ObjectId),
    /// A range of a user object, and its attributes.
    Range {
        /// The object.
        id: ObjectId,
        /// The first byte, which is not beyond the end.
        offset: u64,
        /// The number of bytes.
        length: u64,
    },
}

/// The device's space, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capacity {
    /// All of it.
    pub total: u64,
    /// What is taken.
    pub used: u64,
}

impl Capacity {
    /// What is left.
    pub fn free(self) -> u64 {
        self.total.saturating_sub(self.used)
    }
}

/// The state of a device's flash chip. Blocks are its units of erasing.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Wear {
    /// Whether the chip is NAND and not NOR.
    pub nand: bool,
    /// Whether it takes no more writes.
    pub read_only: bool,
    /// The bytes in a block.
    pub block_size: u32,
    /// All blocks.
    pub blocks: u32,
    /// Those that are out of use, from the factory or since.
    pub bad_blocks: u32,
    /// How many more may fail before the chip turns read-only.
    pub spare_blocks: u32,
    /// The erases of the least worn good block.
    pub least_erases: u32,
    /// The mean of the good blocks' erases.
    pub mean_erases: f64,
    /// The erases of the most worn good block.
    pub most_erases: u32,
    /// The bytes that the store has written since formatting: data, metadata and journal.
    pub written: u64,
    /// The bytes that were programmed for them.
    pub programmed: u64,
    /// The flipped bits that were repaired.
    pub repaired_bits: u64,
}

impl Wear {
    /// The bytes programmed for each one written.
    pub fn write_amplification(&self) -> f64 {
        self.programmed as f64 / self.written.max(1) as f64
    }
}

/// How space is kept for objects that grow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PreallocationPolicy {
    /// The informed size, or else a granularity that grows with the object.
    Mgpa = 0,
    /// One granularity.
    Fixed = 1,
    /// Not at all.
    None = 2,
}

/// The settings of preallocation. Sizes are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Preallocation {
    /// The policy in force.
    pub policy: PreallocationPolicy,
    /// MGPA: the object sizes from which the second and the third granularity apply.
    pub boundaries: [u64; 2],
    /// MGPA: how much is kept at a time.
    pub granularities: [u64; 3],
    /// The fixed policy: how much is kept at a time.
    pub fixed_granularity: u64,
}

/// A step of a check.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CheckStep {
    /// The bytes that this step verified.
    pub verified: u64,
    /// What it found wrong.
    pub damage: Vec<Damage>,
}

impl Osd {
    /// Erases everything (FORMAT OSD). Without `capacity`, the device uses all of its medium.
    pub fn format(&mut self, capacity: Option<u64>) -> Result<()> {
        self.perform(Command::new(Action::FormatOsd, ObjectId::ROOT).length(capacity.unwrap_or(0)))
    }

    /// Makes every command so far survive power loss.
    pub fn flush(&mut self) -> Result<()> {
        let flushed =
            self.perform(Command::new(Action::FlushOsd, ObjectId::ROOT).flags(SCOPE_WIDE));
        match flushed.as_ref().err().and_then(Error::cause) {
            // A partition can be more open than the root, and any flush makes everything durable.
            Some(Cause::CredentialRequired | Cause::MethodTooWeak) if self.changed != 0 => {
                self.flush_only(Flush::Partition(self.changed))
            }
            _ => flushed,
        }
    }

    /// As [`Self::flush`], for a part of the device, which must exist.
    pub fn flush_only(&mut self, part: Flush) -> Result<()> {
        self.perform(match part {
            Flush::Partition(partition) => {
                Command::new(Action::FlushPartition, ObjectId::partition(partition))
                    .flags(SCOPE_WIDE)
            }
            Flush::Collection(id) => Command::new(Action::FlushCollection, id).flags(SCOPE_WIDE),
            Flush::Object(id) => Command::new(Action::Flush, id).flags(SCOPE_OBJECT),
            Flush::Attributes(id) => Command::new(Action::Flush, id).flags(SCOPE_ATTRIBUTES),
            Flush::Range { id, offset, length } => {
                Command::new(Action::Flush, id).flags(SCOPE_WIDE).start(offset).length(length)
            }
        })
    }

    /// The device's space.
    pub fn capacity(&mut self) -> Result<Capacity> {
        let names = [root::TOTAL_CAPACITY, root::USED_CAPACITY];
        let got = self.get_attributes(ObjectId::ROOT, &names)?;
        Ok(Capacity { total: got.required(names[0])?, used: got.required(names[1])? })
    }

    /// The state of the device's flash chip, if it has one.
    pub fn wear(&mut self) -> Result<Option<Wear>> {
        let page = self.link.optional_page(inquiry::WEAR_PAGE, self.timeout)?;
        let Some(page) = page else { return Ok(None) };
        let wear = inquiry::Wear::decode(&page).ok_or(Error::BadReply("a short page of wear"))?;
        let good = wear.blocks.get().saturating_sub(wear.bad_blocks.get());
        Ok(Some(Wear {
            nand: wear.nand != 0,
            read_only: wear.read_only != 0,
            mean_erases: wear.total_erases.get() as f64 / f64::from(good.max(1)),
            block_size: wear.block_size.get(),
            blocks: wear.blocks.get(),
            bad_blocks: wear.bad_blocks.get(),
            spare_blocks: wear.spare_blocks.get(),
            least_erases: wear.least_erases.get(),
            most_erases: wear.most_erases.get(),
            written: wear.written.get(),
            programmed: wear.programmed.get(),
            repaired_bits: wear.repaired_bits.get(),
        }))
    }

    /// The settings of preallocation.
    pub fn preallocation(&mut self) -> Result<Preallocation> {
        let names = [&PREALLOCATION_SIZES[..], &[root::PREALLOCATION]].concat();
        let got = self.get_attributes(ObjectId::ROOT, &names)?;
        let code = got.required(root::PREALLOCATION)?;
        let policy =
            [PreallocationPolicy::Mgpa, PreallocationPolicy::Fixed, PreallocationPolicy::None]
                .into_iter()
                .find(|policy| *policy as u64 == code)
                .ok_or(Error::BadReply("an unknown preallocation policy"))?;
        let [s1, s2, g1, g2, g3, fixed] = PREALLOCATION_SIZES.map(|name| got.required(name));
        Ok(Preallocation {
            policy,
            boundaries: [s1?, s2?],
            granularities: [g1?, g2?, g3?],
            fixed_granularity: fixed?,
        })
    }

    /// Changes the settings of preallocation, all in one command.
    pub fn set_preallocation(&mut self, settings: &Preallocation) -> Result<()> {
        let ([s1, s2], [g1, g2, g3]) = (settings.boundaries, settings.granularities);
        let sizes = [s1, s2, g1, g2, g3, settings.fixed_granularity].map(u64::to_be_bytes);
        let policy = [settings.policy as u8];
        let mut values = vec![(root::PREALLOCATION, &policy[..])];
        values.extend(PREALLOCATION_SIZES.into_iter().zip(sizes.iter().map(|size| &size[..])));
        self.set_attributes(ObjectId::ROOT, &values)
    }

    /// Checks the structure of the store and then all of its data, a step for each item.
    pub fn check(&mut self) -> Paged<'_, CheckStep> {
        let mut trail = Trail::default();
        Paged::new(self, move |osd| {
            let cursor = Message::new(&trail.cursor);
            let command = Command::new(Action::Check, ObjectId::ROOT).parameters(cursor.bytes());
            let mut reply = osd.run(command.allocating(osd.page_size()))?.data;
            let mut damage = Vec::new();
            loop {
                match take_item(&mut reply)? {
                    CheckItem::Damage(found) => damage.push(found),
                    CheckItem::End { verified, next } => {
                        return Ok((vec![CheckStep { verified, damage }], trail.advance(next)?));
                    }
                    _ => return Err(UNKNOWN_ITEM),
                }
            }
        })
    }
}
