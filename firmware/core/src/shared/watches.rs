//! Tells work in progress that its object has changed.

use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, Ordering};

use osd_protocol::ObjectId;

/// Disturbed by a change of an object's data or of its functions.
#[derive(Clone)]
pub struct Watch(Arc<AtomicBool>);

impl Watch {
    pub fn is_disturbed(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

/// There is one for each cursor and each suspended command, and usually none.
#[derive(Default)]
pub struct Watches(Vec<Entry>);

struct Entry {
    id: ObjectId,
    flag: Weak<AtomicBool>,
    /// It began beside a long change, which may have passed its object already.
    is_late: bool,
}

impl Watches {
    pub fn watch(&mut self, id: ObjectId, is_late: bool) -> Watch {
        let watch = Watch(Arc::default());
        self.disturb(|_| false);
        self.0.push(Entry { id, flag: Arc::downgrade(&watch.0), is_late });
        watch
    }

    /// For the end of a long change.
    pub fn disturb_late(&mut self) {
        self.disturb_if(|entry| entry.is_late);
    }

    #[inline]
    pub fn disturb(&mut self, changed: impl Fn(ObjectId) -> bool) {
        self.disturb_if(|entry| changed(entry.id));
    }

    #[inline]
    fn disturb_if(&mut self, is_hit: impl Fn(&Entry) -> bool) {
        self.0.retain(|entry| {
            let Some(flag) = entry.flag.upgrade() else { return false };
            flag.store(is_hit(entry), Ordering::Relaxed);
            !is_hit(entry)
        });
    }
}

/// A job can outlive its device, and be given to the one that a power cut has put in its place.
impl Drop for Watches {
    fn drop(&mut self) {
        self.disturb(|_| true);
    }
}
