//! Which attributes an object has, and what they hold.

use osd_protocol::attribute::{
    self, AttributeId, MAX_VALUE, PREALLOCATION_SIZES, collection, current, page, partition, root,
    user,
};
use osd_protocol::inquiry::{PRODUCT, VENDOR};
use osd_protocol::security::{Permissions, system_id};
use osd_protocol::{Cause, ObjectKind};
use osd_store::{Address, FORMAT_VERSION, Region};

use super::Getter;
use super::policy::policy_value;
use crate::catalog::{Catalog, Object, POLICIES, members, one_record, realm, sizes};
use crate::command::setting::{quota_of, series};
use crate::discovery::{REVISION, serial_text};
use crate::refusal::{Result, ensure};

const PAGE_NAME: usize = 40;
const STRICT_ISOLATION: u64 = 2;
const SPONTANEOUS: u64 = 0xef;

pub enum Value {
    /// Empty if the attribute is undefined.
    Computed(heapless::Vec<u8, PAGE_NAME>),
    Stored(Address, u16),
}

impl Value {
    pub const UNDEFINED: Self = Self::Computed(heapless::Vec::new());

    pub fn bytes<const N: usize>(bytes: [u8; N]) -> Self {
        Self::padded(&[&bytes], N, 0)
    }

    pub fn number(number: u64, length: usize) -> Self {
        Self::padded(&[&number.to_be_bytes()[8 - length..]], length, 0)
    }

    fn padded(parts: &[&[u8]], length: usize, padding: u8) -> Self {
        let bytes = parts.iter().copied().flatten().copied().chain(core::iter::repeat(padding));
        Self::Computed(bytes.take(length).collect())
    }

    pub fn length(&self) -> u16 {
        match self {
            Self::Computed(bytes) => bytes.len() as u16,
            Self::Stored(_, length) => *length,
        }
    }
}

/// The name of a page that every object of its type has.
fn standard_name(number: u32) -> Option<Value> {
    use ObjectKind::*;
    let name = |parts: &[&[u8]]| Some(Value::padded(parts, PAGE_NAME, 0));
    if number == page::CURRENT_COMMAND {
        return name(&[b"INCITS  T10 Current Command"]);
    }
    let kind = ObjectKind::of_page(number)?;
    let title: &[u8] = match (number - kind.first_page(), kind) {
        (page::DIRECTORY, _) => b"Directory",
        (page::INFORMATION, _) => b"Information",
        (page::QUOTAS, Root | Partition | User) => b"Quotas",
        (page::TIMESTAMPS, _) => b"Timestamps",
        (page::COLLECTIONS, User) => return name(&[b"INCITS  T10 Collections"]),
        (page::TRACKING, Collection) => return name(&[b"INCITS  T10 Command Tracking"]),
        (page::POLICY, _) => b"Policy/Security",
        (page::VENDORS, Root) => return name(&[VENDOR, b"Trusted Vendors"]),
        (page::DEVICE, Root | User) => return name(&[VENDOR, b"Device"]),
        _ => return None,
    };
    let owner: &[u8] = match kind {
        Root => b"Root ",
        Partition => b"Partition ",
        Collection => b"Collection ",
        User => b"User Object ",
    };
    name(&[b"INCITS  T10 ", owner, title])
}

/// The first page of `object` from `from` on, Current Command aside.
pub(super) fn next_page(
    catalog: &mut Catalog<'_, '_>,
    object: &Object,
    from: u32,
) -> Result<Option<u32>> {
    let offsets = (page::DIRECTORY..=page::POLICY).chain([page::DEVICE, page::VENDORS]);
    let mut pages = offsets.map(|offset| object.kind.first_page() + offset);
    let standard = pages.find(|page| *page >= from && standard_name(*page).is_some());
    let first = object.attribute(AttributeId::new(from, 0));
    let stored = catalog.store.first_run(Region { first, ..Region::space_of(first.fork) })?;
    let stored = stored.and_then(|run| u32::try_from(run.fork.fork).ok());
    Ok(standard.into_iter().chain(stored).min())
}

