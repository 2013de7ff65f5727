//! Getting and setting attributes.
//!
//! Standard attributes are computed, or lie in the object's header. Names, collection pointers and
//! the pages of applications are stored as records.

mod get;
mod policy;
mod set;
mod value;

use osd_protocol::attribute::{AttributeId, page};
use osd_protocol::{Cause, ObjectId, ObjectKind, Sense};

pub use self::get::{Current, Getter, Pages, put_list};
pub use self::set::Setter;
use crate::catalog::{Catalog, Object};
use crate::refusal::Result;

/// The object that has `attribute` when a command addresses `object`.
fn holder(
    catalog: &mut Catalog<'_, '_>,
    object: &Object,
    attribute: AttributeId,
) -> Result<Object> {
    match ObjectKind::of_page(attribute.page) {
        // Address (0, 0) is partition zero as well as the root.
        Some(ObjectKind::Partition) if object.kind == ObjectKind::Root => {
            catalog.expect(ObjectKind::Partition, ObjectId::ROOT)
        }
        Some(kind) if kind == object.kind => Ok(*object),
        None if attribute.page >= page::ANY_TYPE => Ok(*object),
        _ => Err(Sense::new(Cause::WrongPage).about_attribute(attribute).into()),
    }
}
