//! Collections, queries, and commands on all members at once.
//!
//! Wherever a collection is only read, its object ID may be `ALL_USER_OBJECTS`.

use osd_protocol::attribute::{ALL, ALL_USER_OBJECTS, collection, page};
use osd_protocol::attribute_list::ListType;
use osd_protocol::cdb::{self, Action};
use osd_protocol::continuation::{self, Criterion};
use osd_protocol::listing::QUERY_HEADER_LENGTH;
use osd_protocol::{Sense, attribute};

use crate::attributes::MALFORMED_LIST;
use crate::command::{Command, append};
use crate::listing::{Lister, counted, ids, object_entries};
use crate::objects::continuation;
use crate::paged::{Page, advance};
use crate::{AttributeId, Cause, Entry, Error, Listing, ObjectId, Osd, Paged, Result};

/// The collection pointers that a user object can have.
const POINTERS: u32 = 32;
const TRACKING: u64 = 1;

/// How many of a query's criteria an object must meet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Match {
    /// Every one.
    All,
    /// At least one.
    Any,
}

impl Osd {
    /// Creates a linked collection, which objects [join](Self::join). With object 0, the device
    /// chooses the ID.
    pub fn create_collection(&mut self, requested: ObjectId) -> Result<ObjectId> {
        self.run_creation(Command::new(Action::CreateCollection, requested))
    }

    /// Creates a tracking collection, empty or with the present members of the collection `source`
    /// in the same partition. Members leave it as member commands deal with them.
    pub fn create_tracking_collection(
        &mut self,
        requested: ObjectId,
        source: Option<u64>,
    ) -> Result<ObjectId> {
        let command = Command::new(Action::CreateTrackingCollection, requested);
        self.run_creation(command.start(source.unwrap_or(0)))
    }

    /// Removes a collection, which must be empty.
    pub fn remove_collection(&mut self, id: ObjectId) -> Result<()> {
        self.perform(Command::new(Action::RemoveCollection, id))
    }

    /// Removes a collection even if it has members. They stay on the device.
    pub fn force_remove_collection(&mut self, id: ObjectId) -> Result<()> {
        self.perform(Command::new(Action::RemoveCollection, id).flags(cdb::FORCE))
    }

    /// The linked collections that an object is in, each with the attribute that says so.
    pub fn memberships(&mut self, id: ObjectId) -> Result<Vec<(AttributeId, u64)>> {
        let pointers = self.get_attributes(id, &[AttributeId::new(page::COLLECTIONS, ALL)])?;
        // Attribute 0 is the name of the page.
        let pointers = pointers.iter().filter(|(pointer, _)| pointer.number != 0);
        Ok(pointers.filter_map(|(id, value)| Some((id, attribute::number(value)?))).collect())
    }

    /// Puts an object in a linked collection of its partition, through its first free pointer.
    /// Clients that change one object's memberships at once should set distinct pointers instead.
    pub fn join(&mut self, id: ObjectId, collection: u64) -> Result<()> {
        let taken = self.aside(|osd| osd.memberships(id))?;
        let free = (1..=POINTERS)
            .map(|number| AttributeId::new(page::COLLECTIONS, number))
            .find(|pointer| taken.iter().all(|(used, _)| used != pointer));
        let full = Sense::new(Cause::QuotaExceeded).about(id).with_detail(POINTERS.into());
        self.set_attribute(id, free.ok_or(full)?, &collection.to_be_bytes())
    }

    /// Takes an object out of a linked collection. Tells whether it was in it.
    pub fn leave(&mut self, id: ObjectId, collection: u64) -> Result<bool> {
        let memberships = self.aside(|osd| osd.memberships(id))?;
        match memberships.iter().find(|(_, found)| *found == collection) {
            Some((pointer, _)) => self.set_attribute(id, *pointer, &[]).map(|()| true),
            None => Ok(false),
        }
    }

