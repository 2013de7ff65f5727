//! Labels, which tie devices into an ordered set.

use osd_initiator::Osd;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::ensure;
use crate::record::encode;
use crate::{Error, Fork, Key, Result, Version, transact};

const LABEL: Key = Fork { object: 0, fork: 1 }.key(0);

/// What each device of a set holds in object 0 of the set's container.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    /// The model, a space, and the version of its format. It comes first in every version.
    kind: String,
    set: Version,
    position: u16,
    count: u16,
    settings: Vec<u8>,
}

/// What is wrong with a list of devices. Positions count from 0.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// The device at this position has no label of the right kind.
    Blank(usize),
    /// The device at this position belongs to another set.
    Foreign(usize),
    /// A member is in the wrong place.
    Swapped {
        /// Where it is.
        given: usize,
        /// Where it belongs.
        belongs: usize,
    },
    /// The member that belongs at this position is not in the list.
    Missing(usize),
    /// The device at this position cannot join a new set: it has a label, or is listed twice.
    Taken(usize),
}

#[doc(hidden)]
impl Fault {
    /// Puts faults into words, with `name` for the device that was given at a position.
    pub fn describe(faults: &[Self], name: impl Fn(usize) -> String) -> String {
        let sentences = faults.iter().map(|fault| match *fault {
            Self::Blank(given) => format!("{} is foreign: it has no such label", name(given)),
            Self::Foreign(given) => format!("{} is foreign: it is of another set", name(given)),
            Self::Swapped { given, belongs } => {
                format!("{} is swapped: it belongs in place {}", name(given), belongs + 1)
            }
            Self::Missing(belongs) => format!("the device for place {} is missing", belongs + 1),
            Self::Taken(given) => format!("{} is in use, or is listed twice", name(given)),
        });
        sentences.collect::<Vec<_>>().join("; ")
    }
}

impl Label {
    /// The most devices in a set.
    pub const MAX_DEVICES: usize = 1024;

    /// Makes `devices` a set, durably. The first is labelled last, so a set that opens is whole.
    pub fn create(
        devices: &mut [Osd],
        container: u64,
        kind: &str,
        settings: &impl Serialize,
    ) -> Result<()> {
        ensure((1..=Self::MAX_DEVICES).contains(&devices.len()), "a set has 1 to 1024 devices")?;
        let (count, set, settings) = (devices.len() as u16, Version::fresh(), encode(settings));
        let mut label = Self { kind: kind.into(), set, position: 0, count, settings };
        let labelled = devices.iter_mut().enumerate().rev().try_for_each(|(position, osd)| {
            label.position = position as u16;
            transact(osd, container, |transaction| match transaction.get::<String>(LABEL)? {
                Some(_) => Err(Error::WrongDevices(vec![Fault::Taken(position)])),
                None => {
                    transaction.put(LABEL, &label);
                    Ok(())
                }
            })?;
            Ok(osd.flush()?)
        });
        for osd in devices.iter_mut().filter(|_| labelled.is_err()) {
            // The first error is the one that explains the failure.
            let _ = transact(osd, container, |transaction| {
                if transaction.get::<Self>(LABEL)?.is_some_and(|found| found.set == set) {
                    transaction.delete(LABEL);
                }
                Ok::<_, Error>(())
            });
        }
        labelled
    }

    /// A device's label, if it has one of this kind. One of a later version is an error.
    pub fn read(osd: &mut Osd, container: u64, kind: &str) -> Result<Option<Self>> {
        let label = transact(osd, container, |transaction| {
            match transaction.get::<String>(LABEL)?.and_then(|found| later_version(&found, kind)) {
                Some(version) => Err(Error::NewerVersion(version)),
                None => transaction.get::<Self>(LABEL),
            }
        });
        match label {
            Err(Error::Malformed { .. }) => Ok(None),
            label => Ok(label?.filter(|label| label.kind == kind)),
        }
    }

    /// The settings that the set was created with.
    pub fn settings<T: DeserializeOwned>(&self) -> Result<T> {
        LABEL.decode(&self.settings)
    }

    /// Compares the labels of a list of devices with the set that most of them belong to. Returns
    /// a label of that set, and the faults.
    pub fn compare(labels: &[Option<Self>]) -> (Option<&Self>, Vec<Fault>) {
        let members = |set| labels.iter().flatten().filter(move |label| label.set == set);
        let common = labels.iter().flatten().rev().max_by_key(|label| members(label.set).count());
        let misfits = labels.iter().enumerate().filter_map(|(given, label)| match label {
            None => Some(Fault::Blank(given)),
            Some(label) if common.is_some_and(|common| common.set != label.set) => {
                Some(Fault::Foreign(given))
            }
            Some(label) => {
                let belongs = label.position.into();
                (belongs != given).then_some(Fault::Swapped { given, belongs })
            }
        });
        let missing = common.into_iter().flat_map(|common| {
            let absent = move |place: &u16| members(common.set).all(|it| it.position != *place);
            (0..common.count).filter(absent).map(|place| Fault::Missing(place.into()))
        });
        (common, missing.chain(misfits).collect())
    }

    /// The settings of the set, if `devices` are all its members in their order.
    pub(crate) fn open<T: DeserializeOwned>(
        devices: &mut [Osd],
        container: u64,
        kind: &str,
        what: &'static str,
    ) -> Result<T> {
        let labels = devices.iter_mut().map(|osd| Self::read(osd, container, kind));
        match Self::compare(&labels.collect::<Result<Vec<_>>>()?) {
            (None, _) => Err(Error::NotFound(what)),
            (Some(label), faults) if faults.is_empty() => label.settings(),
            (_, faults) => Err(Error::WrongDevices(faults)),
        }
    }
}

/// The version in `found`, if that names the same model as `known` and a later format.
fn later_version(found: &str, known: &str) -> Option<u32> {
    let ((model, version), (known_model, known_version)) =
        (found.rsplit_once(' ')?, known.rsplit_once(' ')?);
    let version: u32 = version.parse().ok()?;
    (model == known_model && version > known_version.parse::<u32>().ok()?).then_some(version)
}
