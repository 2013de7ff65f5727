//! Setting attributes.

use alloc::vec::Vec;

use osd_protocol::attribute::{AttributeId, page};
use osd_protocol::cdb::Action;
use osd_protocol::security::Permissions;
use osd_protocol::{Cause, ObjectId, ObjectKind};
use osd_runtime::Kind;
use osd_store::Region;
use zeroize::Zeroizing;

use super::policy::set_policy;
use super::{Pages, holder};
use crate::catalog::{Catalog, Link, Object, Time, one_record};
use crate::command::Command;
use crate::command::setting::Setting;
use crate::effects::Effects;
use crate::functions::Runner;
use crate::objects::set_length;
use crate::refusal::{Refusal, Result, ensure};
use crate::security::Rights;

/// What the entry of a stored attribute takes at least, beside its value.
const LEAST_OVERHEAD: u64 = 20;
/// What leaving a collection or unbinding a function frees at most, beside the attribute itself.
const MOST_FREED_ELSEWHERE: u64 = 2048;

/// Sets the attributes that a command brings.
pub struct Setter<'a, 'r> {
    pub command: &'a Command<'a>,
    pub rights: Rights,
    /// For truncating encoded data.
    pub runner: &'a mut Runner<'r>,
    pub effects: &'a mut Effects,
}

impl Setter<'_, '_> {
    /// Sets what the command asks for on its subject.
    #[inline]
    pub fn set(&mut self, catalog: &mut Catalog<'_, '_>, subject: ObjectId) -> Result<()> {
        if !self.command.has_sets() {
            return Ok(());
        }
        let object = catalog.any(subject)?;
        self.set_on(catalog, object, Pages::All)
    }

    /// The bytes that [`Self::set_on`] is sure to store for an object.
    pub fn least_stored(&self, pages: Pages) -> u64 {
        let mut sets: Vec<_> =
            self.command.sets().filter(|set| pages.includes(set.0.page)).collect();
        // Of an attribute that is set twice, the last value stays.
        sets.reverse();
        sets.sort_by_key(|set| set.0);
        sets.dedup_by_key(|set| set.0);
        let stored = |(id, value)| match Setting::decode(id, value) {
            Ok(Setting::Bytes(bytes @ [_, ..])) => LEAST_OVERHEAD + bytes.len() as u64,
            _ => 0,
        };
        sets.into_iter().map(stored).sum()
    }

    /// The bytes that it frees at most, by replacing what `object` has.
    pub fn most_freed(
        &self,
        catalog: &mut Catalog<'_, '_>,
        object: &Object,
        pages: Pages,
    ) -> Result<u64> {
        let mut freed = 0u64;
        for (id, value) in self.command.sets().filter(|set| pages.includes(set.0.page)) {
            let (region, more) = match Setting::decode(id, value)? {
                Setting::Bytes(_) => (one_record(object.attribute(id)), 0),
                Setting::LogicalLength(_) => (object.region(), MOST_FREED_ELSEWHERE),
                _ => (Region::fork(object.attribute(id).fork), MOST_FREED_ELSEWHERE),
            };
            freed = freed.saturating_add(catalog.store.usage(region)?.bytes).saturating_add(more);
        }
        Ok(freed)
    }

    pub fn set_on(
        &mut self,
        catalog: &mut Catalog<'_, '_>,
        mut object: Object,
        pages: Pages,
    ) -> Result<()> {
        for (id, value) in self.command.sets().filter(|(id, _)| pages.includes(id.page)) {
            let mut holder = holder(catalog, &object, id)?;
            let done = self.set_one(catalog, &mut holder, id, Setting::decode(id, value)?);
            done.map_err(|refusal| Refusal(refusal.0.about_attribute(id)).about(object.id))?;
            if holder.kind == object.kind {
                object = holder;
            }
        }
        Ok(())
    }

