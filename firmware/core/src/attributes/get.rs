//! Retrieving attributes, as lists and as pages.

use osd_protocol::attribute::{self, ALL, AttributeId, current, page};
use osd_protocol::attribute_list::{self, ENTRY_HEADER_LENGTH, HEADER_LENGTH, ListType};
use osd_protocol::cdb::{self, Action};
use osd_protocol::security::Signer;
use osd_protocol::{Cause, ObjectId, ObjectKind, Writer};

use super::holder;
use super::value::{Value, next_number, next_page, read_value};
use crate::catalog::{Catalog, Object};
use crate::command::{Command, Get};
use crate::effects::Effects;
use crate::limits::at_most;
use crate::refusal::{Result, ensure};
use crate::security::Rights;

/// A list is counted no further than this, which is more than any buffer holds.
const MAX_COUNTED: usize = 1 << 24;

/// Which entries of a command's lists apply to an object. Commands on many objects take the pages
/// of those objects' type, and the addressed object has the rest.
#[derive(Clone, Copy)]
pub enum Pages {
    All,
    Of(ObjectKind),
    NotOf(ObjectKind),
}

impl Pages {
    /// A request for all pages goes to the many.
    pub fn includes(self, page: u32) -> bool {
        let of = |kind| page == ALL || ObjectKind::of_page(page) == Some(kind);
        match self {
            Self::All => true,
            Self::Of(kind) => of(kind),
            Self::NotOf(kind) => !of(kind),
        }
    }
}

/// What the Current Command page tells of the command's own work.
#[derive(Clone, Copy, Default)]
pub struct Current {
    pub append_address: u64,
    /// Why a read moved less than was asked.
    pub short_read: Option<Cause>,
}

/// Gets the attributes that a command asks for.
pub struct Getter<'a> {
    pub command: &'a Command<'a>,
    pub rights: Rights,
    pub signer: Option<&'a Signer>,
    pub current: Current,
}

