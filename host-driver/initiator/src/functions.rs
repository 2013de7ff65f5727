//! Functions in the device: whom it trusts, what it holds, and what is bound where.

use osd_protocol::ObjectKind;
use osd_protocol::attribute::{ALL, current, page};
use osd_protocol::cdb::Action;

use crate::command::Command;
use crate::error::must_fit;
use crate::{AttributeId, Error, ObjectId, Osd, Result};

const VENDORS: u32 = ObjectKind::Root.first_page() + page::VENDORS;

/// A function that is bound to an object, or that its data has gone through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Binding {
    /// Its place: lower numbers run first.
    pub number: u32,
    /// The function object.
    pub function: ObjectId,
}

impl Osd {
    /// The public keys of the vendors whose functions the device accepts.
    pub fn vendors(&mut self) -> Result<Vec<[u8; 32]>> {
        Ok(self.vendor_slots()?.into_iter().map(|(_, key)| key).collect())
    }

    /// Adds a vendor, unless it is there.
    pub fn trust_vendor(&mut self, key: [u8; 32]) -> Result<()> {
        let slots = self.vendor_slots()?;
        if slots.iter().any(|slot| slot.1 == key) {
            return Ok(());
        }
        let free = (1..).find(|number| slots.iter().all(|slot| slot.0.number != *number));
        self.set_attribute(ObjectId::ROOT, AttributeId::new(VENDORS, free.unwrap_or(ALL)), &key)
    }

    /// Withdraws a vendor, and returns whether it was there. Its functions can then be neither
    /// loaded, bound nor run, except that its codecs still decode what is stored.
    pub fn withdraw_vendor(&mut self, key: [u8; 32]) -> Result<bool> {
        let slots = self.vendor_slots()?.into_iter().filter(|slot| slot.1 == key);
        let values: Vec<_> = slots.map(|(id, _)| (id, &[][..])).collect();
        self.set_attributes(ObjectId::ROOT, &values).map(|()| !values.is_empty())
    }

    fn vendor_slots(&mut self) -> Result<Vec<(AttributeId, [u8; 32])>> {
        let got = self.get_attributes(ObjectId::ROOT, &[AttributeId::new(VENDORS, ALL)])?;
        Ok(got.iter().filter_map(|(id, key)| Some((id, key.try_into().ok()?))).collect())
    }

    /// Stores a signed function in a partition from 1 to 0xffff, and returns its ID. With object
    /// 0, the device chooses one. List, inspect and remove it as you would a user object.
    pub fn load_function(&mut self, requested: ObjectId, file: &[u8]) -> Result<ObjectId> {
        if !requested.in_function_partition() {
            return Err(Error::Invalid("functions live in partitions 1 to 0xffff"));
        }
        must_fit("a function", file.len(), self.limits().max_data)?;
        self.run_creation(Command::new(Action::CreateAndWrite, requested).sending(file))
    }

    /// Binds a function to the root, a partition, a collection or a user object, in place of any
    /// with that number, which is at least 1.
    pub fn bind(
        &mut self,
        holder: ObjectId,
        number: u32,
        function: ObjectId,
        parameters: &[u8],
    ) -> Result<()> {
        let first = self.first_page(holder)?;
        let [id, own] =
            [page::BINDINGS, page::PARAMETERS].map(|page| AttributeId::new(first + page, number));
        self.set_attributes(holder, &[(id, &function.to_bytes()), (own, parameters)])
    }

    /// Removes a binding. Data that has gone through a codec stays readable.
    pub fn unbind(&mut self, holder: ObjectId, number: u32) -> Result<()> {
        let page = self.first_page(holder)? + page::BINDINGS;
        self.set_attribute(holder, AttributeId::new(page, number), &[])
    }

    /// What is bound to this object itself, in order.
    pub fn bindings(&mut self, holder: ObjectId) -> Result<Vec<Binding>> {
        let page = self.first_page(holder)? + page::BINDINGS;
        self.function_page(holder, page)
    }

    /// The codecs that a user object's stored data has gone through, in order.
    pub fn codecs(&mut self, id: ObjectId) -> Result<Vec<Binding>> {
        self.function_page(id, page::CODECS)
    }

    fn function_page(&mut self, id: ObjectId, page: u32) -> Result<Vec<Binding>> {
        let got = self.get_attributes(id, &[AttributeId::new(page, ALL)])?;
        let binding = |(id, value): (AttributeId, _)| {
            Some(Binding { number: id.number, function: ObjectId::from_bytes(value)? })
        };
        Ok(got.iter().filter_map(binding).collect())
    }

    fn first_page(&mut self, id: ObjectId) -> Result<u32> {
        let code = self.aside(|osd| osd.get_number(id, current::OBJECT_TYPE))?;
        let kind = u8::try_from(code).ok().and_then(ObjectKind::from_code);
        Ok(kind.ok_or(Error::BadReply("an unknown type of object"))?.first_page())
    }
}
