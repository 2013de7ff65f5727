//! Checkpoints: objects on many devices that one record on the first makes visible.
//!
//! Each attempt at a checkpoint is a draft with objects of its own, so nothing that a straggler of
//! one attempt writes can reach another.

use std::collections::HashSet;
use std::ops::Range;

use osd_initiator::protocol::FIRST_ID;
use osd_initiator::protocol::attribute::user;
use osd_initiator::{Cause, Form, Listing, ObjectId, Osd, Riders};
use serde::{Deserialize, Serialize};

use crate::error::ensure;
use crate::layout::Share;
use crate::{Error, Fork, Key, Label, Layout, Result, Transaction, in_parallel, transact};

const KIND: &str = "checkpoints 1";
const LAST_DRAFT: Key = Fork { object: 1, fork: 1 }.key(0);
/// The plan of each draft. It stays for as long as the objects are wanted.
const PLANS: Fork = Fork { object: 2, fork: 1 };
/// The draft behind each checkpoint's number.
const PUBLISHED: Fork = Fork { object: 3, fork: 1 };
/// An object's ID is its draft, and this many bits for the part.
const PART_BITS: u32 = 16;

/// For each rank that has begun to write, whether it has finished.
const fn progress(draft: Draft) -> Fork {
    Fork { object: 4, fork: draft.0 }
}

/// One attempt at a checkpoint. Whoever began it passes its number to the ranks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Draft(pub u64);

#[derive(Serialize, Deserialize)]
struct Plan {
    layout: Layout,
    published: bool,
}

/// A published checkpoint. Once it is removed or replaced, reads fail with [`Error::NotFound`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    number: u64,
    draft: Draft,
    layout: Layout,
}

impl Checkpoint {
    /// The number that it was published under.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// How it was written.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }
}

/// One client's view of the numbered checkpoints in a partition of several devices.
pub struct Checkpoints {
    devices: Vec<Osd>,
    partition: u64,
}

impl Checkpoints {
    /// Makes an empty set, in a partition that holds nothing else.
    pub fn create(mut devices: Vec<Osd>, partition: u64) -> Result<Self> {
        ensure(partition >= FIRST_ID, "partitions start at 0x10000")?;
        Label::create(&mut devices, partition, KIND, &())?;
        Ok(Self { devices, partition })
    }

    /// Opens a set, given its devices in the order of [`Self::create`].
    pub fn open(mut devices: Vec<Osd>, partition: u64) -> Result<Self> {
        Label::open::<()>(&mut devices, partition, KIND, "set of checkpoints")?;
        Ok(Self { devices, partition })
    }

    /// Creates the objects of a new draft, and informs the devices of their sizes.
    pub fn begin(&mut self, layout: &Layout) -> Result<Draft> {
        layout.check(self.devices.len())?;
        let draft = self.change(|transaction| {
            let draft = transaction.get::<u64>(LAST_DRAFT)?.unwrap_or(0).saturating_add(1);
            transaction.put(LAST_DRAFT, &draft);
            transaction.put(PLANS.key(draft), &Plan { layout: layout.clone(), published: false });
            Ok(Draft(draft))
        })?;
        let parts = layout.parts().iter().enumerate().map(|(index, part)| (index, part.size));
        self.on_parts(draft, layout, parts, true, |osd, id, size| {
            let riders = Riders::new().set(user::INFORMED_SIZE, size.to_be_bytes());
            osd.with(riders, |osd| osd.create(id)).map(drop)
        })?;
        Ok(draft)
    }

    /// Writes all data of a rank, durably. A rank gets one try at a draft: a second fails with
    /// [`Error::Exists`], since the first may only be slow.
    pub fn write(&mut self, draft: Draft, rank: u32, mut data: &[u8]) -> Result<()> {
        let (state, devices) = (progress(draft).key(rank.into()), self.devices.len());
        let (layout, shares) = self.change(|transaction| {
            let Plan { layout, .. } = plan(transaction, draft, devices)?;
            let shares = layout.shares(rank)?;
            let size: u64 = shares.iter().map(Share::size).sum();
            ensure(size == data.len() as u64, "the data is not the size of the rank's share")?;
            if transaction.get::<bool>(state)?.is_some() {
                return Err(Error::Exists("rank's data"));
            }
            transaction.put(state, &false);
            Ok((layout, shares))
        })?;
        let pieces = shares.iter().map(|share| {
            (share.part, (share, data.split_off(..share.size() as usize).unwrap_or_default()))
        });
        self.on_parts(draft, &layout, pieces, true, |osd, id, (share, data)| {
            share.in_turns(|ranges, bytes| osd.write_ranges(id, ranges, &data[bytes], Form::Auto))
        })?;
        self.change(|transaction| {
            plan(transaction, draft, devices)?;
            transaction.put(state, &true);
            Ok(())
        })
    }

