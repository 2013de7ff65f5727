//! Creating collections, and the commands that work on all members of one.

use osd_protocol::attribute::ALL;
use osd_protocol::attribute_list::ListType;
use osd_protocol::cdb::{Action, AttributeParameters, IMMEDIATE};
use osd_protocol::continuation::{self, Criterion, QUERY_LIST};
use osd_protocol::listing::{self, QUERY_HEADER_LENGTH};
use osd_protocol::{Cause, FIRST_ID, ObjectId, ObjectKind, Sense, Writer};
use osd_store::{Intent, Region};

use crate::attributes::{Getter, Pages, Setter, put_list};
use crate::catalog::{Catalog, Object, Time, members};
use crate::command::Command;
use crate::limits::{MAX_ATTRIBUTES, SHORT_LIST, admit_lists, at_most};
use crate::objects::{create_requested, remove_object};
use crate::refusal::{Result, ensure, invalid_field};
use crate::security::Rights;

const MEMBER_PAGES: Pages = Pages::Of(ObjectKind::User);
const OWN_PAGES: Pages = Pages::NotOf(ObjectKind::User);

fn find_collection(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    collection: u64,
) -> Result<Object> {
    catalog.expect(ObjectKind::Collection, ObjectId::new(command.id.partition, collection))
}

/// The collection of a member command, which takes attributes only as lists.
fn member_collection(catalog: &mut Catalog<'_, '_>, command: &Command<'_>) -> Result<Object> {
    let lists = matches!(command.cdb.attributes()?, AttributeParameters::Lists { .. });
    ensure(lists, invalid_field(11))?;
    find_collection(catalog, command, command.id.object)
}

fn admit_member_lists(
    catalog: &mut Catalog<'_, '_>,
    entries: u64,
    collection: &Object,
) -> Result<()> {
    if entries <= SHORT_LIST {
        return Ok(());
    }
    admit_lists(entries, catalog.member_count(collection, 0)?)
}

fn each_member(
    catalog: &mut Catalog<'_, '_>,
    collection: &Object,
    mut visit: impl FnMut(&mut Catalog<'_, '_>, Object) -> Result<()>,
) -> Result<()> {
    let mut from = Some(0);
    while let Some(lowest) = from
        && let Some(number) = catalog.next_member(collection, lowest)?
    {
        let id = ObjectId::new(collection.id.partition, number);
        let member = catalog.expect(ObjectKind::User, id)?;
        visit(catalog, member).map_err(|refusal| refusal.about(id))?;
        from = number.checked_add(1);
    }
    Ok(())
}

fn empty_if_tracking(catalog: &mut Catalog<'_, '_>, collection: &mut Object) -> Result<()> {
    if !collection.header.tracking {
        return Ok(());
    }
    catalog.list_changed(collection.id.partition);
    catalog.store.erase(Region::fork(members(collection.id)))?;
    catalog.touch(collection, Time::DataModified)
}

pub fn create_collection(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    rights: Rights,
) -> Result<ObjectId> {
    let tracking = command.action == Action::CreateTrackingCollection;
    let source = Some(command.start()).filter(|source| tracking && *source != 0);
    let source = source.map(|source| find_collection(catalog, command, source)).transpose()?;
    ensure(command.id.partition >= FIRST_ID, Cause::ReservedPartitionId)?;
    let mut collection = create_requested(catalog, rights, ObjectKind::Collection, command.id)?;
    collection.header.tracking = tracking;
    catalog.save(&collection)?;
    if let Some(source) = source {
        each_member(catalog, &source, |catalog, member| {
            track(catalog, collection.id.object, &member)
        })?;
    }
    Ok(collection.id)
}

fn track(catalog: &mut Catalog<'_, '_>, collection: u64, member: &Object) -> Result<()> {
    catalog.track(collection, member).and_then(|()| catalog.settle_early())
}

pub fn remove_members(catalog: &mut Catalog<'_, '_>, command: &Command<'_>) -> Result<()> {
    let mut collection = member_collection(catalog, command)?;
    each_member(catalog, &collection, |catalog, member| remove_object(catalog, &member))?;
    empty_if_tracking(catalog, &mut collection)
}

pub fn set_member_attributes(
    catalog: &mut Catalog<'_, '_>,
    setter: &mut Setter<'_, '_>,
) -> Result<()> {
    let command = setter.command;
    let mut collection = member_collection(catalog, command)?;
    admit_member_lists(catalog, command.sets().count() as u64, &collection)?;
    admit_growth(catalog, setter, &collection)?;
    each_member(catalog, &collection, |catalog, member| {
        setter.set_on(catalog, member, MEMBER_PAGES)
    })?;
    empty_if_tracking(catalog, &mut collection)?;
    setter.set_on(catalog, collection, OWN_PAGES)
}

