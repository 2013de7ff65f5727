//! What must wait until a command's transaction has committed, because no abort could undo it.

use osd_protocol::security::KeyPair;
use osd_protocol::{ObjectId, ObjectKind};

use crate::catalog::{Catalog, Time};
use crate::security::{AgreedKey, Gate};
use crate::shared::Upload;

#[derive(Default)]
pub struct Effects {
    pub upload: Option<Upload>,
    pub ended_upload: Option<u64>,
    pub reread_preallocation: bool,
    /// The master key that the connection has agreed on from now on, if that changes.
    pub agreed: Option<Option<KeyPair>>,
    /// No power cut may undo a change of who can do what.
    pub flush: bool,
    /// The object whose data was read.
    pub data_accessed: Option<(ObjectKind, ObjectId)>,
    /// The object whose attributes were read.
    pub attributes_accessed: Option<(ObjectKind, ObjectId)>,
}

impl Effects {
    #[inline]
    pub fn apply(&mut self, catalog: &mut Catalog<'_, '_>, gate: &mut Gate<'_>, nexus: u64) {
        self.upload.take().into_iter().for_each(|upload| catalog.uploads().update(upload));
        self.ended_upload.take().into_iter().for_each(|token| catalog.uploads().end(token));
        if let Some(keys) = self.agreed.take() {
            gate.agreed = keys.map(|keys| AgreedKey { nexus, keys });
        }
        if core::mem::take(&mut self.reread_preallocation) {
            catalog.apply_preallocation();
        }
        let accesses = [
            (self.data_accessed.take(), Time::DataAccessed),
            (self.attributes_accessed.take(), Time::AttributesAccessed),
        ];
        for (object, time) in accesses {
            object.into_iter().for_each(|(kind, id)| catalog.stamp_access(kind, id, time));
        }
    }
}
