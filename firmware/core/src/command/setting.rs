//! The values that attributes can be set to.

use core::ops::RangeInclusive;

use osd_protocol::attribute::{
    self, ALL, AttributeId, MAX_VALUE, PREALLOCATION_SIZES, collection, page, partition, root, user,
};
use osd_protocol::cdb::KEEP_TIMESTAMPS;
use osd_protocol::security::Method;
use osd_protocol::{Cause, ObjectId, ObjectKind, Sense};

use crate::catalog::{POLICIES, Quota};
use crate::limits::{MAX_PARAMETERS, MAX_TAG, MAX_VENDORS};
use crate::refusal::{Result, ensure};

pub const VENDOR_PAGE: u32 = ObjectKind::Root.first_page() + page::VENDORS;
/// It leaves nonces, whose time never goes back, 4,000 years.
const LATEST_TIME: u64 = 1 << 47;
const LAST_COLLECTION_POINTER: u32 = 0xffff_ff00;
const OBEY_CDB: u8 = 0xff;

/// A valid value for an attribute that can be set.
#[derive(Clone, Copy)]
pub enum Setting<'a> {
    /// Stored as it is, or undefined if it is empty.
    Bytes(&'a [u8]),
    /// As `Bytes`; undefined, it returns to its default.
    Preallocation(&'a [u8]),
    /// The collection to be in, if any.
    Membership(Option<u64>),
    Quota(Quota, u64),
    TimestampBypass(u8),
    LogicalLength(u64),
    InformedSize(u64),
    Close(bool),
    Policy(Policy<'a>),
    /// The function to bind, if any.
    Binding(Option<ObjectId>),
    Parameters(&'a [u8]),
}

/// The quota that an attribute holds, and its size.
pub fn quota_of(id: AttributeId) -> Option<(Quota, usize)> {
    Some(match id {
        root::DEFAULT_MAX_LENGTH | partition::DEFAULT_MAX_LENGTH | user::MAX_LENGTH => {
            (Quota::Length, 8)
        }
        root::DEFAULT_CAPACITY_QUOTA | partition::CAPACITY_QUOTA => (Quota::Capacity, 8),
        root::DEFAULT_OBJECT_QUOTA | partition::OBJECT_QUOTA => (Quota::Objects, 8),
        root::DEFAULT_MEMBERSHIP_QUOTA | partition::MEMBERSHIP_QUOTA => (Quota::Memberships, 4),
        root::PARTITION_QUOTA => (Quota::Partitions, 8),
        _ => return None,
    })
}

impl<'a> Setting<'a> {
    pub fn decode(id: AttributeId, value: &'a [u8]) -> Result<Self> {
        let number = |length| attribute::number(value).filter(|_| value.len() == length);
        let refusal = |cause| Sense::new(cause).about_attribute(id);
        let within = |limit: usize| {
            let too_long = refusal(Cause::InvalidAttributeValue).with_detail(limit as u64);
            ensure(value.len() <= limit, too_long).map(|()| value)
        };
        let bytes = || within(MAX_VALUE).map(Self::Bytes);
        let preallocation =
            |valid: bool| (valid || value.is_empty()).then_some(Self::Preallocation(value));
        let (offset, numbered) = (attribute::page_offset(id.page), ![0, ALL].contains(&id.number));
        let setting = match id {
            root::NAME | partition::USERNAME | collection::USERNAME | user::USERNAME => {
                Some(bytes()?)
            }
            _ if is_application_page(id.page) && id.page != ALL && id.number != ALL => {
                Some(bytes()?)
            }
            root::PREALLOCATION => {
                preallocation(number(1).is_some_and(|code| code < POLICIES.len() as u64))
            }
            _ if PREALLOCATION_SIZES.contains(&id) => preallocation(number(8).is_some()),
            root::TIMESTAMP_BYPASS | partition::TIMESTAMP_BYPASS => match *value {
                [bypass @ (0 | KEEP_TIMESTAMPS | OBEY_CDB)] => Some(Self::TimestampBypass(bypass)),
                _ => None,
            },
            user::LOGICAL_LENGTH => number(8).map(Self::LogicalLength),
            user::INFORMED_SIZE => number(8).map(Self::InformedSize),
            user::CLOSE => number(8).map(|close| Self::Close(close != 0)),
            AttributeId { page: page::COLLECTIONS, number: 1..=LAST_COLLECTION_POINTER } => {
                (value.is_empty() || value.len() == 8).then(|| Self::Membership(number(8)))
            }
            _ if let Some(policy) = Policy::decode(id, value) => policy.map(Self::Policy),
            _ if numbered && offset == Some(page::BINDINGS) => (value.is_empty()
                || value.len() == 16)
                .then(|| Self::Binding(ObjectId::from_bytes(value))),
            _ if numbered && offset == Some(page::PARAMETERS) => {
                Some(Self::Parameters(within(MAX_PARAMETERS)?))
            }
            _ if numbered && id.page == VENDOR_PAGE => {
                return Err(refusal(Cause::NotSettable).with_detail(MAX_VENDORS.into()).into());
            }
            _ => {
                let (quota, length) = quota_of(id).ok_or_else(|| refusal(Cause::NotSettable))?;
                let none = value.iter().all(|byte| *byte == 0xff);
                number(length).map(|limit| Self::Quota(quota, if none { u64::MAX } else { limit }))
            }
        };
        setting.ok_or_else(|| refusal(Cause::InvalidAttributeValue).into())
    }

    /// Whether it adds a record, and so needs free space.
    pub fn stores(&self) -> bool {
        matches!(self, Self::Bytes([_, ..]) | Self::Membership(Some(_)) | Self::Binding(Some(_)))
    }
}

/// A valid value for an attribute of the policy/security pages, or of that of trusted vendors.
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

pub fn in_series(id: AttributeId) -> bool {
    series(id.page).is_some_and(|numbers| numbers.contains(&id.number))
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

/// Whether the page is one that applications can fill as they like.
pub fn is_application_page(page: u32) -> bool {
    let first = ObjectKind::of_page(page).map_or(page::ANY_TYPE, ObjectKind::first_page);
    page != page::CURRENT_COMMAND
        && page.checked_sub(first).is_some_and(|offset| page::APPLICATION.contains(&offset))
}