/// Refuses values that are sure not to fit the device or the quota, before the first is stored.
fn admit_growth(
    catalog: &mut Catalog<'_, '_>,
    setter: &Setter<'_, '_>,
    collection: &Object,
) -> Result<()> {
    let each = setter.least_stored(MEMBER_PAGES);
    if each == 0 {
        return Ok(());
    }
    let mut stored = catalog.member_count(collection, 0)?.saturating_mul(each);
    // That counts neither what the values replace, nor that tracked objects may be gone.
    if collection.header.tracking || catalog.admit(stored).is_err() {
        let own = [Region::fork(members(collection.id)), collection.region()];
        let mut freed = 0u64;
        for region in own {
            freed = freed.saturating_add(catalog.store.usage(region)?.bytes);
        }
        stored = 0;
        each_member(catalog, collection, |catalog, member| {
            stored = stored.saturating_add(each);
            freed = freed.saturating_add(setter.most_freed(catalog, &member, MEMBER_PAGES)?);
            Ok(())
        })?;
        catalog.admit(stored.saturating_sub(freed))?;
    }
    catalog.store.intend(Intent::Store(stored));
    Ok(())
}

/// Only members that are sent leave a tracking collection, so repeating this pages through it.
pub fn get_member_attributes(
    catalog: &mut Catalog<'_, '_>,
    getter: &Getter<'_>,
    retrieved: &mut Writer<'_>,
) -> Result<()> {
    let command = getter.command;
    let collection = member_collection(catalog, command)?;
    admit_member_lists(catalog, command.weight_of_names(), &collection)?;
    let mut whole = None;
    put_list(ListType::Objects, retrieved, |out| {
        if command.names().any(|id| OWN_PAGES.includes(id.page)) {
            getter.put_object(catalog, &collection, OWN_PAGES, out)?;
        }
        each_member(catalog, &collection, |catalog, member| {
            let start = out.position();
            if !getter.put_object(catalog, &member, MEMBER_PAGES, out)? {
                whole.get_or_insert(start);
            } else if collection.header.tracking {
                catalog.untrack(collection.id.object, &member)?;
            }
            Ok(())
        })
    })?;
    retrieved.rewind(whole.unwrap_or(usize::MAX));
    Ok(())
}

pub fn query(
    catalog: &mut Catalog<'_, '_>,
    getter: &Getter<'_>,
    scratch: &mut [u8],
    reply: &mut Writer<'_>,
) -> Result<()> {
    let command = getter.command;
    let mut lists = continuation::descriptors(command.extension, command.action, QUERY_LIST)?;
    let (Some(list), None) = (lists.next(), lists.next()) else {
        return Err(Cause::MalformedContinuation.into());
    };
    let (match_all, criteria) = continuation::query(list)?;
    let count = criteria.clone().count();
    at_most(count, MAX_ATTRIBUTES, Cause::TooManyAttributes)?;
    for Criterion { attribute, .. } in criteria.clone() {
        let own = attribute.page != ALL && MEMBER_PAGES.includes(attribute.page);
        ensure(own, Sense::new(Cause::WrongPage).about_attribute(attribute))?;
    }
    let source = find_collection(catalog, command, command.id.object)?;
    admit_member_lists(catalog, count as u64, &source)?;
    let target = command.start();
    if target == 0 {
        ensure(command.cdb.flags & IMMEDIATE == 0, invalid_field(11))?;
        reply.zeros(QUERY_HEADER_LENGTH - 1);
        reply.put(&[listing::format(ObjectKind::User, false)]);
    } else {
        let mut matches = find_collection(catalog, command, target)?;
        ensure(
            matches.header.tracking && matches.id != source.id,
            Sense::new(Cause::WrongObjectType).at(40),
        )?;
        empty_if_tracking(catalog, &mut matches)?;
    }

    each_member(catalog, &source, |catalog, member| {
        let mut verdicts =
            criteria.clone().map(|criterion| meets(catalog, getter, scratch, &member, criterion));
        // The first verdict that differs from the mode decides; an empty query matches all.
        let decisive = verdicts.find(|verdict| !matches!(verdict, Ok(met) if *met == match_all));
        if !decisive.unwrap_or(Ok(match_all || criteria.clone().next().is_none()))? {
            return Ok(());
        }
        if target != 0 {
            return track(catalog, target, &member);
        }
        reply.put(&member.id.object.to_be_bytes());
        Ok(())
    })?;
    if target == 0 {
        reply.patch(0, &(reply.position() as u64 - 8).to_be_bytes());
    }
    Ok(())
}

fn meets(
    catalog: &mut Catalog<'_, '_>,
    getter: &Getter<'_>,
    scratch: &mut [u8],
    object: &Object,
    criterion: Criterion<'_>,
) -> Result<bool> {
    let Criterion { attribute, minimum, maximum } = criterion;
    let value = getter.bytes(catalog, object, attribute, scratch)?;
    Ok(!value.is_empty() && value >= minimum && (maximum.is_empty() || value <= maximum))
}
