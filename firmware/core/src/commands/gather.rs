//! GATHER, which makes each fork of a user object contiguous.

use osd_protocol::{Cause, ObjectKind};
use osd_store::{ForkId, Region};

use crate::catalog::{Catalog, space, user_fork};
use crate::command::Command;
use crate::objects::Gathering;
use crate::records::Records;
use crate::refusal::{Result, ensure};

/// It moves about `window` bytes at a time.
pub fn gather(catalog: &mut Catalog<'_, '_>, command: &Command<'_>, window: usize) -> Result<()> {
    let object = catalog.expect(ObjectKind::User, command.id)?;
    ensure(!object.id.in_function_partition(), Cause::FunctionImmutable)?;
    let records = &mut catalog.store;
    records.require_long()?;
    gather_fork(records, object.data(), window)?;
    let mut rest = Some(Region::space_of(user_fork(object.id, space::FORKS, 0)));
    while let Some(region) = rest
        && let Some(run) = records.first_run(region)?
    {
        gather_fork(records, run.fork, window)?;
        rest = region.after(Region::fork(run.fork).last);
    }
    Ok(())
}

fn gather_fork(records: &mut Records<'_, '_>, fork: ForkId, window: usize) -> Result<()> {
    let Some(mut gathering) = Gathering::whole(records, fork)? else { return Ok(()) };
    while let Some(moved) = gathering.step(records, window)? {
        records.pace_writes(moved)?;
    }
    Ok(())
}
