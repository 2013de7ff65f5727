//! Uploads on the medium.
//!
//! An upload writes to a data fork that its token names and no header does. It is alive while it
//! is in the [table](crate::shared::Uploads). Each is also listed on the medium, and whatever is
//! listed there but not alive gets swept away: that serves aborts, expiry, lost connections and
//! restarts alike.

use osd_protocol::ObjectId;
use osd_store::{Address, ForkId, Intent, Placement, Region, Run};

use super::{Catalog, one_record, realm, space, user_fork};
use crate::records::Records;
use crate::refusal::Result;
use crate::shared::Upload;

/// A record for each upload, numbered by its token and holding its object's ID.
const LIST: ForkId =
    ForkId { realm: realm::DEVICE, container: 0, object: 1, space: space::UPLOADS, fork: 0 };

/// The fork that an upload writes to.
pub fn upload_fork(upload: &Upload) -> ForkId {
    let space = if upload.codecs == 0 { space::DATA } else { space::CHUNKS };
    user_fork(upload.id, space, upload.token)
}

/// The record in the object itself, which tells that no removal has taken the upload's data.
fn marker(id: ObjectId, token: u64) -> Address {
    Address { fork: user_fork(id, space::UPLOADS, 0), record: token }
}

fn listing(token: u64) -> Address {
    Address { fork: LIST, record: token }
}

/// Lists a new upload to `id`, whose data is now in the fork `present`, and returns its token.
pub fn list_upload(records: &mut Records<'_, '_>, id: ObjectId, present: u64) -> Result<u64> {
    // The token goes into every key of the data, so it is kept short.
    let mut token = records.platform().random() >> 32;
    while [0, present].contains(&token)
        || records.shared().uploads.get(token).is_some()
        || records.first_run(one_record(listing(token)))?.is_some()
    {
        token += 1;
    }
    let words = [id.partition, id.object].map(u64::to_le_bytes);
    for (at, bytes) in [(listing(token), words.as_flattened()), (marker(id, token), &[])] {
        let (fork, length) = (at.fork, bytes.len() as u32);
        let run = Run { fork, first: token, last: token, length, version: 1 };
        records.write(run, bytes, Placement::Anywhere)?;
    }
    Ok(token)
}

pub fn is_upload_intact(records: &mut Records<'_, '_>, id: ObjectId, token: u64) -> Result<bool> {
    Ok(records.first_run(one_record(marker(id, token)))?.is_some())
}

impl Catalog<'_, '_> {
    pub fn unlist_upload(&mut self, id: ObjectId, token: u64) -> Result<()> {
        self.store.erase(one_record(marker(id, token)))?;
        Ok(self.store.erase(one_record(listing(token)))?)
    }

    fn discard_upload(&mut self, token: u64) -> Result<()> {
        let mut words = [[0; 8]; 2];
        self.small_record(listing(token), words.as_flattened_mut())?;
        let [partition, object] = words.map(u64::from_le_bytes);
        let id = ObjectId::new(partition, object);
        self.store.intend(Intent::Remove);
        for data in [space::DATA, space::CHUNKS] {
            if is_upload_intact(&mut self.store, id, token)? {
                self.store.erase(Region::fork(user_fork(id, data, token)))?;
            }
            self.store.release_reservation(user_fork(id, data, token))?;
        }
        self.unlist_upload(id, token)
    }

    /// Erases the uploads that are not alive. One that resists stays listed for the next sweep.
    #[inline]
    pub fn sweep(&mut self) {
        if core::mem::take(&mut self.uploads().needs_sweep) {
            self.discard_dead_uploads();
            self.uploads().needs_sweep = self.store.has_halted();
        }
    }

    fn discard_dead_uploads(&mut self) {
        let mut rest = Some(Region::fork(LIST));
        while let Some(region) = rest
            && let Ok(Some(run)) = self.store.first_run(region)
        {
            if self.uploads().get(run.first).is_none() {
                self.transact(|catalog| catalog.discard_upload(run.first)).ok();
            }
            rest = region.after(run.end());
        }
    }
}
