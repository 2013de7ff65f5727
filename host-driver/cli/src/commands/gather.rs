//! `gather`.

use anyhow::Result;
use clap::Args;
use osd_initiator::{Cause, ObjectId, Osd};
use serde_json::json;

use crate::address::{self, labelled};
use crate::output::{Report, counted};
use crate::session::Session;

/// Move an object's data into neighbouring blocks, keeping its versions and times
#[derive(Args)]
pub struct Gather {
    /// The object
    #[arg(value_name = "P/O", value_parser = address::object)]
    id: ObjectId,
}

impl Gather {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        let osd = session.change()?;
        let before = count_extents(osd, self.id)?;
        osd.gather(self.id)?;
        Ok(match before.zip(count_extents(osd, self.id)?) {
            Some((before, after)) => Report::new(
                labelled(self.id, json!({ "extents_before": before, "extents_after": after })),
                format!("{} before, {after} after", counted(before, "extent")),
            ),
            None => Report::quiet(labelled(self.id, json!({}))),
        })
    }
}

/// `None` without the permission READ, which gathering itself does not need.
fn count_extents(osd: &mut Osd, id: ObjectId) -> Result<Option<u64>> {
    match osd.extents(id).try_fold(0, |count, extent| extent.map(|_| count + 1)) {
        Err(error) if error.cause() == Some(Cause::PermissionDenied) => Ok(None),
        count => Ok(Some(count?)),
    }
}
