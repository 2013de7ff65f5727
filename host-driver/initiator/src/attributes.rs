//! Getting and setting attributes.

use std::collections::BTreeMap;

use osd_protocol::attribute::{self, ALL, MAX_VALUE, collection, partition, root, user};
use osd_protocol::attribute_list::{self as list, ListType};
use osd_protocol::cdb::{Action, AttributeParameters, Span};

use crate::command::Command;
use crate::{AttributeId, Error, ObjectId, Osd, Result};

/// No attribute that the device itself maintains is longer.
const SHORT_VALUE: usize = 64;
/// The most room that attributes get before the device has said that they need more.
const FIRST_ROOM: usize = 1 << 20;
/// No page with a fixed layout is longer.
const PAGE_ROOM: usize = 1024;

pub(crate) const MALFORMED_LIST: Error = Error::BadReply("a malformed attribute list");

/// Attributes and their values, in order of page and number. Undefined ones are left out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attributes(BTreeMap<AttributeId, Vec<u8>>);

impl Attributes {
    /// The value of an attribute.
    pub fn get(&self, id: AttributeId) -> Option<&[u8]> {
        self.0.get(&id).map(Vec::as_slice)
    }

    /// A value of one to eight bytes, as a big-endian number. Times are milliseconds since 1970.
    pub fn number(&self, id: AttributeId) -> Option<u64> {
        attribute::number(self.get(id)?)
    }

    /// Every attribute.
    pub fn iter(&self) -> impl Iterator<Item = (AttributeId, &[u8])> {
        self.0.iter().map(|(id, value)| (*id, value.as_slice()))
    }

    pub(crate) fn required(&self, id: AttributeId) -> Result<u64> {
        self.number(id).ok_or(Error::BadReply("an attribute that must be there is missing"))
    }

    /// Picks those that are `wanted` from a retrieved list.
    pub(crate) fn from_list(retrieved: &[u8], wanted: &[AttributeId]) -> Result<Self> {
        let (length, entries) = ListType::Values.open(retrieved).map_err(|_| MALFORMED_LIST)?;
        let entries = entries.get(..length as usize).ok_or(Error::AttributesCut {
            needed: list::HEADER_LENGTH.saturating_add(length as usize),
            room: retrieved.len(),
        })?;
        Self::from_entries(entries, wanted)
    }

    pub(crate) fn from_entries(entries: &[u8], wanted: &[AttributeId]) -> Result<Self> {
        let mut attributes = BTreeMap::new();
        for entry in list::values(entries) {
            let (id, value) = entry.map_err(|_| MALFORMED_LIST)?;
            let names_it = |name: &AttributeId| {
                [ALL, id.page].contains(&name.page) && [ALL, id.number].contains(&name.number)
            };
            if !value.is_empty() && wanted.iter().any(names_it) {
                attributes.insert(id, value.to_vec());
            }
        }
        Ok(Self(attributes))
    }
}

/// The room to allocate for a retrieved list of these attributes.
pub(crate) fn room_for_values(ids: &[AttributeId]) -> usize {
    const FREE_TEXT: [AttributeId; 4] =
        [root::NAME, partition::USERNAME, collection::USERNAME, user::USERNAME];
    let room = |id: &AttributeId| match id.title() {
        _ if id.page == ALL || id.number == ALL => FIRST_ROOM / 4,
        Some(_) if !FREE_TEXT.contains(id) => list::value_entry_size(SHORT_VALUE),
        _ => list::value_entry_size(MAX_VALUE),
    };
    match ids.iter().map(room).fold(0, usize::saturating_add) {
        0 => 0,
        room => list::HEADER_LENGTH + room.min(FIRST_ROOM),
    }
}

impl Osd {
    /// Gets attributes of any object in one command. A page or number may be
    /// [`ALL`](attribute::ALL).
    pub fn get_attributes(&mut self, id: ObjectId, names: &[AttributeId]) -> Result<Attributes> {
        let max_transfer = self.limits().max_transfer;
        let mut get = |get_room| {
            let command =
                Command { get: names, get_room, ..Command::new(Action::GetAttributes, id) };
            let reply = self.run(command)?;
            match names {
                [] => Ok(Attributes::default()),
                _ => Attributes::from_list(reply.retrieved, names),
            }
        };
        match get(room_for_values(names)) {
            Err(Error::AttributesCut { room, .. }) if room < max_transfer => get(max_transfer),
            result => result,
        }
    }

    /// Gets one attribute, or `None` if it is undefined.
    pub fn get_attribute(&mut self, id: ObjectId, name: AttributeId) -> Result<Option<Vec<u8>>> {
        Ok(self.get_attributes(id, &[name])?.0.remove(&name))
    }

    /// Sets attributes of any object, all or none. An empty value makes one undefined.
    pub fn set_attributes(&mut self, id: ObjectId, values: &[(AttributeId, &[u8])]) -> Result<()> {
        self.perform(Command::new(Action::SetAttributes, id).setting(values))
    }

    /// Sets one attribute. A short value travels in the CDB itself.
    pub fn set_attribute(&mut self, id: ObjectId, name: AttributeId, value: &[u8]) -> Result<()> {
        self.set_attributes(id, &[(name, value)])
    }

    /// Gets a page in T10's fixed layout, header included. Quotas, timestamps, collections and
    /// Current Command have one. No attributes can ride on this.
    pub fn get_page(&mut self, id: ObjectId, page: u32) -> Result<Vec<u8>> {
        if !(self.riding.riders.get.is_empty() && self.riding.riders.set.is_empty()) {
            return Err(Error::Invalid("attribute lists cannot ride on the page format"));
        }
        let mut command =
            Command { allocation: PAGE_ROOM, ..Command::new(Action::GetAttributes, id) };
        command.cdb.set_attributes(AttributeParameters::Page {
            page,
            retrieved: Span { offset: 0, length: PAGE_ROOM as u32 },
            set: AttributeId::default(),
            value: Span::default(),
        });
        Ok(self.run(command)?.data.to_vec())
    }

    pub(crate) fn get_number(&mut self, id: ObjectId, name: AttributeId) -> Result<u64> {
        self.run(Command::new(Action::GetAttributes, id).getting(&[name]))?.number(name)
    }
}