    fn set_one(
        &mut self,
        catalog: &mut Catalog<'_, '_>,
        object: &mut Object,
        id: AttributeId,
        setting: Setting<'_>,
    ) -> Result<()> {
        ensure(!object.is_spontaneous(), Cause::NotSettable)?;
        ensure(!object.id.in_function_partition(), Cause::FunctionImmutable)?;
        self.effects.reread_preallocation |= matches!(setting, Setting::Preallocation(_));
        match setting {
            Setting::Bytes([]) | Setting::Preallocation([]) => {
                catalog.store.erase(one_record(object.attribute(id)))?;
            }
            Setting::Bytes(value) | Setting::Preallocation(value) => {
                catalog.put(object.attribute(id), value)?;
            }
            Setting::Policy(policy) => {
                self.effects.flush = true;
                set_policy(catalog, object, id, policy)?
            }
            Setting::Binding(function) => self.bind(catalog, object, id.number, function)?,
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
                catalog.put(object.attribute(id), value)?;
            }
            Setting::Membership(collection) => {
                if let Some(left) = catalog.collection_of(object, id.number)? {
                    self.check_move(catalog, object, left, false)?;
                }
                collection
                    .map_or(Ok(()), |joined| self.check_move(catalog, object, joined, true))?;
                catalog.set_membership(object, id.number, collection)?
            }
            Setting::Quota(quota, limit) => object.header.set_quota(quota, limit),
            Setting::TimestampBypass(bypass) => object.header.set_timestamp_bypass(bypass),
            Setting::LogicalLength(length) => set_length(catalog, self.runner, object, length)?,
            Setting::InformedSize(size) => {
                // The next write reserves anew, by this size.
                catalog.store.release_reservation(object.data())?;
                object.header.informed_size = size;
            }
            Setting::Close(closed) => {
                if closed {
                    catalog.store.release_reservation(object.data())?;
                }
                object.header.closed = closed;
            }
        }
        catalog.touch(object, Time::AttributesModified)
    }

    fn bind(
        &mut self,
        catalog: &mut Catalog<'_, '_>,
        holder: &mut Object,
        number: u32,
        function: Option<ObjectId>,
    ) -> Result<()> {
        let partition_zero = holder.kind == ObjectKind::Partition && holder.id == ObjectId::ROOT;
        ensure(!partition_zero && !holder.header.tracking, Cause::NotSettable)?;
        if let Some(function) = function {
            let link = catalog.link(function, Zeroizing::default())?;
            catalog.require_trust(&link.function)?;
            self.refuse_late_codecs(&[link])?;
        }
        self.effects.flush = true;
        catalog.bind(holder, number, function)
    }

    /// Joining or leaving a collection with functions binds or unbinds them, and so takes what
    /// that would.
    fn check_move(
        &mut self,
        catalog: &mut Catalog<'_, '_>,
        object: &Object,
        collection: u64,
        joins: bool,
    ) -> Result<()> {
        let id = ObjectId::new(object.id.partition, collection);
        let found = catalog.find(ObjectKind::Collection, id)?;
        let Some(collection) = found.filter(|it| it.header.bound) else { return Ok(()) };
        self.rights.require(Permissions::POL_SEC)?;
        self.effects.flush = true;
        catalog.watches().disturb(|id| id == object.id);
        let gained = if joins { catalog.links(&collection, page::BINDINGS)? } else { Vec::new() };
        self.refuse_late_codecs(&gained)
    }

    /// Attributes are set after a command's data is stored. A sender who asks for encryption in
    /// the same command must not end up with plain text.
    fn refuse_late_codecs(&self, gained: &[Link]) -> Result<()> {
        use Action::*;
        let stores = matches!(
            self.command.action,
            CreateAndWrite | Write | Append | Insert | Upload | CopyUserObjects | Records
        );
        ensure(!stores || gained.iter().all(|link| link.kind == Kind::Filter), Cause::CodecTooLate)
    }
}