impl Getter<'_> {
    /// Retrieves what the command asks of its subject.
    #[inline]
    pub fn get(
        &self,
        catalog: &mut Catalog<'_, '_>,
        effects: &mut Effects,
        subject: ObjectId,
        out: &mut Writer<'_>,
    ) -> Result<()> {
        let command = self.command;
        if matches!(command.get, Get::Nothing) {
            return Ok(());
        }
        let object = catalog.any(subject)?;
        if let Get::Page(page) = command.get {
            self.put_page(catalog, &object, page, out)?;
        } else {
            let lists = matches!(command.action, Action::List | Action::ListCollection)
                && command.cdb.flags & cdb::LIST_ATTRIBUTES != 0;
            let pages = if lists { Pages::NotOf(command.listed_kind()) } else { Pages::All };
            put_list(ListType::Values, out, |out| self.put_values(catalog, &object, pages, out))?;
        }
        if command.pages_to_get().any(|page| page != page::CURRENT_COMMAND) {
            effects.attributes_accessed = Some((object.kind, object.id));
        }
        Ok(())
    }

    /// Appends an object's entry in a list of objects, and returns whether all of it fits.
    pub fn put_object(
        &self,
        catalog: &mut Catalog<'_, '_>,
        object: &Object,
        pages: Pages,
        out: &mut Writer<'_>,
    ) -> Result<bool> {
        let start = out.position();
        out.zeros(ENTRY_HEADER_LENGTH);
        self.put_values(catalog, object, pages, out).map_err(|refusal| refusal.about(object.id))?;
        let length = out.position() - start - ENTRY_HEADER_LENGTH;
        at_most(length, u16::MAX.into(), Cause::ReplyTooLarge)
            .map_err(|refusal| refusal.about(object.id))?;
        let number = if object.kind == ObjectKind::Partition {
            object.id.partition
        } else {
            object.id.object
        };
        out.patch(start, &attribute_list::object_header(number, object.kind, length as u16));
        Ok(out.position() == out.filled())
    }

    fn put_values(
        &self,
        catalog: &mut Catalog<'_, '_>,
        object: &Object,
        pages: Pages,
        out: &mut Writer<'_>,
    ) -> Result<()> {
        let limit = out.position().saturating_add(MAX_COUNTED);
        let mut put = |catalog: &mut Catalog<'_, '_>, id, value: Value| {
            let length = value.length();
            attribute_list::put_value_with(out, id, length, |out| {
                read_value(catalog, &value, out.advance(length.into()))
            })?;
            Ok(out.position() < limit)
        };
        for id in self.command.names().filter(|id| pages.includes(id.page)) {
            if id.page != ALL {
                let holder = holder(catalog, object, id)?;
                if id.number == ALL {
                    self.each_defined(catalog, &holder, id, &mut put)?;
                } else {
                    let value = self.value(catalog, &holder, id)?;
                    put(catalog, id, value)?;
                }
                continue;
            }
            let mut from = Some(0);
            while let Some(next) = from
                && let Some(page) = next_page(catalog, object, next)?
            {
                let more = attribute::is_secret(page)
                    || self.each_defined(catalog, object, AttributeId { page, ..id }, &mut put)?;
                from = page.checked_add(1).filter(|_| more);
            }
        }
        Ok(())
    }

    /// Visits the attribute `wanted`, or all of its page, where defined. Stops and returns false
    /// when `visit` does.
    fn each_defined(
        &self,
        catalog: &mut Catalog<'_, '_>,
        object: &Object,
        wanted: AttributeId,
        visit: &mut impl FnMut(&mut Catalog<'_, '_>, AttributeId, Value) -> Result<bool>,
    ) -> Result<bool> {
        let mut from = Some(if wanted.number == ALL { 0 } else { wanted.number });
        while let Some(number) = from
            && let Some(number) = next_number(catalog, object, AttributeId { number, ..wanted })?
            && (wanted.number == ALL || number == wanted.number)
        {
            let id = AttributeId { number, ..wanted };
            let value = self.value(catalog, object, id)?;
            if value.length() > 0 && !visit(catalog, id, value)? {
                return Ok(false);
            }
            from = number.checked_add(1);
        }
        Ok(true)
    }

    /// Appends a page in its fixed layout: its values in order, without its name.
    fn put_page(
        &self,
        catalog: &mut Catalog<'_, '_>,
        object: &Object,
        number: u32,
        out: &mut Writer<'_>,
    ) -> Result<()> {
        let all = AttributeId::new(number, ALL);
        let holder = holder(catalog, object, all)?;
        let has_layout = match number.wrapping_sub(holder.kind.first_page()) {
            page::QUOTAS | page::TIMESTAMPS => true,
            page::POLICY => matches!(holder.kind, ObjectKind::User | ObjectKind::Collection),
            _ => matches!(number, page::COLLECTIONS | page::CURRENT_COMMAND),
        };
        out.put(&(u64::from(number) << 32).to_be_bytes());
        self.each_defined(catalog, &holder, all, &mut |catalog, id, value| {
            ensure(has_layout, Cause::NoPageFormat)?;
            if id.number > 0 {
                read_value(catalog, &value, out.advance(value.length().into()))?;
                out.zeros(if id == current::OBJECT_TYPE { 3 } else { 0 });
            }
            Ok(true)
        })?;
        out.patch(4, &(out.position() as u32 - 8).to_be_bytes());
        Ok(())
    }
}

/// Appends a list whose entries `fill` appends.
pub fn put_list(
    kind: ListType,
    out: &mut Writer<'_>,
    fill: impl FnOnce(&mut Writer<'_>) -> Result<()>,
) -> Result<()> {
    out.zeros(HEADER_LENGTH);
    fill(out)?;
    let length = u32::try_from(out.position() - HEADER_LENGTH).unwrap_or(u32::MAX);
    out.patch(0, &kind.header(length));
    Ok(())
}
