//! The policy/security pages, and the page of trusted vendors.

use core::ops::RangeInclusive;

use osd_protocol::attribute::{self, AttributeId, collection, page, partition, root, user};
use osd_protocol::security::{KeyLevel, Method, Scope};
use osd_protocol::{Cause, ObjectKind};
use osd_store::Medium;

use super::value::Value;
use crate::catalog::Object;
use crate::limits::{MAX_TAG, MAX_VENDORS, NEWEST_NONCE_MS, OLDEST_NONCE_MS};
use crate::refusal::{Result, ensure};
use crate::security::{KeySlot, MethodSlot};
use crate::task::Task;

pub const VENDOR_PAGE: u32 = ObjectKind::Root.first_page() + page::VENDORS;
/// It leaves nonces, whose time never goes back, 4,000 years.
const LATEST_TIME: u64 = 1 << 47;
/// A bit for each of the four, in the first byte.
const ALL_METHODS: u64 = 0x0f00;

/// A valid value for an attribute of these pages.
#[derive(Clone, Copy)]
pub enum Policy<'a> {
    Method(Option<Method>),
    Tag(u32),
    Clock(u64),
    Vendor(Option<&'a [u8]>),
}

/// The attributes of a page that form a series, and so have no names of their own.
pub fn series(page: u32) -> Option<RangeInclusive<u32>> {
    let first_key = partition::WORKING_KEY_ID;
    match page {
        VENDOR_PAGE => Some(1..=MAX_VENDORS),
        _ => (page == first_key.page).then_some(first_key.number..=first_key.number + 15),
    }
}

fn in_series(id: AttributeId) -> bool {
    series(id.page).is_some_and(|numbers| numbers.contains(&id.number))
}

fn scope(object: &Object) -> Scope {
    match object.kind {
        ObjectKind::Root | ObjectKind::Partition => Scope::Partition(object.id.partition),
        _ => Scope::Object(object.id),
    }
}

fn method_slot(object: &Object, id: AttributeId) -> MethodSlot {
    match id {
        root::METHOD => MethodSlot::Root,
        root::PARTITION_METHOD => MethodSlot::Default,
        _ => MethodSlot::Partition(object.id.partition),
    }
}

impl<'a> Policy<'a> {
    /// Nothing if the attribute is not one that can be set here; inside, nothing for a bad value.
    pub fn decode(id: AttributeId, value: &'a [u8]) -> Option<Option<Self>> {
        let number = |length| attribute::number(value).filter(|_| value.len() == length);
        Some(match id {
            root::METHOD | root::PARTITION_METHOD | partition::METHOD => match *value {
                [] => Some(Self::Method(None)),
                [code] => Method::from_code(code).map(Some).map(Self::Method),
                _ => None,
            },
            partition::TAG | collection::TAG | user::TAG => number(4)
                .map(|tag| tag as u32)
                .filter(|tag| (1..=MAX_TAG).contains(tag))
                .map(Self::Tag),
            root::ADJUSTABLE_CLOCK => number(6).filter(|time| *time < LATEST_TIME).map(Self::Clock),
            _ if id.page == VENDOR_PAGE && in_series(id) => match value.try_into() {
                Ok(key) => osd_runtime::is_public_key(key).then_some(Self::Vendor(Some(value))),
                Err(_) => value.is_empty().then_some(Self::Vendor(None)),
            },
            _ => return None,
        })
    }
}

impl<M: Medium> Task<'_, '_, M> {
    pub(super) fn set_policy(
        &mut self,
        object: &Object,
        id: AttributeId,
        policy: Policy<'_>,
    ) -> Result<()> {
        self.afterwards.flush = true;
        match policy {
            Policy::Method(method) => {
                // Without a key, nobody could pass.
                ensure(self.catalog.is_keyed()?, Cause::NoParentKey)?;
                self.catalog.set_method(method_slot(object, id), method)
            }
            Policy::Tag(tag) => self.catalog.set_tag(scope(object), tag),
            Policy::Clock(now) => ensure(self.platform.set_clock(now), Cause::NotSettable),
            Policy::Vendor(key) => self.catalog.set_vendor(id.number, key),
        }
    }

    pub(super) fn policy_value(&mut self, object: &Object, id: AttributeId) -> Result<Value> {
        let partition = object.id.partition;
        let slot = match id {
            root::METHOD | root::PARTITION_METHOD | partition::METHOD => {
                return Ok(Value::number(self.catalog.method(method_slot(object, id))? as u64, 1));
            }
            partition::TAG | collection::TAG | user::TAG => {
                return Ok(Value::number(self.catalog.tag(scope(object))?.into(), 4));
            }
            root::OLDEST_NONCE => return Ok(Value::number(OLDEST_NONCE_MS, 6)),
            root::NEWEST_NONCE => return Ok(Value::number(NEWEST_NONCE_MS, 6)),
            root::SUPPORTED_METHODS => return Ok(Value::number(ALL_METHODS, 2)),
            root::ADJUSTABLE_CLOCK => return Ok(Value::number(self.now(), 6)),
            root::MASTER_KEY_ID => KeySlot::Master,
            root::ROOT_KEY_ID => KeySlot::Below(KeyLevel::Root),
            partition::KEY_ID => KeySlot::Below(KeyLevel::Partition(partition)),
            _ if !in_series(id) => return Ok(Value::UNDEFINED),
            AttributeId { page: VENDOR_PAGE, number } => {
                return Ok(self.catalog.vendor(number)?.map_or(Value::UNDEFINED, Value::bytes));
            }
            _ => KeySlot::Below(KeyLevel::Working(partition, id.number as u8)),
        };
        Ok(self.catalog.key(slot)?.map_or(Value::UNDEFINED, |(id, _)| Value::bytes(id)))
    }
}
