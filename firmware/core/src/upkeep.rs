//! The device's own work, which shows and changes nothing that a client stored.

use osd_protocol::ObjectKind;
use osd_store::ForkId;

use crate::catalog::Catalog;
use crate::limits::UPLOAD_LIFETIME_MS;
use crate::records::{Access, Halt, Pace, Records};
use crate::refusal::Result;
use crate::task::State;

/// The nodes of removed data that one round frees.
const RECLAIM_STEPS: usize = 256;

/// Drops what lies idle, and stores what had to wait. It takes one turn, and says why it halted.
pub fn tidy<'m>(state: &mut State<'m>, access: &mut dyn Access<'m>, pace: Pace) -> Option<Halt> {
    let now = access.platform().now();
    state.functions.drop_idle(now);
    state.reporter.inspect(access.store().statistics().wear, access.platform());
    let mut catalog = Catalog::new(Records::new(access, pace), &mut state.memo);
    catalog.uploads().drop_idle(now, UPLOAD_LIFETIME_MS);
    if pace != Pace::Alone {
        // If this fails, the next signed command tries again and reports it.
        state.gate.nonces.renew(&mut catalog).ok();
    }
    catalog.sweep();
    catalog.store_late_stamps();
    catalog.store.take_halt()
}

/// Frees some removed data, checkpoints if that is wise, and returns whether more data waits.
pub fn make_room(records: &mut Records<'_, '_>) -> Result<bool> {
    records.checkpoint_if_wise()?;
    let more = records.reclaim(RECLAIM_STEPS)?;
    records.checkpoint_if_wise()?;
    Ok(more)
}

/// The data of the next object that was read while scattered.
pub fn next_scattered<'m>(state: &mut State<'m>, access: &mut dyn Access<'m>) -> Option<ForkId> {
    let mut catalog = Catalog::new(Records::new(access, Pace::Turn), &mut state.memo);
    catalog.store.be_patient();
    loop {
        let id = catalog.store.shared().scattered.pop()?;
        if let Ok(Some(object)) = catalog.find(ObjectKind::User, id) {
            return Some(object.data());
        }
    }
}
