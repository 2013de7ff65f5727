//! `quota` and `prealloc`.

use std::ffi::OsString;

use anyhow::Result;
use clap::{Args, ValueEnum};
use osd_initiator::protocol::ObjectKind;
use osd_initiator::protocol::attribute::{page, partition, root, user};
use osd_initiator::protocol::text::parse_size;
use osd_initiator::{ObjectId, PreallocationPolicy};
use serde_json::json;

use crate::output::{Report, aligned, size};
use crate::session::Session;
use crate::{address, attribute, usage};

/// Show or set quotas; "none" lifts one
///
/// Those of the device are the defaults for new partitions, except --partitions.
#[derive(Args)]
pub struct Quota {
    /// A partition or an object [default: the device]
    #[arg(value_name = "P[/O]", value_parser = address::any)]
    target: Option<ObjectId>,
    /// The space that a partition may use
    #[arg(long, value_name = "SIZE")]
    capacity: Option<OsString>,
    /// The objects and collections in a partition
    #[arg(long, value_name = "N")]
    objects: Option<OsString>,
    /// The length of an object; for a partition, of each new one
    #[arg(long, value_name = "SIZE")]
    max_length: Option<OsString>,
    /// The collections that an object may be in
    #[arg(long, value_name = "N")]
    collections: Option<OsString>,
    /// The partitions on the device
    #[arg(long, value_name = "N")]
    partitions: Option<OsString>,
}

impl Quota {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        let id = self.target.unwrap_or(ObjectId::ROOT);
        let kind = attribute::kind_of(session.osd()?, id)?;
        let lengths = [root::DEFAULT_MAX_LENGTH, partition::DEFAULT_MAX_LENGTH, user::MAX_LENGTH];
        let memberships = [root::DEFAULT_MEMBERSHIP_QUOTA, partition::MEMBERSHIP_QUOTA];
        let options: [(_, _, &[_]); 5] = [
            ("capacity", self.capacity, &[root::DEFAULT_CAPACITY_QUOTA, partition::CAPACITY_QUOTA]),
            ("objects", self.objects, &[root::DEFAULT_OBJECT_QUOTA, partition::OBJECT_QUOTA]),
            ("max-length", self.max_length, &lengths),
            ("collections", self.collections, &memberships),
            ("partitions", self.partitions, &[root::PARTITION_QUOTA]),
        ];
        let mut values = Vec::new();
        for (option, text, candidates) in options {
            let Some(text) = text else { continue };
            let quota = candidates.iter().find(|id| ObjectKind::of_page(id.page) == Some(kind));
            let quota = *quota.ok_or_else(|| {
                usage(format!("--{option} does not apply to a {}", attribute::kind_name(kind)))
            })?;
            values.push((quota, attribute::parse_value(quota, &text)?));
        }
        if !values.is_empty() {
            session.change()?.set_attributes(id, &attribute::borrowed(&values))?;
        }
        let got =
            session.osd()?.get_attributes(id, &[attribute::whole_page(kind, page::QUOTAS)])?;
        let (fields, rows) = attribute::summary(&got);
        Ok(Report::new(address::labelled(id, fields), aligned(rows)))
    }
}

/// Show or set how space is kept for objects that grow
#[derive(Args)]
pub struct Prealloc {
    /// The policy
    #[arg(long)]
    policy: Option<PolicyName>,
    /// MGPA: the object sizes from which the second and the third granularity apply
    #[arg(long, value_name = "S1,S2", value_parser = sizes::<2>)]
    boundaries: Option<[u64; 2]>,
    /// MGPA: how much is kept at a time
    #[arg(long, value_name = "G1,G2,G3", value_parser = sizes::<3>)]
    granularities: Option<[u64; 3]>,
    /// The fixed policy: how much is kept at a time
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    fixed: Option<u64>,
}

#[derive(Clone, Copy, ValueEnum)]
enum PolicyName {
    Mgpa,
    Fixed,
    None,
}

impl Prealloc {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        let before = session.osd()?.preallocation()?;
        let mut settings = before;
        settings.policy = match self.policy {
            Some(PolicyName::Mgpa) => PreallocationPolicy::Mgpa,
            Some(PolicyName::Fixed) => PreallocationPolicy::Fixed,
            Some(PolicyName::None) => PreallocationPolicy::None,
            None => before.policy,
        };
        settings.boundaries = self.boundaries.unwrap_or(before.boundaries);
        settings.granularities = self.granularities.unwrap_or(before.granularities);
        settings.fixed_granularity = self.fixed.unwrap_or(before.fixed_granularity);
        if settings != before {
            let osd = session.change()?;
            osd.set_preallocation(&settings)?;
            settings = osd.preallocation()?;
        }

        let policy = format!("{:?}", settings.policy).to_lowercase();
        let list = |sizes: &[u64]| sizes.iter().copied().map(size).collect::<Vec<_>>().join(", ");
        Ok(Report::new(
            json!({
                "policy": policy, "boundaries": settings.boundaries,
                "granularities": settings.granularities, "fixed": settings.fixed_granularity,
            }),
            aligned([
                ("policy", policy.clone()),
                ("MGPA boundaries", list(&settings.boundaries)),
                ("MGPA granularities", list(&settings.granularities)),
                ("fixed granularity", size(settings.fixed_granularity)),
            ]),
        ))
    }
}

fn sizes<const N: usize>(text: &str) -> Result<[u64; N]> {
    let sizes = text.split(',').map(parse_size).collect::<Result<Vec<_>, _>>()?;
    sizes.try_into().map_err(|_| usage(format!("expected {N} sizes with commas between them")))
}
