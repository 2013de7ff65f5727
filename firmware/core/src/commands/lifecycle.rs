//! Formatting, and creating, flushing and removing objects.

use osd_protocol::attribute::{function, page, user};
use osd_protocol::attribute_list::ListType;
use osd_protocol::cdb::{Action, FORCE};
use osd_protocol::security::Permissions;
use osd_protocol::{Cause, FIRST_ID, ObjectId, ObjectKind, Sense, Writer};
use osd_store::{Intent, Placement, Region};

use crate::attributes::{Getter, Pages, Setter, put_list};
use crate::catalog::{Catalog, Time, realm};
use crate::command::{Command, Get};
use crate::effects::Effects;
use crate::functions::Runner;
use crate::limits::admit_lists;
use crate::objects::{
    create_object, create_requested, free_ids, parent, remove_object, write_bytes,
};
use crate::refusal::{Result, ensure, invalid_field};
use crate::security::Rights;

pub fn format(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    effects: &mut Effects,
) -> Result<()> {
    catalog.expect(ObjectKind::Root, command.id)?;
    catalog.forget_lookups();
    catalog.list_changed(0);
    effects.reread_preallocation = true;
    catalog.watches().disturb(|_| true);
    let (store, data) = (
        &mut catalog.store,
        Region { last: Region::realm(realm::FUNCTIONS).last, ..Region::all() },
    );
    match store.wipe(data, Some(command.length()).filter(|capacity| *capacity != 0)) {
        Err(osd_store::Error::OutOfRange) => {
            let size = store.statistics().medium_size;
            let limit = command.length().clamp(osd_store::MIN_MEDIUM, size);
            Err(Sense::new(Cause::CapacityOutOfRange).with_detail(limit).into())
        }
        wiped => {
            wiped?;
            if !catalog.is_keyed()? {
                catalog.forget_tags()?;
            }
            catalog.forget_methods(FIRST_ID, u64::MAX)
        }
    }
}

/// CREATE, which sets and gets the attributes of each object that it makes.
pub fn create(
    catalog: &mut Catalog<'_, '_>,
    getter: &Getter<'_>,
    setter: &mut Setter<'_, '_>,
    retrieved: &mut Writer<'_>,
) -> Result<()> {
    let (command, rights, kind) = (getter.command, getter.rights, ObjectKind::User);
    ensure(command.id.partition >= FIRST_ID, Cause::ReservedPartitionId)?;
    let count = command.length() >> 48;
    if count <= 1 {
        let id = create_requested(catalog, rights, kind, command.id)?.id;
        setter.set(catalog, id)?;
        return getter.get(catalog, setter.effects, id, retrieved);
    }
    ensure(command.id.object == 0, invalid_field(24))?;
    ensure(
        !matches!(command.get, Get::Page(page) if page != page::CURRENT_COMMAND),
        invalid_field(52),
    )?;
    let gets_from_each = command.names().any(|id| id.page != page::CURRENT_COMMAND);
    let names = if gets_from_each { command.weight_of_names() } else { 0 };
    admit_lists(command.sets().count() as u64 + names, count)?;
    let partition = command.id.partition;
    let parent = parent(catalog, kind, partition)?;
    catalog.admit_objects(&parent, count)?;
    let stored = count.saturating_mul(setter.least_stored(Pages::All));
    catalog.admit(stored)?;
    catalog.store.intend(Intent::Store(stored));
    let first = free_ids(catalog, kind, partition, count)?;
    let ids = (first..=first + (count - 1)).map(|object| ObjectId::new(partition, object));
    for id in ids.clone() {
        let object = create_object(catalog, rights, kind, id)?;
        setter.set_on(catalog, object, Pages::All)?;
        catalog.settle_early()?;
    }
    if !gets_from_each {
        return getter.get(
            catalog,
            setter.effects,
            ObjectId::new(partition, first + (count - 1)),
            retrieved,
        );
    }
    put_list(ListType::Objects, retrieved, |out| {
        ids.into_iter().try_for_each(|id| {
            let object = catalog.expect(kind, id)?;
            getter.put_object(catalog, &object, Pages::All, out).map(drop)
        })
    })
}

/// CREATE AND WRITE in a function partition, which is the only way into one.
pub fn load_function(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    rights: Rights,
    runner: &mut Runner<'_>,
) -> Result<ObjectId> {
    let (package, kind) = runner.verify(catalog, command)?;
    let (file, manifest) = (command.data(command.length())?, package.manifest());
    let mut object = create_requested(catalog, rights, ObjectKind::User, command.id)?;
    write_bytes(catalog, object.data(), 0, 1, file, Placement::Anywhere)?;
    for (id, value) in [
        (user::USERNAME, manifest.name.as_bytes()),
        (function::VERSION, manifest.version.as_bytes()),
        (function::KIND, &[kind]),
        (function::SIGNER, &package.signer()),
        (function::DESCRIPTION, manifest.description.as_bytes()),
    ] {
        catalog.put(object.attribute(id), value)?;
    }
    (object.header.length, object.header.closed) = (file.len() as u64, true);
    catalog.touch(&mut object, Time::DataModified).map(|()| object.id)
}

fn addressed_kind(command: &Command<'_>) -> ObjectKind {
    match command.action {
        Action::FlushOsd => ObjectKind::Root,
        Action::RemovePartition | Action::FlushPartition => ObjectKind::Partition,
        Action::RemoveCollection | Action::FlushCollection => ObjectKind::Collection,
        _ => ObjectKind::User,
    }
}

/// Any flush makes everything durable, so only its address and scope are left to check.
pub fn check_flush(catalog: &mut Catalog<'_, '_>, command: &Command<'_>) -> Result<()> {
    const RANGE: u8 = 2;
    let object = catalog.expect(addressed_kind(command), command.id)?;
    ensure(command.flags() <= RANGE, invalid_field(11))?;
    let ranged = object.kind == ObjectKind::User && command.flags() == RANGE;
    ensure(!ranged || command.start() <= object.header.length, Cause::StartBeyondEnd)
}

pub fn check_removal(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    rights: Rights,
) -> Result<()> {
    let (id, kind) = (command.id, addressed_kind(command));
    let object = catalog.expect(kind, id)?;
    if kind == ObjectKind::User && id.in_function_partition() {
        return ensure(!catalog.is_in_use(id)?, Cause::FunctionInUse);
    }
    ensure(id.partition >= FIRST_ID, Cause::ReservedPartitionId)?;
    ensure(!object.is_spontaneous(), Cause::ReservedObjectId)?;
    if kind == ObjectKind::Collection && object.header.bound {
        // Its members would lose its functions.
        rights.require(Permissions::POL_SEC)?;
    }
    if kind == ObjectKind::User || command.flags() == FORCE {
        return Ok(());
    }
    ensure(command.flags() == 0, invalid_field(11))?;
    let empty = match kind {
        ObjectKind::Collection => catalog.next_member(&object, 0)?.is_none(),
        _ => catalog.partition_usage(id.partition)? == 0,
    };
    ensure(empty, Cause::NotEmpty)
}

pub fn remove(catalog: &mut Catalog<'_, '_>, command: &Command<'_>) -> Result<()> {
    let object = catalog.expect(addressed_kind(command), command.id)?;
    remove_object(catalog, &object)
}
