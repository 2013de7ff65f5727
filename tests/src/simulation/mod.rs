//! The firmware on a simulated disk, random workloads against a plain model, and power cuts.

mod disk;
mod flash;
pub mod forge;
mod history;
mod interleavings;
mod model;
mod power_cuts;
mod rig;
mod scheduler;
mod snapshot;
mod workload;

pub use disk::{Disk, Event};
pub use flash::{FlashScenario, Tally, cut_flash_everywhere, dump};
pub use interleavings::Interleaving;
pub use model::Model;
pub use power_cuts::{Scenario, assert_clean, cut_power_everywhere, damage};
pub use rig::Rig;
pub use scheduler::Coverage;
pub use snapshot::{Snapshot, entities};
pub use workload::Workload;

use osd_initiator::{Cause, ObjectId, Osd, Result};
use osd_protocol::FIRST_ID;

/// User object `number` of the first partition.
pub const fn object(number: u64) -> ObjectId {
    ObjectId::new(FIRST_ID, FIRST_ID + number)
}

/// All data of an object.
pub fn contents(osd: &mut Osd, id: ObjectId) -> Result<Vec<u8>> {
    let mut bytes = vec![0; osd.length(id)? as usize];
    assert_eq!(osd.read(id, 0, &mut bytes)?, bytes.len());
    Ok(bytes)
}

/// Why a call that must be refused was.
#[track_caller]
pub fn refusal<T>(result: Result<T>) -> Cause {
    let Err(error) = result else { panic!("it should have been refused") };
    error.cause().unwrap_or_else(|| panic!("{error}"))
}
