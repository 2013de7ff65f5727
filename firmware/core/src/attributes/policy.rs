//! The policy/security pages, and the page of trusted vendors.

use osd_protocol::attribute::{AttributeId, collection, partition, root, user};
use osd_protocol::security::{KeyLevel, Scope};
use osd_protocol::{Cause, ObjectKind};

use super::value::Value;
use crate::catalog::{Catalog, KeySlot, MethodSlot, Object};
use crate::command::setting::{Policy, VENDOR_PAGE, in_series};
use crate::limits::{NEWEST_NONCE_MS, OLDEST_NONCE_MS};
use crate::refusal::{Result, ensure};

/// A bit for each of the four, in the first byte.
const ALL_METHODS: u64 = 0x0f00;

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

pub(super) fn set_policy(
    catalog: &mut Catalog<'_, '_>,
    object: &Object,
    id: AttributeId,
    policy: Policy<'_>,
) -> Result<()> {
    match policy {
        Policy::Method(method) => {
            // Without a key, nobody could pass.
            ensure(catalog.is_keyed()?, Cause::NoParentKey)?;
            catalog.set_method(method_slot(object, id), method)
        }
        Policy::Tag(tag) => catalog.set_tag(scope(object), tag),
        Policy::Clock(now) => ensure(catalog.store.platform().set_clock(now), Cause::NotSettable),
        Policy::Vendor(key) => catalog.set_vendor(id.number, key),
    }
}

pub(super) fn policy_value(
    catalog: &mut Catalog<'_, '_>,
    object: &Object,
    id: AttributeId,
) -> Result<Value> {
    let partition = object.id.partition;
    let slot = match id {
        root::METHOD | root::PARTITION_METHOD | partition::METHOD => {
            return Ok(Value::number(catalog.method(method_slot(object, id))? as u64, 1));
        }
        partition::TAG | collection::TAG | user::TAG => {
            return Ok(Value::number(catalog.tag(scope(object))?.into(), 4));
        }
        root::OLDEST_NONCE => return Ok(Value::number(OLDEST_NONCE_MS, 6)),
        root::NEWEST_NONCE => return Ok(Value::number(NEWEST_NONCE_MS, 6)),
        root::SUPPORTED_METHODS => return Ok(Value::number(ALL_METHODS, 2)),
        root::ADJUSTABLE_CLOCK => return Ok(Value::number(catalog.now(), 6)),
        root::MASTER_KEY_ID => KeySlot::Master,
        root::ROOT_KEY_ID => KeySlot::Below(KeyLevel::Root),
        partition::KEY_ID => KeySlot::Below(KeyLevel::Partition(partition)),
        _ if !in_series(id) => return Ok(Value::UNDEFINED),
        AttributeId { page: VENDOR_PAGE, number } => {
            return Ok(catalog.vendor(number)?.map_or(Value::UNDEFINED, Value::bytes));
        }
        _ => KeySlot::Below(KeyLevel::Working(partition, id.number as u8)),
    };
    Ok(catalog.key(slot)?.map_or(Value::UNDEFINED, |(id, _)| Value::bytes(id)))
}
