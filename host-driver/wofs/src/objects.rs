//! The objects that hold file data: storing, loading and freeing them, on all devices at once.

use std::sync::atomic::Ordering;

use osd_initiator::protocol::record::{Condition, Records, Scope, Versioning};
use osd_initiator::{Batch, Osd};
use osd_models::in_parallel;

use crate::error::ensure;
use crate::format::{Extent, Place};
use crate::session::Session;
use crate::{Error, Result, Wofs};

/// File data leaves one part in this many of the first device to metadata.
pub(crate) const DATA_HEADROOM: u64 = 16;
/// New names leave one part in this many, because removing a file also writes records.
pub(crate) const NAME_HEADROOM: u64 = 32;
const FREED_AT_ONCE: usize = 128;

/// The bytes of an extent as records. It is not empty.
pub(crate) fn records(place: Place, length: u64) -> Records {
    let first = place.start.into();
    Records { object: place.object, fork: 0, first, last: length.saturating_add(first).max(1) - 1 }
}

fn has_room(osd: &mut Osd, bytes: u64, headroom: u64) -> Result<bool> {
    let capacity = osd.capacity()?;
    Ok(capacity.free() >= bytes + capacity.total / headroom)
}

impl Wofs {
    /// Fails unless one part in `headroom` of the first device is free, or can be freed.
    pub(crate) fn require_room(&self, headroom: u64) -> Result<()> {
        let has_room = || self.first().with_retry(|osd| has_room(osd, 0, headroom));
        ensure(has_room()? || self.reclaim().and_then(|()| has_room())?, Error::Full)
    }

    /// Stores `objects` so that no power cut can take them and leave a later commit. Their extents
    /// are added to `extents` even on failure, for the caller to free.
    pub(crate) fn store(
        &self,
        session: &Session,
        objects: &[Vec<u8>],
        extents: &mut Vec<Extent>,
    ) -> Result<()> {
        let from = extents.len();
        extents
            .extend(objects.iter().map(|bytes| Extent { length: bytes.len() as u64, place: None }));
        let extents = &mut extents[from..];
        let everywhere = || (0..self.members.len() as u16).collect::<Vec<_>>();
        let (mut roomy, mut reclaimed) = (everywhere(), false);
        let mut waiting: Vec<_> = (0..objects.len()).collect();
        while !waiting.is_empty() {
            if roomy.is_empty() {
                ensure(!reclaimed, Error::Full)?;
                self.reclaim()?;
                (roomy, reclaimed) = (everywhere(), true);
            }
            let turn = self.turn.fetch_add(waiting.len(), Ordering::Relaxed);
            let mut jobs = Vec::new();
            for (turn, index) in (turn..).zip(waiting.drain(..)) {
                let place = Place {
                    device: roomy[turn % roomy.len()],
                    object: session.new_id()?,
                    start: 0,
                };
                extents[index].place = Some(place);
                jobs.push((place, index));
            }
            let refused = self.on_devices(jobs, |osd, jobs| {
                let mut stored = 0;
                while let Some(&(place, index)) = jobs.get(stored)
                    && self.store_one(osd, place, &objects[index])?
                {
                    stored += 1;
                }
                // The first device keeps the order of its own commands, and the commit comes later.
                if stored > 0 && jobs[0].0.device != 0 {
                    osd.flush()?;
                }
                Ok(jobs[stored..].to_vec())
            })?;
            for (place, index) in refused.into_iter().flatten() {
                roomy.retain(|device| *device != place.device);
                waiting.push(index);
            }
        }
        Ok(())
    }

    /// Tells whether there was room.
    fn store_one(&self, osd: &mut Osd, place: Place, bytes: &[u8]) -> Result<bool> {
        let (partition, length) = (self.options.partition, bytes.len() as u64);
        if place.device == 0 && !has_room(osd, length, DATA_HEADROOM)? {
            return Ok(false);
        }
        let written =
            osd.write_records(partition, records(place, length), Versioning::None(1), bytes);
        match written.map_err(Error::from) {
            Err(Error::Full) => {
                // The write may have been split, and have left its first part.
                osd.reset_records(partition, Scope::Object(place.object), Condition::None)?;
                Ok(false)
            }
            written => written.map(|_| true),
        }
    }

    /// Fills the start of `buffer` with `extents`, and returns the number of bytes.
    pub(crate) fn load(&self, extents: &[Extent], mut buffer: &mut [u8]) -> Result<usize> {
        let (mut total, mut jobs) = (0, Vec::new());
        for extent in extents {
            let target = buffer.split_off_mut(..extent.length as usize).unwrap_or_default();
            total += target.len();
            match extent.place {
                Some(place) => jobs.push((place, target)),
                None => target.fill(0),
            }
        }
        self.on_devices(jobs, |osd, jobs| {
            jobs.iter_mut().try_for_each(|(place, target)| self.load_one(osd, *place, target))
        })?;
        Ok(total)
    }

    /// Reads records, since a plain READ would give zeros for bytes that have been freed.
    fn load_one(&self, osd: &mut Osd, place: Place, target: &mut [u8]) -> Result<()> {
        let (wanted, mut filled) = (records(place, target.len() as u64), 0);
        osd.visit_records(self.options.partition, wanted, Condition::None, |run, bytes| {
            let follows = run.length == 1 && run.first == wanted.first + filled as u64;
            if let Some(target) = target[filled..].get_mut(..bytes.len()).filter(|_| follows) {
                target.copy_from_slice(bytes);
                filled += bytes.len();
            }
            Ok(())
        })?;
        if filled == target.len() { Ok(()) } else { Err(self.lacks(place)) }
    }

    pub(crate) fn lacks(&self, place: Place) -> Error {
        let device = &self.members[usize::from(place.device)].name;
        Error::Damaged(format!("{device} lacks bytes of object {:#x}", place.object))
    }

    /// Frees extents durably. Doing so twice does no harm.
    pub(crate) fn free(&self, extents: &[Extent]) -> Result<()> {
        let jobs = extents.iter().filter_map(|extent| Some((extent.place?, extent.length)));
        let freed = self.on_devices(jobs, |osd, jobs| {
            for jobs in jobs.chunks(FREED_AT_ONCE) {
                let mut batch = Batch::new();
                for &(place, length) in jobs {
                    batch.reset(Scope::Records(records(place, length)), Condition::None);
                    // This stops at the first byte that another extent still has. So the object
                    // goes with its last extent, and nobody has to count them.
                    batch.reset(Scope::Object(place.object), Condition::Until(1));
                }
                osd.batch(self.options.partition, &batch)?;
            }
            Ok(osd.flush()?)
        });
        freed.map(drop)
    }

    /// Gives each device its jobs, in a thread of its own. `work` may run a second time.
    pub(crate) fn on_devices<J: Send, T: Send>(
        &self,
        jobs: impl IntoIterator<Item = (Place, J)>,
        work: impl Fn(&mut Osd, &mut [(Place, J)]) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let mut queues: Vec<_> = self.members.iter().map(|member| (member, Vec::new())).collect();
        for (place, job) in jobs {
            let unknown = || Error::Damaged(format!("object {:#x} is on no device", place.object));
            queues.get_mut(usize::from(place.device)).ok_or_else(unknown)?.1.push((place, job));
        }
        queues.retain(|(_, jobs)| !jobs.is_empty());
        let results =
            in_parallel(queues, |(member, mut jobs)| member.with_retry(|osd| work(osd, &mut jobs)));
        results.into_iter().collect()
    }
}
