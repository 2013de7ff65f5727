//! Setting attributes.

use osd_protocol::attribute::{
    self, ALL, AttributeId, MAX_VALUE, PREALLOCATION_SIZES, collection, page, partition, root, user,
};
use osd_protocol::cdb::KEEP_TIMESTAMPS;
use osd_protocol::{Cause, ObjectId, Sense};
use osd_store::Medium;

use super::policy::{Policy, VENDOR_PAGE};
use super::preallocation::POLICIES;
use super::{Pages, is_application_page};
use crate::catalog::{Object, Quota, Time, one_record};
use crate::limits::{MAX_PARAMETERS, MAX_VENDORS};
use crate::refusal::{Refusal, Result, ensure};
use crate::task::Task;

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

impl<M: Medium> Task<'_, '_, M> {
    /// Sets what the command asks for on its subject.
    pub fn set_attributes(&mut self) -> Result<()> {
        if !self.command.has_sets() {
            return Ok(());
        }
        let object = self.catalog.any(self.subject)?;
        self.set_on(object, Pages::All)
    }

    pub fn set_on(&mut self, mut object: Object, pages: Pages) -> Result<()> {
        for (id, value) in self.command.sets().filter(|(id, _)| pages.includes(id.page)) {
            let mut holder = self.catalog.holder(&object, id)?;
            let done = self.set_one(&mut holder, id, Setting::decode(id, value)?);
            done.map_err(|refusal| Refusal(refusal.0.about_attribute(id)).about(object.id))?;
            if holder.kind == object.kind {
                object = holder;
            }
        }
        Ok(())
    }

    fn set_one(
        &mut self,
        object: &mut Object,
        id: AttributeId,
        setting: Setting<'_>,
    ) -> Result<()> {
        ensure(!object.is_spontaneous(), Cause::NotSettable)?;
        ensure(!object.id.in_function_partition(), Cause::FunctionImmutable)?;
        self.afterwards.reread_preallocation |= matches!(setting, Setting::Preallocation(_));
        match setting {
            Setting::Bytes([]) | Setting::Preallocation([]) => {
                self.catalog.store.erase(one_record(object.attribute(id)))?;
            }
            Setting::Bytes(value) | Setting::Preallocation(value) => {
                self.catalog.put(object.attribute(id), value)?;
            }
            Setting::Policy(policy) => self.set_policy(object, id, policy)?,
            Setting::Binding(function) => self.bind(object, id.number, function)?,
            Setting::Parameters(value) => {
                // They go only to the function that they were meant for, and tried with.
                let binding =
                    AttributeId { page: id.page - page::PARAMETERS + page::BINDINGS, ..id };
                let last = self.command.sets().filter(|set| set.0 == binding || set.0 == id).last();
                let bound = self.command.sets().filter(|set| set.0 == binding).last();
                ensure(
                    last.is_some_and(|set| set.0 == id)
                        && bound.is_some_and(|set| !set.1.is_empty()),
                    Cause::InvalidAttributeValue,
                )?;
                self.catalog.put(object.attribute(id), value)?;
            }
            Setting::Membership(collection) => {
                if let Some(left) = self.catalog.collection_of(object, id.number)? {
                    self.check_move(object, left, false)?;
                }
                collection.map_or(Ok(()), |joined| self.check_move(object, joined, true))?;
                self.catalog.set_membership(object, id.number, collection)?
            }
            Setting::Quota(quota, limit) => object.header.set_quota(quota, limit),
            Setting::TimestampBypass(bypass) => object.header.set_timestamp_bypass(bypass),
            Setting::LogicalLength(length) => self.set_length(object, length)?,
            Setting::InformedSize(size) => {
                // The next write reserves anew, by this size.
                self.catalog.store.release_reservation(object.data())?;
                object.header.informed_size = size;
            }
            Setting::Close(closed) => {
                if closed {
                    self.catalog.store.release_reservation(object.data())?;
                }
                object.header.closed = closed;
            }
        }
        self.touch(object, Time::AttributesModified)
    }
}
