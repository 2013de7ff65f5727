//! Creating collections, and the commands that work on all members of one.

use osd_protocol::attribute::ALL;
use osd_protocol::attribute_list::ListType;
use osd_protocol::cdb::{Action, AttributeParameters, IMMEDIATE};
use osd_protocol::continuation::{self, Criterion, QUERY_LIST};
use osd_protocol::listing::{self, QUERY_HEADER_LENGTH};
use osd_protocol::{Cause, ObjectId, ObjectKind, Sense, Writer};
use osd_store::{Medium, Region};

use crate::attributes::Pages;
use crate::catalog::{Object, Time, members};
use crate::limits::{MAX_ATTRIBUTES, SHORT_LIST, admit_lists, at_most};
use crate::refusal::{Result, ensure, invalid_field};
use crate::task::Task;

const MEMBER_PAGES: Pages = Pages::Of(ObjectKind::User);
const OWN_PAGES: Pages = Pages::NotOf(ObjectKind::User);

impl<M: Medium> Task<'_, '_, M> {
    fn collection(&mut self, collection: u64) -> Result<Object> {
        self.catalog
            .expect(ObjectKind::Collection, ObjectId::new(self.command.id.partition, collection))
    }

    /// The collection of a member command, which takes attributes only as lists.
    fn member_collection(&mut self) -> Result<Object> {
        let lists = matches!(self.command.cdb.attributes()?, AttributeParameters::Lists { .. });
        ensure(lists, invalid_field(11))?;
        self.collection(self.command.id.object)
    }

    fn admit_member_lists(&mut self, entries: u64, collection: &Object) -> Result<()> {
        if entries <= SHORT_LIST {
            return Ok(());
        }
        admit_lists(entries, self.catalog.member_count(collection, 0)?)
    }

    fn each_member(
        &mut self,
        collection: &Object,
        mut visit: impl FnMut(&mut Self, Object) -> Result<()>,
    ) -> Result<()> {
        let mut from = Some(0);
        while let Some(lowest) = from
            && let Some(number) = self.catalog.next_member(collection, lowest)?
        {
            let id = ObjectId::new(collection.id.partition, number);
            let member = self.catalog.expect(ObjectKind::User, id)?;
            visit(self, member).map_err(|refusal| refusal.about(id))?;
            from = number.checked_add(1);
        }
        Ok(())
    }

    fn empty_if_tracking(&mut self, collection: &mut Object) -> Result<()> {
        if !collection.header.tracking {
            return Ok(());
        }
        self.catalog.list_changed(collection.id.partition);
        self.catalog.store.erase(Region::fork(members(collection.id)))?;
        self.touch(collection, Time::DataModified)
    }

    pub fn create_collection(&mut self) -> Result<()> {
        let tracking = self.command.action == Action::CreateTrackingCollection;
        let source = Some(self.command.start()).filter(|source| tracking && *source != 0);
        let source = source.map(|source| self.collection(source)).transpose()?;
        let mut collection = self.create_requested(ObjectKind::Collection)?;
        collection.header.tracking = tracking;
        self.catalog.save(&collection)?;
        let Some(source) = source else { return Ok(()) };
        self.each_member(&source, |task, member| task.catalog.track(collection.id.object, &member))
    }

    pub fn remove_members(&mut self) -> Result<()> {
        let mut collection = self.member_collection()?;
        self.each_member(&collection, |task, member| task.remove_object(&member))?;
        self.empty_if_tracking(&mut collection)
    }

    pub fn set_member_attributes(&mut self) -> Result<()> {
        let mut collection = self.member_collection()?;
        self.admit_member_lists(self.command.sets().count() as u64, &collection)?;
        self.each_member(&collection, |task, member| task.set_on(member, MEMBER_PAGES))?;
        self.empty_if_tracking(&mut collection)?;
        self.set_on(collection, OWN_PAGES)
    }

    /// Only members that are sent leave a tracking collection, so repeating this pages through it.
    pub fn get_member_attributes(&mut self, retrieved: &mut Writer<'_>) -> Result<()> {
        let collection = self.member_collection()?;
        self.admit_member_lists(self.command.weight_of_names(), &collection)?;
        let mut whole = None;
        self.put_list(ListType::Objects, retrieved, |task, out| {
            if task.command.names().any(|id| OWN_PAGES.includes(id.page)) {
                task.put_object(&collection, OWN_PAGES, out)?;
            }
            task.each_member(&collection, |task, member| {
                let start = out.position();
                if !task.put_object(&member, MEMBER_PAGES, out)? {
                    whole.get_or_insert(start);
                } else if collection.header.tracking {
                    task.catalog.untrack(collection.id.object, &member)?;
                }
                Ok(())
            })
        })?;
        retrieved.rewind(whole.unwrap_or(usize::MAX));
        self.set_attributes()
    }

    pub fn query(&mut self, reply: &mut Writer<'_>) -> Result<()> {
        let command = self.command;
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
        let source = self.collection(command.id.object)?;
        self.admit_member_lists(count as u64, &source)?;
        let target = command.start();
        if target == 0 {
            ensure(command.cdb.flags & IMMEDIATE == 0, invalid_field(11))?;
            reply.zeros(QUERY_HEADER_LENGTH - 1);
            reply.put(&[listing::format(ObjectKind::User, false)]);
        } else {
            let mut matches = self.collection(target)?;
            ensure(
                matches.header.tracking && matches.id != source.id,
                Sense::new(Cause::WrongObjectType).at(40),
            )?;
            self.empty_if_tracking(&mut matches)?;
        }

        self.each_member(&source, |task, member| {
            let mut verdicts = criteria.clone().map(|criterion| task.meets(&member, criterion));
            // The first verdict that differs from the mode decides; an empty query matches all.
            let decisive =
                verdicts.find(|verdict| !matches!(verdict, Ok(met) if *met == match_all));
            if !decisive.unwrap_or(Ok(match_all || criteria.clone().next().is_none()))? {
                return Ok(());
            }
            if target != 0 {
                return task.catalog.track(target, &member);
            }
            reply.put(&member.id.object.to_be_bytes());
            Ok(())
        })?;
        if target == 0 {
            reply.patch(0, &(reply.position() as u64 - 8).to_be_bytes());
        }
        Ok(())
    }

    fn meets(&mut self, object: &Object, criterion: Criterion<'_>) -> Result<bool> {
        let Criterion { attribute, minimum, maximum } = criterion;
        let value = self.attribute_bytes(object, attribute)?;
        Ok(!value.is_empty() && value >= minimum && (maximum.is_empty() || value <= maximum))
    }
}