    /// The members of a collection whose attributes meet the criteria, in ascending order. More
    /// than one reply holds are paged through a temporary tracking collection.
    pub fn query(
        &mut self,
        collection: ObjectId,
        wanted: Match,
        criteria: &[Criterion<'_>],
    ) -> Result<Vec<u64>> {
        let segment = query_segment(wanted, criteria)?;
        let mut allocations = vec![self.page_size(), self.room_in()];
        allocations.dedup();
        for allocation in allocations {
            let command = Command::new(Action::Query, collection).parameters(&segment);
            let reply = self.run(command.allocating(allocation))?.data;
            if let (body, false) = counted(reply)? {
                return Ok(ids(body.get(QUERY_HEADER_LENGTH - 8..).unwrap_or_default()).collect());
            }
        }
        self.aside(|osd| {
            let any_id = ObjectId::partition(collection.partition);
            let matches = osd.create_tracking_collection(any_id, None)?;
            let found = osd
                .query_into(collection, wanted, criteria, matches.object)
                .and_then(|()| osd.list(Listing::Members(matches)).collect::<Result<_>>());
            let removed = osd.force_remove_collection(matches);
            found.and_then(|found| removed.map(|()| found))
        })
    }

    /// As [`Self::query`], but the result becomes the members of the tracking collection `matches`.
    pub fn query_into(
        &mut self,
        collection: ObjectId,
        wanted: Match,
        criteria: &[Criterion<'_>],
        matches: u64,
    ) -> Result<()> {
        if matches == 0 {
            return Err(Cause::NoSuchCollection.into());
        }
        let segment = query_segment(wanted, criteria)?;
        let command = Command::new(Action::Query, collection).start(matches).parameters(&segment);
        self.perform(Command { changes: true, ..command })
    }

    /// Removes every member of a collection from the device.
    pub fn remove_members(&mut self, collection: ObjectId) -> Result<()> {
        self.perform(Command::new(Action::RemoveMemberObjects, collection))
    }

    /// Sets attributes of every member of a collection.
    pub fn set_member_attributes(
        &mut self,
        collection: ObjectId,
        values: &[(AttributeId, &[u8])],
    ) -> Result<()> {
        self.perform(Command::new(Action::SetMemberAttributes, collection).setting(values))
    }

    /// Gets attributes of every member of a collection. This empties a tracking collection, which
    /// [`Self::list_with`] does not. Riders cannot get attributes here.
    pub fn get_member_attributes(
        &mut self,
        collection: ObjectId,
        attributes: &[AttributeId],
    ) -> Paged<'_, Entry> {
        let attributes = attributes.to_vec();
        let mut last = 0;
        let mut rest: Option<Lister> = None;
        Paged::new(self, move |osd| {
            if let Some(lister) = &mut rest {
                return lister.page(osd);
            }
            let (entries, cut) = osd.first_members(collection, &attributes)?;
            let reached = entries.last().map_or(last, |entry| entry.id);
            let more = advance(&mut last, cut.then_some(reached))?;
            // The command has no starting ID, so only a tracking collection moves on by itself.
            if more && !osd.aside(|osd| osd.is_tracking(collection))? {
                let from = last.saturating_add(1);
                rest = Some(Lister::new(Listing::Members(collection), from, &attributes));
            }
            Ok((entries, more))
        })
    }

    fn first_members(&mut self, collection: ObjectId, get: &[AttributeId]) -> Page<Entry> {
        if get.is_empty() || !self.riding.riders.get.is_empty() {
            return Err(Error::Invalid("name attributes of the members, and let none ride along"));
        }
        let command = Command::new(Action::GetMemberAttributes, collection);
        let reply = self.run(Command { get, get_room: self.page_size(), ..command })?;
        let (needed, body) = ListType::Objects.open(reply.retrieved).map_err(|_| MALFORMED_LIST)?;
        let whole = body.get(..needed as usize);
        Ok((object_entries(whole.unwrap_or(body), get)?, whole.is_none()))
    }

    fn is_tracking(&mut self, id: ObjectId) -> Result<bool> {
        Ok(id.object != ALL_USER_OBJECTS && self.get_number(id, collection::TYPE)? == TRACKING)
    }
}

fn query_segment(wanted: Match, criteria: &[Criterion<'_>]) -> Result<Vec<u8>> {
    /// A criterion's header, attribute and the lengths of its bounds.
    const OVERHEAD: usize = 16;
    let mut body = continuation::query_header(wanted == Match::All).to_vec();
    for criterion in criteria {
        let size = OVERHEAD + criterion.minimum.len() + criterion.maximum.len();
        append(&mut body, size, |out| criterion.put(out))
            .map_err(|_| Error::Invalid("the bounds of a criterion pass 65,523 bytes"))?;
    }
    Ok(continuation(Action::Query, continuation::QUERY_LIST, &[body]))
}
