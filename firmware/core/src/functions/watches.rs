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
pub struct Watches(Vec<(ObjectId, Weak<AtomicBool>)>);

impl Watches {
    pub fn watch(&mut self, id: ObjectId) -> Watch {
        let watch = Watch(Arc::default());
        self.disturb(|_| false);
        self.0.push((id, Arc::downgrade(&watch.0)));
        watch
    }

    pub fn disturb(&mut self, changed: impl Fn(ObjectId) -> bool) {
        self.0.retain(|(id, watch)| {
            let Some(watch) = watch.upgrade() else { return false };
            watch.store(changed(*id), Ordering::Relaxed);
            !changed(*id)
        });
    }
}

/// A job can outlive its device, and be given to the one that a power cut has put in its place.
impl Drop for Watches {
    fn drop(&mut self) {
        self.disturb(|_| true);
    }
}
