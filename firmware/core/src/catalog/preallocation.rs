//! The root attributes that choose the preallocation policy.

use osd_protocol::attribute::{self, AttributeId, PREALLOCATION_SIZES, root};
use osd_store::{Policy, Preallocation};

use super::Catalog;
use crate::refusal::Result;

pub const POLICIES: [Policy; 3] = [Policy::Mgpa, Policy::Fixed, Policy::None];

pub fn sizes(settings: &mut Preallocation) -> impl Iterator<Item = (AttributeId, &mut u64)> {
    let Preallocation { boundaries, granularities, fixed, .. } = settings;
    PREALLOCATION_SIZES.into_iter().zip(boundaries.iter_mut().chain(granularities).chain([fixed]))
}

impl Catalog<'_, '_> {
    /// The defaults, with whatever was set in their place.
    pub fn preallocation(&mut self) -> Result<Preallocation> {
        let mut settings = Preallocation::for_medium(self.store.statistics().medium_size);
        let root = self.root()?;
        let mut stored = |id| -> Result<Option<u64>> {
            let mut bytes = [0; 8];
            let length = self.store.read_record(root.attribute(id), &mut bytes)?;
            Ok(length.and_then(|length| attribute::number(&bytes[..length])))
        };
        for (id, size) in sizes(&mut settings) {
            *size = stored(id)?.unwrap_or(*size);
        }
        let policy = stored(root::PREALLOCATION)?.and_then(|code| POLICIES.get(code as usize));
        Ok(Preallocation { policy: policy.copied().unwrap_or(settings.policy), ..settings })
    }

    /// Settings that cannot be read leave the present ones, which costs no data.
    pub fn apply_preallocation(&mut self) {
        self.store.be_patient();
        if let Ok(settings) = self.preallocation() {
            self.store.set_preallocation(settings);
        }
    }
}