    /// Makes a draft visible under `number`, in place of any checkpoint that had that number.
    /// Fails with [`Error::Incomplete`] until every rank has written.
    pub fn publish(&mut self, draft: Draft, number: u64) -> Result<()> {
        let devices = self.devices.len();
        let replaced = self.change(|transaction| {
            let Plan { layout, published } = plan(transaction, draft, devices)?;
            ensure(!published, "the draft is published already")?;
            // A rank that has finished stays so, which is why a mere list will do.
            let states = transaction.list::<bool>(progress(draft), 0, usize::MAX)?;
            let finished = |rank: &u32| states.get(*rank as usize) == Some(&((*rank).into(), true));
            if let Some(rank) = (0..layout.ranks()).find(|rank| !finished(rank)) {
                return Err(Error::Incomplete(rank));
            }
            let replaced = unpublish(transaction, number)?;
            transaction.put(PLANS.key(draft.0), &Plan { layout, published: true });
            transaction.put(PUBLISHED.key(number), &draft);
            Ok(replaced)
        })?;
        if replaced { self.sweep() } else { Ok(()) }
    }

    /// The numbers of the published checkpoints, in ascending order.
    pub fn list(&mut self) -> Result<Vec<u64>> {
        let listed =
            self.view(|transaction| transaction.list::<Draft>(PUBLISHED, 0, usize::MAX))?;
        Ok(listed.into_iter().map(|(number, _)| number).collect())
    }

    /// Finds a published checkpoint.
    pub fn get(&mut self, number: u64) -> Result<Checkpoint> {
        let devices = self.devices.len();
        self.view(|transaction| {
            let draft = transaction.get(PUBLISHED.key(number))?.ok_or(GONE)?;
            Ok(Checkpoint { number, draft, layout: plan(transaction, draft, devices)?.layout })
        })
    }

    /// Reads what a rank wrote.
    pub fn read(&mut self, checkpoint: &Checkpoint, rank: u32) -> Result<Vec<u8>> {
        let Checkpoint { draft, layout, .. } = checkpoint;
        let shares = layout.shares(rank)?;
        let size = shares.iter().map(Share::size).sum::<u64>() as usize;
        let mut data = Vec::new();
        ensure(data.try_reserve_exact(size).is_ok(), "the rank's share does not fit in memory")?;
        data.resize(size, 0);
        let mut rest = &mut data[..];
        let pieces = shares.iter().map(|share| {
            (share.part, (share, rest.split_off_mut(..share.size() as usize).unwrap_or_default()))
        });
        self.on_parts(*draft, layout, pieces, false, |osd, id, (share, data)| {
            share.in_turns(|ranges, bytes| read_exactly(osd, id, ranges, &mut data[bytes]))
        })?;
        Ok(data)
    }

    /// Reads the checkpoint as one file, as a restart with other ranks would. Returns the number of
    /// bytes, which is less than `buffer` holds only at the end.
    pub fn read_at(
        &mut self,
        checkpoint: &Checkpoint,
        offset: u64,
        mut buffer: &mut [u8],
    ) -> Result<usize> {
        let Checkpoint { draft, layout, .. } = checkpoint;
        let (mut skip, mut total, mut pieces) = (offset, 0, Vec::new());
        for (index, part) in layout.parts().iter().enumerate() {
            let length = part.size.saturating_sub(skip).min(buffer.len() as u64);
            if let Some(piece) = buffer.split_off_mut(..length as usize).filter(|_| length > 0) {
                total += piece.len();
                pieces.push((index, ([skip..skip + length; 1], piece)));
            }
            skip = skip.saturating_sub(part.size);
        }
        self.on_parts(*draft, layout, pieces, false, |osd, id, (ranges, piece)| {
            read_exactly(osd, id, &ranges, piece)
        })?;
        Ok(total)
    }

    /// Removes a published checkpoint.
    pub fn remove(&mut self, number: u64) -> Result<()> {
        self.change(|transaction| unpublish(transaction, number)?.then_some(()).ok_or(GONE))?;
        self.sweep()
    }

