//! Getting and setting attributes.
//!
//! Standard attributes are computed, or lie in the object's header. Names, collection pointers and
//! the pages of applications are stored as records.

mod get;
mod policy;
mod preallocation;
mod set;
mod value;

use osd_protocol::attribute::{AttributeId, page};
use osd_protocol::{Cause, ObjectId, ObjectKind, Sense};
use osd_store::Medium;

pub use self::get::Pages;
pub use self::set::Setting;
use crate::catalog::{Catalog, Object};
use crate::refusal::Result;

/// Whether the page is one that applications can fill as they like.
pub fn is_application_page(page: u32) -> bool {
    let first = ObjectKind::of_page(page).map_or(page::ANY_TYPE, ObjectKind::first_page);
    page != page::CURRENT_COMMAND
        && page.checked_sub(first).is_some_and(|offset| page::APPLICATION.contains(&offset))
}

impl<M: Medium> Catalog<'_, M> {
    /// The object that has `attribute` when a command addresses `object`.
    fn holder(&mut self, object: &Object, attribute: AttributeId) -> Result<Object> {
        match ObjectKind::of_page(attribute.page) {
            // Address (0, 0) is partition zero as well as the root.
            Some(ObjectKind::Partition) if object.kind == ObjectKind::Root => {
                self.expect(ObjectKind::Partition, ObjectId::ROOT)
            }
            Some(kind) if kind == object.kind => Ok(*object),
            None if attribute.page >= page::ANY_TYPE => Ok(*object),
            _ => Err(Sense::new(Cause::WrongPage).about_attribute(attribute).into()),
        }
    }
}
