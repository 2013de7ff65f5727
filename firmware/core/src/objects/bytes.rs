//! The changes of an object's bytes that several commands make.

use osd_store::{ForkId, Placement, Region, Run};

use crate::catalog::{Catalog, Object, Time};
use crate::functions::{Change, Runner, apply_edit};
use crate::refusal::Result;

/// Makes a change of encoded data, and returns false if the data is plain.
pub fn change_encoded(
    catalog: &mut Catalog<'_, '_>,
    runner: &mut Runner<'_>,
    object: &mut Object,
    change: Change<'_>,
) -> Result<bool> {
    let Some(edit) = runner.encode_change(catalog, object.id, Some(object), change)? else {
        return Ok(false);
    };
    apply_edit(catalog, object, &edit, Placement::Anywhere).map(|()| true)
}

/// Writes one-byte records, which the caller has made sure do not overflow.
pub fn write_bytes(
    catalog: &mut Catalog<'_, '_>,
    fork: ForkId,
    offset: u64,
    version: u64,
    data: &[u8],
    placement: Placement,
) -> Result<()> {
    let Some(extra) = (data.len() as u64).checked_sub(1) else { return Ok(()) };
    let run = Run { fork, first: offset, last: offset + extra, length: 1, version };
    Ok(catalog.store.write(run, data, placement)?)
}

/// Truncates, or extends with a hole.
pub fn set_length(
    catalog: &mut Catalog<'_, '_>,
    runner: &mut Runner<'_>,
    object: &mut Object,
    length: u64,
) -> Result<()> {
    object.admit_length(length)?;
    if length < object.header.length
        && !change_encoded(catalog, runner, object, Change::Clear(length..u64::MAX))?
    {
        catalog.store.erase(Region::records(object.data(), length, u64::MAX))?;
    }
    object.header.length = length;
    catalog.touch(object, Time::DataModified)
}
