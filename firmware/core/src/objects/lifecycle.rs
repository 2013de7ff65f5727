//! Creating and removing objects.

use osd_protocol::security::Permissions;
use osd_protocol::{Cause, FIRST_ID, ObjectId, ObjectKind};
use osd_store::Region;

use crate::catalog::{
    Catalog, Header, Object, Quota, Time, members, numbered, objects_from, realm,
};
use crate::refusal::{Result, ensure};
use crate::security::Rights;

/// How often a random place is tried for new IDs, once the highest ID is taken.
const ID_ATTEMPTS: usize = 16;

/// The types of object that share an ID space with `kind`.
fn rivals(kind: ObjectKind) -> &'static [ObjectKind] {
    match kind {
        ObjectKind::Partition => &[ObjectKind::Partition],
        _ => &[ObjectKind::User, ObjectKind::Collection],
    }
}

/// Creates the object that a CDB requests.
pub fn create_requested(
    catalog: &mut Catalog<'_, '_>,
    rights: Rights,
    kind: ObjectKind,
    id: ObjectId,
) -> Result<Object> {
    let id = choose_id(catalog, kind, id)?;
    create_object(catalog, rights, kind, id)
}

/// The free ID that a CDB requests, or any if it asks for 0.
pub fn choose_id(
    catalog: &mut Catalog<'_, '_>,
    kind: ObjectKind,
    id: ObjectId,
) -> Result<ObjectId> {
    let ObjectId { partition, object } = id;
    let (requested, reserved, taken) = match kind {
        ObjectKind::Partition => (partition, Cause::ReservedPartitionId, Cause::PartitionExists),
        _ => (object, Cause::ReservedObjectId, Cause::ObjectExists),
    };
    parent(catalog, kind, partition)?;
    let number = match requested {
        0 => free_ids(catalog, kind, partition, 1)?,
        FIRST_ID.. => requested,
        _ => return Err(reserved.into()),
    };
    let id = numbered(kind, partition, number);
    for rival in rivals(kind) {
        ensure(catalog.find(*rival, id)?.is_none(), taken)?;
    }
    Ok(id)
}

/// The partition, which is created if it does not exist.
pub fn ensure_partition(
    catalog: &mut Catalog<'_, '_>,
    rights: Rights,
    partition: u64,
) -> Result<Object> {
    let (kind, id) = (ObjectKind::Partition, ObjectId::partition(partition));
    catalog.find(kind, id)?.map_or_else(|| create_object(catalog, rights, kind, id), Ok)
}

/// The user object, which is created with its partition if it does not exist.
pub fn ensure_user_object(
    catalog: &mut Catalog<'_, '_>,
    rights: Rights,
    id: ObjectId,
) -> Result<Object> {
    if let Some(object) = catalog.find(ObjectKind::User, id)? {
        return Ok(object);
    }
    ensure(catalog.find(ObjectKind::Collection, id)?.is_none(), Cause::WrongObjectType)?;
    ensure_partition(catalog, rights, id.partition)?;
    create_object(catalog, rights, ObjectKind::User, id)
}

pub fn parent(catalog: &mut Catalog<'_, '_>, kind: ObjectKind, partition: u64) -> Result<Object> {
    if kind == ObjectKind::Partition {
        return catalog.root();
    }
    let holds_functions = ObjectId::partition(partition).in_function_partition();
    ensure(partition >= FIRST_ID || holds_functions, Cause::ReservedPartitionId)?;
    catalog.partition(partition)
}

/// Creates an object at a free ID.
pub fn create_object(
    catalog: &mut Catalog<'_, '_>,
    rights: Rights,
    kind: ObjectKind,
    id: ObjectId,
) -> Result<Object> {
    rights.require(Permissions::CREATE)?;
    let parent = parent(catalog, kind, id.partition)?;
    catalog.admit_objects(&parent, 1)?;
    let mut header = Header::default();
    header.times[Time::Created as usize] = catalog.now();
    header.incarnation = catalog.new_incarnation();
    let inherited: &[Quota] = match kind {
        ObjectKind::Partition => {
            &[Quota::Length, Quota::Capacity, Quota::Objects, Quota::Memberships]
        }
        ObjectKind::User => &[Quota::Length],
        _ => &[],
    };
    inherited.iter().for_each(|quota| header.set_quota(*quota, parent.header.quota(*quota)));
    let object = Object { id, kind, header };
    catalog.save(&object)?;
    contents_changed(catalog, parent.id.partition)?;
    Ok(object)
}

/// Notes that objects came or went in a partition, or for 0 that partitions did.
fn contents_changed(catalog: &mut Catalog<'_, '_>, partition: u64) -> Result<()> {
    catalog.list_changed(partition);
    match catalog.find(ObjectKind::Partition, ObjectId::partition(partition))? {
        Some(mut parent) if partition != 0 => catalog.touch(&mut parent, Time::DataModified),
        _ => Ok(()),
    }
}

/// The first of `count` consecutive free IDs: above all others while there is room there.
pub fn free_ids(
    catalog: &mut Catalog<'_, '_>,
    kind: ObjectKind,
    partition: u64,
    count: u64,
) -> Result<u64> {
    let mut top = u64::MAX;
    for _ in 0..ID_ATTEMPTS {
        let mut highest = FIRST_ID - 1;
        for rival in rivals(kind) {
            let mut region = objects_from(*rival, partition, 0);
            region.last.fork.object = top;
            let last = catalog.store.last_record(region)?;
            highest = highest.max(last.map_or(0, |last| last.fork.object));
        }
        if top - highest >= count {
            return Ok(highest + 1);
        }
        top = catalog.random().max(FIRST_ID);
    }
    Err(Cause::NoFreeId.into())
}

pub fn remove_object(catalog: &mut Catalog<'_, '_>, object: &Object) -> Result<()> {
    let mut parent = object.id.partition;
    catalog.release_functions(object)?;
    match object.kind {
        ObjectKind::User => {
            catalog.leave_collections(object)?;
            catalog.store.release_reservation(object.data())?;
        }
        ObjectKind::Collection => catalog.store.erase(Region::fork(members(object.id)))?,
        _ => {
            empty_container(catalog, object.id.partition)?;
            catalog.forget_methods(parent, parent)?;
            parent = 0;
        }
    }
    catalog.erase_objects(object.region())?;
    contents_changed(catalog, parent)
}

pub fn empty_container(catalog: &mut Catalog<'_, '_>, container: u64) -> Result<()> {
    for realm in realm::CONTENTS {
        catalog.erase_objects(Region::container(realm, container))?;
    }
    contents_changed(catalog, container)
}
