//! Freeing what changes have replaced or removed.
//!
//! A commit lists its garbage in a record, and any client may free it, even several at once. Data
//! goes first and the list last, so after a crash the next client simply does it again.

use osd_models::{Key, transact};

use crate::format::{Entry, Extent, GARBAGE, Garbage, HOLE, NODES, Place, SLOTS};
use crate::tree::{FANOUT, MAX_HEIGHT};
use crate::{Error, Result, Wofs};

const RECORDS_AT_ONCE: usize = 512;

impl Wofs {
    /// Frees the space of all that has been replaced, cut or removed.
    pub fn reclaim(&self) -> Result<()> {
        let lists = self.first().with_retry(|osd| {
            let lists = transact(osd, self.options.partition, |transaction| {
                transaction.list::<Vec<Garbage>>(GARBAGE, 0, usize::MAX)
            })?;
            // Until their commits are durable, a power cut can put these bytes back in their files.
            if !lists.is_empty() {
                self.flush_first(osd)?;
            }
            Ok(lists)
        })?;
        let mut sweeper = Sweeper { wofs: self, extents: Vec::new(), records: Vec::new() };
        for (id, list) in lists {
            for garbage in list {
                match garbage {
                    Garbage::Bytes(extent) => sweeper.extents.push(extent),
                    Garbage::Entries(height, entries) => sweeper.descend(height, &entries)?,
                }
            }
            sweeper.forget(GARBAGE.key(id))?;
        }
        sweeper.sweep()
    }
}

struct Sweeper<'a> {
    wofs: &'a Wofs,
    extents: Vec<Extent>,
    /// Each comes after all that it refers to.
    records: Vec<Key>,
}

impl Sweeper<'_> {
    /// A node or slot that is missing has been dealt with.
    fn descend(&mut self, height: u8, entries: &[Entry]) -> Result<()> {
        if height > MAX_HEIGHT || entries.len() > 2 * FANOUT {
            return Err(Error::Damaged("a list of garbage is malformed".into()));
        }
        let entries = entries.iter().filter(|entry| entry.id != HOLE);
        if height > 0 {
            for key in entries.map(|entry| NODES.key(entry.id)) {
                let node =
                    self.wofs.transact(|transaction| Ok(transaction.get::<Vec<Entry>>(key)?))?;
                self.descend(height - 1, &node.unwrap_or_default())?;
                self.forget(key)?;
            }
            return Ok(());
        }
        let slots = entries.clone().map(|entry| SLOTS.key(entry.id));
        let places: Vec<Option<Place>> = self.wofs.transact(|transaction| {
            transaction.fetch(slots.clone())?;
            slots.clone().map(|slot| Ok(transaction.get(slot)?)).collect()
        })?;
        let extents =
            entries.zip(places).map(|(entry, place)| Extent { length: entry.length, place });
        self.extents.extend(extents);
        { slots }.try_for_each(|slot| self.forget(slot))
    }

    fn forget(&mut self, record: Key) -> Result<()> {
        self.records.push(record);
        if self.records.len() < RECORDS_AT_ONCE { Ok(()) } else { self.sweep() }
    }

    fn sweep(&mut self) -> Result<()> {
        self.wofs.free(&std::mem::take(&mut self.extents))?;
        let records = std::mem::take(&mut self.records);
        self.wofs.transact(|transaction| {
            records.iter().for_each(|record| transaction.delete(*record));
            Ok(())
        })
    }
}
