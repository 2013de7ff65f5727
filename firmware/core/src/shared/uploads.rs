//! The table of uploads in progress.

use osd_protocol::{Cause, ObjectId};

use crate::limits::{MAX_UPLOADS, UPLOAD_GRACE_MS, at_most};
use crate::refusal::Result;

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
    /// It holds the data of a long copy, and no client may name it.
    pub is_copy: bool,
}

pub struct Uploads {
    alive: heapless::Vec<Upload, MAX_UPLOADS>,
    pub needs_sweep: bool,
}

impl Default for Uploads {
    fn default() -> Self {
        Self { alive: heapless::Vec::new(), needs_sweep: true }
    }
}

impl Uploads {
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
        self.drop_if(|upload| !upload.is_copy && now.saturating_sub(upload.last_used) > patience);
    }

    fn drop_if(&mut self, dropped: impl Fn(&Upload) -> bool) {
        let before = self.alive.len();
        self.alive.retain(|upload| !dropped(upload));
        self.needs_sweep |= self.alive.len() < before;
    }
}