/// The first attribute of `from`'s page, from there on, that may be defined.
pub(super) fn next_number(
    catalog: &mut Catalog<'_, '_>,
    object: &Object,
    from: AttributeId,
) -> Result<Option<u32>> {
    if from.number == 0 && standard_name(from.page).is_some() {
        return Ok(Some(0));
    }
    if from.page == object.kind.first_page() + page::DIRECTORY {
        return next_page(catalog, object, from.number);
    }
    let known = AttributeId::KNOWN.iter().filter(|id| id.page == from.page && **id >= from);
    let first = object.attribute(from);
    let stored = Region::records(first.fork, first.record, u32::MAX.into());
    let stored = catalog.store.first_run(stored)?.map(|run| run.first as u32);
    let series = series(from.page).and_then(|mut numbers| numbers.find(|it| *it >= from.number));
    Ok(known.map(|id| id.number).chain(stored).chain(series).min())
}

/// Fills `out` with the start of a value.
pub(super) fn read_value(
    catalog: &mut Catalog<'_, '_>,
    value: &Value,
    out: &mut [u8],
) -> Result<()> {
    match value {
        Value::Computed(bytes) => out.copy_from_slice(&bytes[..out.len()]),
        Value::Stored(address, length) => catalog.store.read(*address, (*length).into(), out)?,
    }
    Ok(())
}