    /// Removes all drafts that are not published, and whatever a crash left behind. Ranks that
    /// still write to such a draft fail.
    pub fn discard_drafts(&mut self) -> Result<()> {
        for (draft, _) in self.plans()?.into_iter().filter(|(_, plan)| !plan.published) {
            self.change(|transaction| {
                if transaction.get::<Plan>(PLANS.key(draft))?.is_some_and(|plan| !plan.published) {
                    forget(transaction, Draft(draft));
                }
                Ok(())
            })?;
        }
        self.sweep()
    }

    /// Removes the objects that have no plan. A plan is older than its objects, so they are listed
    /// first.
    fn sweep(&mut self) -> Result<()> {
        let partition = self.partition;
        let lists = in_parallel(&mut self.devices, |osd| {
            osd.list(Listing::Objects(partition)).collect::<Result<Vec<_>, _>>()
        });
        let wanted: HashSet<_> = self.plans()?.into_iter().map(|(draft, _)| draft).collect();
        // Another client's removal of a plan must not be undone by a power cut after this.
        self.devices[0].flush()?;
        let swept = in_parallel(self.devices.iter_mut().zip(lists), |(osd, objects)| {
            for object in objects?.into_iter().filter(|id| !wanted.contains(&(id >> PART_BITS))) {
                match osd.remove(ObjectId::new(partition, object)) {
                    Err(error) if error.cause() == Some(Cause::NoSuchObject) => {}
                    result => result?,
                }
            }
            Ok(osd.flush()?)
        });
        swept.into_iter().collect()
    }

    fn plans(&mut self) -> Result<Vec<(u64, Plan)>> {
        self.view(|transaction| transaction.list(PLANS, 0, usize::MAX))
    }

    fn view<T>(&mut self, body: impl FnMut(&mut Transaction<'_>) -> Result<T>) -> Result<T> {
        transact(&mut self.devices[0], self.partition, body)
    }

    fn change<T>(&mut self, body: impl FnMut(&mut Transaction<'_>) -> Result<T>) -> Result<T> {
        let result = self.view(body)?;
        self.devices[0].flush()?;
        Ok(result)
    }

    /// Does a job on each of some parts, on all their devices at once.
    fn on_parts<J: Send>(
        &mut self,
        draft: Draft,
        layout: &Layout,
        jobs: impl IntoIterator<Item = (usize, J)>,
        flush: bool,
        work: impl Fn(&mut Osd, ObjectId, J) -> osd_initiator::Result<()> + Sync,
    ) -> Result<()> {
        layout.check(self.devices.len())?;
        let mut queues: Vec<_> = self.devices.iter_mut().map(|osd| (osd, Vec::new())).collect();
        for (part, job) in jobs {
            let id = ObjectId::new(self.partition, draft.0 << PART_BITS | part as u64);
            queues[layout.parts()[part].device].1.push((id, job));
        }
        queues.retain(|(_, jobs)| !jobs.is_empty());
        let results = in_parallel(queues, |(osd, jobs)| {
            jobs.into_iter().try_for_each(|(id, job)| work(osd, id, job))?;
            if flush { osd.flush() } else { Ok(()) }
        });
        results.into_iter().collect::<Result<(), _>>().map_err(|error| match error.cause() {
            Some(Cause::NoSuchObject) => GONE,
            _ => error.into(),
        })
    }
}

const GONE: Error = Error::NotFound("checkpoint");

fn plan(transaction: &mut Transaction<'_>, draft: Draft, devices: usize) -> Result<Plan> {
    let plan: Plan = transaction.get(PLANS.key(draft.0))?.ok_or(GONE)?;
    plan.layout.check(devices)?;
    Ok(plan)
}

fn forget(transaction: &mut Transaction<'_>, draft: Draft) {
    transaction.delete(PLANS.key(draft.0));
    transaction.clear(progress(draft));
}

/// Tells whether there was such a checkpoint.
fn unpublish(transaction: &mut Transaction<'_>, number: u64) -> Result<bool> {
    let Some(draft) = transaction.get(PUBLISHED.key(number))? else { return Ok(false) };
    transaction.delete(PUBLISHED.key(number));
    forget(transaction, draft);
    Ok(true)
}

fn read_exactly(
    osd: &mut Osd,
    id: ObjectId,
    ranges: &[Range<u64>],
    buffer: &mut [u8],
) -> osd_initiator::Result<()> {
    let whole = osd.read_ranges(id, ranges, buffer, Form::Auto)? == buffer.len();
    if whole { Ok(()) } else { Err(osd_initiator::Sense::new(Cause::ReadPastEnd).about(id).into()) }
}
