//! Everything that a device holds, in a form that can be compared.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use osd_initiator::{AttributeId, Listing, ObjectId, Osd, Probed, Result};
use osd_protocol::attribute::{ALL, user};
use osd_protocol::record::{Condition, Level, Records, Run};

/// The page whose attributes a snapshot holds.
pub const PAGE: u32 = 0x1_0000;

/// Container, object and fork.
pub type ForkName = (u64, u64, u64);

/// The contents of a device, without times and sizes on the medium.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct Snapshot {
    pub(super) partitions: BTreeSet<u64>,
    /// Logical length and attributes.
    pub(super) objects: BTreeMap<ObjectId, (u64, BTreeMap<u32, Vec<u8>>)>,
    pub(super) collections: BTreeMap<ObjectId, BTreeSet<u64>>,
    pub(super) forks: BTreeMap<ForkName, (Vec<Run>, Vec<u8>)>,
}

/// The containers, objects or forks that hold records.
pub fn entities(osd: &mut Osd, container: u64, level: Level) -> Result<Vec<u64>> {
    let id = |probed| match probed {
        Probed::Entity { id, .. } => id,
        other => panic!("{level:?} gave {other:?}"),
    };
    osd.probe(container, level, 0).map(|probed| probed.map(id)).collect()
}

impl Snapshot {
    /// Reads a device out through its commands.
    pub fn of(osd: &mut Osd) -> Result<Self> {
        let partitions = osd.list(Listing::Partitions).collect::<Result<_>>()?;
        let mut snapshot = Self { partitions, ..Self::default() };
        for partition in snapshot.partitions.clone() {
            let wanted = [user::LOGICAL_LENGTH, AttributeId::new(PAGE, ALL)];
            for entry in osd.list_with(Listing::Objects(partition), 0, &wanted) {
                let entry = entry?;
                let length = entry.attributes.number(user::LOGICAL_LENGTH).unwrap();
                let own = entry.attributes.iter().filter(|(id, _)| id.page == PAGE);
                let own = own.map(|(id, value)| (id.number, value.to_vec())).collect();
                snapshot.objects.insert(ObjectId::new(partition, entry.id), (length, own));
            }
            for collection in
                osd.list(Listing::Collections(partition)).collect::<Result<Vec<_>>>()?
            {
                let id = ObjectId::new(partition, collection);
                snapshot
                    .collections
                    .insert(id, osd.list(Listing::Members(id)).collect::<Result<_>>()?);
            }
        }
        for container in entities(osd, 0, Level::Containers)? {
            for object in entities(osd, container, Level::Objects)? {
                for fork in entities(osd, container, Level::Forks(object))? {
                    let all = Records { object, fork, first: 0, last: u64::MAX };
                    let answer = osd.read_records(container, all, Condition::None)?;
                    snapshot.forks.insert((container, object, fork), (answer.runs, answer.data));
                }
            }
        }
        Ok(snapshot)
    }

    /// Stands for the snapshot where many are kept.
    pub fn digest(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        hasher.finish()
    }

    /// Fails with the first part that differs, which is shorter than both snapshots whole.
    pub fn assert_same(&self, expected: &Self, context: &str) {
        assert_eq!(self.partitions, expected.partitions, "{context}");
        assert_eq!(self.objects, expected.objects, "{context}");
        assert_eq!(self.collections, expected.collections, "{context}");
        assert!(self.forks.keys().eq(expected.forks.keys()), "{context}: {:x?}", self.forks.keys());
        for ((name, found), expected) in self.forks.iter().zip(expected.forks.values()) {
            assert_eq!(found.0, expected.0, "{context}: runs of {name:x?}");
            assert!(found.1 == expected.1, "{context}: bytes of {name:x?}");
        }
    }
}
