//! The uploads in progress.
//!
//! An upload writes to a data fork that its token names and no header does. It is alive while it
//! is in this table. Each is also listed on the medium, and whatever is listed there but not alive
//! gets swept away: that serves aborts, expiry, lost connections and restarts alike.

use osd_protocol::{Cause, ObjectId};
use osd_store::{Address, ForkId, Intent, Medium, Region};

use crate::catalog::{Catalog, one_record, realm, space, user_fork};
use crate::limits::{MAX_UPLOADS, UPLOAD_GRACE_MS, at_most};
use crate::refusal::Result;

/// A record for each upload, numbered by its token and holding its object's ID.
const LIST: ForkId =
    ForkId { realm: realm::DEVICE, container: 0, object: 1, space: space::UPLOADS, fork: 0 };

#[derive(Clone, Copy, Debug)]
pub struct Upload {
    pub token: u64,
    pub id: ObjectId,
    pub nexus: u64,
    pub length: u64,
    pub informed_size: u64,
    pub version: u64,
    /// The digest of the codecs that it began with, or 0.
    pub codecs: u64,
    pub last_used: u64,
}

impl Upload {
    pub fn data(&self) -> ForkId {
        user_fork(self.id, if self.codecs == 0 { space::DATA } else { space::CHUNKS }, self.token)
    }
}

/// The record in the object itself, which tells that no removal has taken the upload's data.
fn marker(id: ObjectId, token: u64) -> Address {
    Address { fork: user_fork(id, space::UPLOADS, 0), record: token }
}

fn listing(token: u64) -> Address {
    Address { fork: LIST, record: token }
}

impl<M: Medium> Catalog<'_, M> {
    pub fn list_upload(&mut self, id: ObjectId, token: u64) -> Result<()> {
        self.put(listing(token), [id.partition, id.object].map(u64::to_le_bytes).as_flattened())?;
        self.put(marker(id, token), &[])
    }

    pub fn unlist_upload(&mut self, id: ObjectId, token: u64) -> Result<()> {
        self.store.erase(one_record(marker(id, token)))?;
        Ok(self.store.erase(one_record(listing(token)))?)
    }

    pub fn is_token_listed(&mut self, token: u64) -> Result<bool> {
        self.small_record(listing(token), &mut [0; 16])
    }

    pub fn is_upload_intact(&mut self, id: ObjectId, token: u64) -> Result<bool> {
        self.small_record(marker(id, token), &mut [])
    }

    fn discard_upload(&mut self, token: u64) -> Result<()> {
        let mut words = [[0; 8]; 2];
        self.small_record(listing(token), words.as_flattened_mut())?;
        let [partition, object] = words.map(u64::from_le_bytes);
        let id = ObjectId::new(partition, object);
        self.store.intend(Intent::Remove);
        for data in [space::DATA, space::CHUNKS] {
            if self.is_upload_intact(id, token)? {
                self.store.erase(Region::fork(user_fork(id, data, token)))?;
            }
            self.store.release_reservation(user_fork(id, data, token))?;
        }
        self.unlist_upload(id, token)?;
        self.commit()
    }
}

pub struct Uploads {
    alive: heapless::Vec<Upload, MAX_UPLOADS>,
    needs_sweep: bool,
}

impl Uploads {
    pub fn new() -> Self {
        Self { alive: heapless::Vec::new(), needs_sweep: true }
    }

    pub fn get(&self, token: u64) -> Option<Upload> {
        self.alive.iter().find(|upload| upload.token == token).copied()
    }

    /// Makes sure that [`Self::update`] has room for a new upload.
    pub fn admit(&mut self, now: u64) -> Result<()> {
        if self.alive.is_full() {
            self.drop_idle(now, UPLOAD_GRACE_MS);
        }
        at_most(self.alive.len() + 1, MAX_UPLOADS, Cause::TooManyUploads)
    }

    pub fn update(&mut self, upload: Upload) {
        match self.alive.iter_mut().find(|known| known.token == upload.token) {
            Some(known) => *known = upload,
            None => self.alive.extend([upload]),
        }
    }

    pub fn end(&mut self, token: u64) {
        self.drop_if(|upload| upload.token == token);
    }

    pub fn disconnect(&mut self, nexus: u64) {
        self.drop_if(|upload| upload.nexus == nexus);
    }

    pub fn drop_idle(&mut self, now: u64, patience: u64) {
        self.drop_if(|upload| now.saturating_sub(upload.last_used) > patience);
    }

    fn drop_if(&mut self, dropped: impl Fn(&Upload) -> bool) {
        let before = self.alive.len();
        self.alive.retain(|upload| !dropped(upload));
        self.needs_sweep |= self.alive.len() < before;
    }

    /// Erases the uploads that are not alive. One that resists stays listed for the next sweep.
    pub fn sweep<M: Medium>(&mut self, catalog: &mut Catalog<'_, M>) {
        let mut rest = core::mem::take(&mut self.needs_sweep).then(|| Region::fork(LIST));
        while let Some(region) = rest
            && let Ok(Some(run)) = catalog.store.first_run(region)
        {
            if self.get(run.first).is_none() && catalog.discard_upload(run.first).is_err() {
                catalog.abort();
            }
            rest = region.after(run.end());
        }
    }
}
