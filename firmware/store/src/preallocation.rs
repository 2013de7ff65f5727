//! How much space to reserve for a growing object: MGPA, and the policies that it is compared to.

/// The rule that sizes a reservation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    /// The rest of the informed size, or else a granularity that grows with the object.
    Mgpa,
    /// Always [`Preallocation::fixed`].
    Fixed,
    /// Only what each write needs.
    None,
}

/// A policy and its parameters, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Preallocation {
    /// The rule.
    pub policy: Policy,
    /// The object sizes s1 and s2, from which on the next granularity applies.
    pub boundaries: [u64; 2],
    /// The granularities g1, g2 and g3.
    pub granularities: [u64; 3],
    /// The granularity of [`Policy::Fixed`].
    pub fixed: u64,
}

/// What the store may assume when it places a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    /// Nothing: the write fills a hole on the medium.
    Anywhere,
    /// The write adds to an object, and more is likely to follow.
    Growing {
        /// The object's size before the write.
        size: u64,
        /// The size that it will reach, or 0 if that is unknown.
        informed_size: u64,
    },
    /// The write moves data that is to lie together, whatever the policy.
    Gathering {
        /// The bytes that are still to be moved.
        remaining: u64,
    },
}

impl Preallocation {
    /// The MGPA paper's best parameters, scaled down for a medium below 1 GiB.
    pub fn for_medium(size: u64) -> Self {
        let unit = 1 << (size >> 10).clamp(1, 1 << 20).ilog2();
        Self {
            policy: Policy::Mgpa,
            boundaries: [4 * unit, 16 * unit],
            granularities: [2 * unit, 4 * unit, 8 * unit],
            fixed: 2 * unit,
        }
    }

    /// The bytes to reserve for an object of `size` bytes.
    pub(crate) fn granule(&self, size: u64, informed_size: u64) -> u64 {
        match self.policy {
            Policy::Mgpa if informed_size > size => informed_size - size,
            Policy::Mgpa => {
                let passed = self.boundaries.iter().filter(|boundary| size >= **boundary);
                self.granularities[passed.count()]
            }
            Policy::Fixed => self.fixed,
            Policy::None => 0,
        }
    }
}
