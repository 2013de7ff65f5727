//! How records and ranges of them are named.

/// A name space of 2^64 records. Forks sort by their fields, in this order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ForkId {
    /// Which set of containers. The store gives realms no meaning.
    pub realm: u8,
    /// The container.
    pub container: u64,
    /// The object.
    pub object: u64,
    /// Which set of the object's forks. Writes to [`Self::COUNTED`] are counted.
    pub space: u8,
    /// The fork.
    pub fork: u64,
}

impl ForkId {
    /// The space in which each record adds one to [`Usage::counted`](crate::Usage::counted),
    /// provided that it was written by itself.
    pub const COUNTED: u8 = 0;

    const LAST: Self = Self {
        realm: u8::MAX,
        container: u64::MAX,
        object: u64::MAX,
        space: u8::MAX,
        fork: u64::MAX,
    };
}

/// A record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    /// Its fork.
    pub fork: ForkId,
    /// Its number.
    pub record: u64,
}

/// All records from `first` to `last`, both included; none if `last` comes before `first`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Region {
    /// The first record.
    pub first: Address,
    /// The last record.
    pub last: Address,
}

impl Region {
    /// Everything.
    pub fn all() -> Self {
        Self::forks(ForkId::default(), ForkId::LAST)
    }

    /// A realm.
    pub fn realm(realm: u8) -> Self {
        Self::forks(ForkId { realm, ..ForkId::default() }, ForkId { realm, ..ForkId::LAST })
    }

    /// A container.
    pub fn container(realm: u8, container: u64) -> Self {
        let within = |rest| ForkId { realm, container, ..rest };
        Self::forks(within(ForkId::default()), within(ForkId::LAST))
    }

    /// The object that `fork` belongs to.
    pub fn object_of(fork: ForkId) -> Self {
        let last = ForkId { space: u8::MAX, fork: u64::MAX, ..fork };
        Self::forks(ForkId { space: 0, fork: 0, ..fork }, last)
    }

    /// The space that `fork` belongs to.
    pub fn space_of(fork: ForkId) -> Self {
        Self::forks(ForkId { fork: 0, ..fork }, ForkId { fork: u64::MAX, ..fork })
    }

    /// A fork.
    pub fn fork(fork: ForkId) -> Self {
        Self::forks(fork, fork)
    }

    /// The records `first..=last` of a fork.
    #[inline]
    pub fn records(fork: ForkId, first: u64, last: u64) -> Self {
        Self { first: Address { fork, record: first }, last: Address { fork, record: last } }
    }

    /// The forks from `first` to `last`.
    pub fn forks(first: ForkId, last: ForkId) -> Self {
        Self {
            first: Address { fork: first, record: 0 },
            last: Address { fork: last, record: u64::MAX },
        }
    }

    /// What is left of this region behind `passed`, if anything.
    #[inline]
    pub fn after(self, passed: Address) -> Option<Self> {
        if passed >= self.last {
            return None;
        }
        // Adds one to the address, as to a number of six digits. Not being the last, it has room.
        fn count_up<T: Copy>(digit: &mut T, next: (T, bool)) -> bool {
            *digit = next.0;
            next.1
        }
        let mut first = passed;
        let Address { fork: was, record } = passed;
        if count_up(&mut first.record, record.overflowing_add(1))
            && count_up(&mut first.fork.fork, was.fork.overflowing_add(1))
            && count_up(&mut first.fork.space, was.space.overflowing_add(1))
            && count_up(&mut first.fork.object, was.object.overflowing_add(1))
            && count_up(&mut first.fork.container, was.container.overflowing_add(1))
        {
            first.fork.realm += 1;
        }
        Some(Self { first: first.max(self.first), ..self })
    }
}