impl Getter<'_> {
    /// An attribute from a page that `object` can have.
    pub(super) fn value(
        &self,
        catalog: &mut Catalog<'_, '_>,
        object: &Object,
        id: AttributeId,
    ) -> Result<Value> {
        if id.number == 0
            && let Some(name) = standard_name(id.page)
        {
            return Ok(name);
        }
        if id.page == object.kind.first_page() + page::DIRECTORY {
            if next_page(catalog, object, id.number)? != Some(id.number) {
                return Ok(Value::UNDEFINED);
            }
            let name = self.value(catalog, object, AttributeId::new(id.number, 0))?;
            return Ok(if name.length() > 0 { name } else { Value::padded(&[], PAGE_NAME, b' ') });
        }
        if id.page == page::COLLECTIONS {
            let collection = catalog.collection_of(object, id.number)?;
            return Ok(
                collection.map_or(Value::UNDEFINED, |collection| Value::number(collection, 8))
            );
        }
        if matches!(attribute::page_offset(id.page), Some(page::POLICY | page::VENDORS)) {
            return policy_value(catalog, object, id);
        }
        // They may come from a binding that is far outside the sender's scope.
        if id.page == page::CODEC_PARAMETERS {
            return Ok(Value::UNDEFINED);
        }
        // Every way to a value leads past here, a query's criteria too.
        if attribute::is_secret(id.page) && id.number != 0 {
            self.rights.require(Permissions::POL_SEC)?;
        }
        if let Some(value) = self.computed(catalog, object, id)? {
            return Ok(value);
        }
        let address = object.attribute(id);
        let Some(run) = catalog.store.first_run(one_record(address))? else {
            return Ok(Value::UNDEFINED);
        };
        ensure(run.length as usize <= MAX_VALUE, Cause::DamagedMetadata)?;
        Ok(Value::Stored(address, run.length as u16))
    }

    fn computed(
        &self,
        catalog: &mut Catalog<'_, '_>,
        object: &Object,
        id: AttributeId,
    ) -> Result<Option<Value>> {
        let header = &object.header;
        let statistics = catalog.store.statistics();
        let text =
            |parts: &[&[u8]], length, padding| Ok(Some(Value::padded(parts, length, padding)));
        if let Some((quota, length)) = quota_of(id) {
            return Ok(Some(Value::number(header.quota(quota), length)));
        }
        if id.page == object.kind.first_page() + page::TIMESTAMPS && id.title().is_some() {
            return Ok(Some(match header.times.get(id.number as usize - 1) {
                Some(time) => Value::number(*time, 6),
                None => Value::number(header.timestamp_bypass().into(), 1),
            }));
        }
        let (number, length) = match id {
            root::SYSTEM_ID => return Ok(Some(Value::bytes(system_id(statistics.serial)))),
            root::VENDOR => return text(&[VENDOR], 8, b' '),
            root::PRODUCT => return text(&[PRODUCT], 16, b' '),
            root::MODEL => return text(&[b"OSD-2 with ASG records"], 32, b' '),
            root::REVISION => return text(&[REVISION], 4, b' '),
            root::SERIAL_NUMBER => return text(&[&serial_text(statistics.serial)], 16, b' '),
            root::MAX_CONTINUATION => (self.command.limits.max_data as u64, 4),
            root::TOTAL_CAPACITY => (statistics.capacity, 8),
            root::USED_CAPACITY => (statistics.used, 8),
            root::PARTITION_COUNT | partition::OBJECT_COUNT => {
                (catalog.object_count(object.id.partition)?, 8)
            }
            root::CLOCK => (catalog.now(), 6),
            root::DEFAULT_ISOLATION => (STRICT_ISOLATION, 1),
            root::DATA_ATOMICITY | root::ATTRIBUTE_ATOMICITY => {
                (self.command.limits.max_data as u64, 8)
            }
            root::DATA_ALIGNMENT => (1, 8),
            root::FORMAT_VERSION => (FORMAT_VERSION.into(), 4),
            root::BLOCK_SIZE => (statistics.block_size.into(), 4),
            root::MEDIUM_SIZE => (statistics.medium_size, 8),
            root::OBJECT_COUNT => (catalog.store.usage(Region::realm(realm::OBJECTS))?.counted, 8),
            root::PREALLOCATION => {
                let policy = catalog.preallocation()?.policy;
                (POLICIES.iter().take_while(|known| **known != policy).count() as u64, 1)
            }
            _ if PREALLOCATION_SIZES.contains(&id) => {
                let mut settings = catalog.preallocation()?;
                (
                    sizes(&mut settings)
                        .find(|(known, _)| *known == id)
                        .map_or(0, |(_, size)| *size),
                    8,
                )
            }

            partition::PARTITION_ID
            | collection::PARTITION_ID
            | user::PARTITION_ID
            | current::PARTITION_ID => (object.id.partition, 8),
            collection::COLLECTION_ID | user::OBJECT_ID | current::OBJECT_ID => {
                (object.id.object, 8)
            }
            partition::USED_CAPACITY => (catalog.partition_usage(object.id.partition)?, 8),
            collection::TYPE if object.is_spontaneous() => (SPONTANEOUS, 1),
            collection::TYPE => (header.tracking.into(), 1),
            collection::MEMBER_COUNT => (catalog.member_count(object, 0)?, 8),
            collection::USED_CAPACITY => {
                let members = catalog.store.usage(Region::fork(members(object.id)))?.bytes;
                (members.saturating_add(catalog.store.usage(object.region())?.bytes), 8)
            }
            user::INFORMED_SIZE => (header.informed_size, 8),
            user::CLOSE => (header.closed.into(), 8),
            user::USED_CAPACITY => (catalog.store.usage(object.region())?.bytes, 8),
            user::FILTER_COUNT => (catalog.chain(object.id, Some(object))?.filters.len() as u64, 1),
            user::LOGICAL_LENGTH => (header.length, 8),
            user::DATA_SPACE => (catalog.store.usage(Region::fork(object.data()))?.bytes, 8),

            current::RESPONSE_INTEGRITY => {
                let signer = self.signer.filter(|_| self.current.short_read.is_none());
                return Ok(Some(Value::bytes(signer.map_or([0; 32], |signer| signer.good()))));
            }
            current::OBJECT_TYPE => (object.kind as u64, 1),
            current::APPEND_ADDRESS => (self.current.append_address, 8),
            current::CAPACITY_CHANGE => {
                (catalog.store.stored_bytes().wrapping_sub(catalog.stored_before), 8)
            }
            _ => return Ok(None),
        };
        Ok(Some(Value::number(number, length)))
    }

    /// An attribute's value, in `scratch`. It is empty if the attribute is undefined.
    pub fn bytes<'s>(
        &self,
        catalog: &mut Catalog<'_, '_>,
        object: &Object,
        id: AttributeId,
        scratch: &'s mut [u8],
    ) -> Result<&'s [u8]> {
        let value = self.value(catalog, object, id)?;
        let bytes = &mut scratch[..value.length().into()];
        read_value(catalog, &value, bytes).map(|()| &*bytes)
    }
}
