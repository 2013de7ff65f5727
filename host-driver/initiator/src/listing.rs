//! Lists of objects, and maps of their data.

use osd_protocol::attribute_list;
use osd_protocol::cdb::{self, Action};
use osd_protocol::listing::{ListHeader, MAP_ALL, MAP_DATA, MAP_HOLE, MapEntry};
use osd_protocol::vendor::{Extent, ExtentItem};
use zerocopy::FromBytes;

use crate::attributes::MALFORMED_LIST;
use crate::command::Command;
use crate::paged::{NO_PROGRESS, Page, Trail, advance};
use crate::vendor::{Message, UNKNOWN_ITEM, take_item};
use crate::{AttributeId, Attributes, Error, ObjectId, Osd, Paged, Result};

const SHORT_HEADER: Error = Error::BadReply("a list has no header");

/// What to list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Listing {
    /// The partitions.
    Partitions,
    /// The user objects of a partition.
    Objects(u64),
    /// The collections of a partition.
    Collections(u64),
    /// The members of a collection.
    Members(ObjectId),
}

/// A partition, collection or user object in a list.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// Its number.
    pub id: u64,
    /// Those of its attributes that were asked for.
    pub attributes: Attributes,
}

/// Data, or a hole, in an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stretch {
    /// Where it starts.
    pub offset: u64,
    /// Its length. Neighbours can be of the same kind.
    pub length: u64,
    /// Whether it is a hole, which reads as zeros and takes no space.
    pub hole: bool,
}

impl Osd {
    /// Lists IDs in ascending order.
    pub fn list(&mut self, listing: Listing) -> Paged<'_, u64> {
        let mut lister = Lister::new(listing, 0, &[]);
        Paged::new(self, move |osd| {
            let (entries, more) = lister.page(osd)?;
            Ok((entries.into_iter().map(|entry| entry.id).collect(), more))
        })
    }

    /// Lists from the ID `from` on, with attributes of each entry and no command for each.
    pub fn list_with(
        &mut self,
        listing: Listing,
        from: u64,
        attributes: &[AttributeId],
    ) -> Paged<'_, Entry> {
        let mut lister = Lister::new(listing, from, attributes);
        Paged::new(self, move |osd| lister.page(osd))
    }

    /// Lists an object's data and holes, from `offset` to its end (READ MAP).
    pub fn map(&mut self, id: ObjectId, mut offset: u64) -> Paged<'_, Stretch> {
        Paged::new(self, move |osd| {
            let (mut stretches, cut) = osd.read_map(id, offset, MAP_ALL)?;
            let mut end = stretches.last().map_or(offset, |last| last.offset + last.length);
            // An entry covers at most 4 GiB, so a hole can take billions of them.
            if cut && stretches.len() > 1 && stretches.iter().all(|stretch| stretch.hole) {
                let data = osd.read_map(id, end, MAP_DATA)?.0.first().map(|data| data.offset);
                end = end.max(data.map_or_else(|| osd.length(id), Ok)?);
                stretches =
                    vec![Stretch { offset, length: end.saturating_sub(offset), hole: true }];
            }
            Ok((stretches, advance(&mut offset, cut.then_some(end))?))
        })
    }

    /// One reply's stretches of a kind, and whether there are more.
    fn read_map(&mut self, id: ObjectId, offset: u64, kind: u16) -> Result<(Vec<Stretch>, bool)> {
        let mut command = Command::new(Action::ReadMap, id).start(offset);
        command.cdb.set_extension(u32::from(kind) << 16);
        let (entries, cut) = counted(self.run(command.allocating(self.page_size()))?.data)?;
        let stretches = entries.chunks_exact(size_of::<MapEntry>()).map(|bytes| {
            let entry = MapEntry::read_from_bytes(bytes).map_err(|_| UNKNOWN_ITEM)?;
            let hole = match entry.kind.get() {
                MAP_DATA => false,
                MAP_HOLE => true,
                _ => return Err(UNKNOWN_ITEM),
            };
            let (offset, length) = (entry.offset.get(), entry.length.get().into());
            offset.checked_add(length).ok_or(Error::BadReply("a stretch overflows"))?;
            Ok(Stretch { offset, length, hole })
        });
        Ok((stretches.collect::<Result<_>>()?, cut))
    }

    /// Lists where the data of the root, a partition or a user object lies on the medium.
    pub fn extents(&mut self, id: ObjectId) -> Paged<'_, Extent> {
        let mut trail = Trail::default();
        Paged::new(self, move |osd| {
            let cursor = Message::new(&trail.cursor);
            let command = Command::new(Action::Extents, id).parameters(cursor.bytes());
            let mut reply = osd.run(command.allocating(osd.page_size()))?.data;
            let mut extents = Vec::new();
            loop {
                match take_item(&mut reply)? {
                    ExtentItem::Extent(extent) => extents.push(extent),
                    ExtentItem::End(next) => return Ok((extents, trail.advance(next)?)),
                    _ => return Err(UNKNOWN_ITEM),
                }
            }
        })
    }
}

/// Opens a reply that starts with the count of its other bytes. Tells if some were cut off.
pub(crate) fn counted(reply: &[u8]) -> Result<(&[u8], bool)> {
    let (count, rest) = reply.split_first_chunk().ok_or(SHORT_HEADER)?;
    let whole =
        usize::try_from(u64::from_be_bytes(*count)).ok().and_then(|count| rest.get(..count));
    Ok((whole.unwrap_or(rest), whole.is_none()))
}

/// Reads whole entries of a list of objects.
pub(crate) fn object_entries(bytes: &[u8], wanted: &[AttributeId]) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    let mut rest = bytes;
    // Zeros fill the gap before retrieved attributes, and no listed object has the ID 0.
    while rest.iter().take(8).any(|byte| *byte != 0) {
        let entry = attribute_list::objects(rest).next().and_then(Result::ok);
        let (id, values) = entry.ok_or(MALFORMED_LIST)?;
        entries.push(Entry { id, attributes: Attributes::from_entries(values, wanted)? });
        rest = rest.get(attribute_list::value_entry_size(values.len())..).unwrap_or_default();
    }
    Ok(entries)
}

pub(crate) fn ids(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.as_chunks().0.iter().copied().map(u64::from_be_bytes).take_while(|id| *id != 0)
}

/// A LIST or LIST COLLECTION in progress.
pub(crate) struct Lister {
    listing: Listing,
    from: u64,
    identifier: u32,
    attributes: Vec<AttributeId>,
}

impl Lister {
    pub(crate) fn new(listing: Listing, from: u64, attributes: &[AttributeId]) -> Self {
        Self { listing, from, identifier: 0, attributes: attributes.to_vec() }
    }

    pub(crate) fn page(&mut self, osd: &mut Osd) -> Page<Entry> {
        let (action, id) = match self.listing {
            // On the wire these would ask for another list.
            Listing::Objects(0) => return Err(crate::Cause::NoSuchPartition.into()),
            Listing::Members(ObjectId { object: 0, .. }) => {
                return Err(crate::Cause::NoSuchCollection.into());
            }
            Listing::Partitions => (Action::List, ObjectId::ROOT),
            Listing::Objects(partition) => (Action::List, ObjectId::partition(partition)),
            Listing::Collections(partition) => {
                (Action::ListCollection, ObjectId::partition(partition))
            }
            Listing::Members(collection) => (Action::ListCollection, collection),
        };
        let bare = self.attributes.is_empty();
        let mut command = Command::new(action, id).start(self.from).allocating(osd.page_size());
        command.cdb.set_extension(self.identifier);
        command.get = &self.attributes;
        let reply = osd.run(command.flags(if bare { 0 } else { cdb::LIST_ATTRIBUTES }))?.data;

        let (header, _) = ListHeader::read_from_prefix(reply).map_err(|_| SHORT_HEADER)?;
        let body = counted(reply)?.0.get(size_of::<ListHeader>() - 8..).ok_or(SHORT_HEADER)?;
        let entries = if bare {
            ids(body).map(|id| Entry { id, attributes: Attributes::default() }).collect()
        } else {
            object_entries(body, &self.attributes)?
        };
        self.identifier = header.identifier.get();
        let next = Some(header.continuation.get()).filter(|next| *next != 0);
        if entries.first().is_some_and(|first| first.id < self.from) {
            return Err(NO_PROGRESS);
        }
        Ok((entries, advance(&mut self.from, next)?))
    }
}
