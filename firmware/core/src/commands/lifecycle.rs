//! Formatting, and creating, flushing and removing objects.

use osd_protocol::attribute::page;
use osd_protocol::attribute_list::ListType;
use osd_protocol::cdb::{Action, FORCE};
use osd_protocol::security::Permissions;
use osd_protocol::{Cause, FIRST_ID, ObjectId, ObjectKind, Sense, Writer};
use osd_store::{Medium, Region};

use crate::attributes::Pages;
use crate::catalog::{Header, Object, Quota, Time, members, numbered, objects_from, realm};
use crate::command::Get;
use crate::limits::admit_lists;
use crate::refusal::{Result, ensure, invalid_field};
use crate::task::Task;

/// How often a random place is tried for new IDs, once the highest ID is taken.
const ID_ATTEMPTS: usize = 16;

/// The types of object that share an ID space with `kind`.
fn rivals(kind: ObjectKind) -> &'static [ObjectKind] {
    match kind {
        ObjectKind::Partition => &[ObjectKind::Partition],
        _ => &[ObjectKind::User, ObjectKind::Collection],
    }
}

impl<M: Medium> Task<'_, '_, M> {
    pub fn format(&mut self) -> Result<()> {
        self.catalog.expect(ObjectKind::Root, self.command.id)?;
        self.catalog.forget_headers();
        self.catalog.list_changed(0);
        self.afterwards.reread_preallocation = true;
        self.catalog.watches.disturb(|_| true);
        let (store, data) = (
            &mut self.catalog.store,
            Region { last: Region::realm(realm::FUNCTIONS).last, ..Region::all() },
        );
        match store.wipe(data, Some(self.command.length()).filter(|capacity| *capacity != 0)) {
            Err(osd_store::Error::OutOfRange) => {
                let size = store.statistics().medium_size;
                let limit = self.command.length().clamp(osd_store::MIN_MEDIUM, size);
                Err(Sense::new(Cause::CapacityOutOfRange).with_detail(limit).into())
            }
            wiped => {
                wiped?;
                if !self.catalog.is_keyed()? {
                    self.catalog.forget_tags()?;
                }
                self.catalog.forget_methods(FIRST_ID, u64::MAX)
            }
        }
    }

    /// CREATE, which sets and gets the attributes of each object that it makes.
    pub fn create(&mut self, retrieved: &mut Writer<'_>) -> Result<()> {
        let (command, kind) = (self.command, ObjectKind::User);
        let count = command.length() >> 48;
        if count <= 1 {
            self.create_requested(kind)?;
            self.set_attributes()?;
            return self.get_attributes(retrieved);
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
        let parent = self.parent(kind, partition)?;
        self.catalog.admit_objects(&parent, count)?;
        let first = self.free_ids(kind, partition, count)?;
        let ids = (first..=first + (count - 1)).map(|object| ObjectId::new(partition, object));
        for id in ids.clone() {
            let object = self.create_object(kind, id)?;
            self.set_on(object, Pages::All)?;
            self.subject = id;
        }
        if !gets_from_each {
            return self.get_attributes(retrieved);
        }
        self.put_list(ListType::Objects, retrieved, |task, out| {
            ids.into_iter().try_for_each(|id| {
                let object = task.catalog.expect(kind, id)?;
                task.put_object(&object, Pages::All, out).map(drop)
            })
        })
    }

    /// Creates the object that the CDB requests, choosing its ID if that is 0.
    pub fn create_requested(&mut self, kind: ObjectKind) -> Result<Object> {
        let ObjectId { partition, object } = self.command.id;
        let (requested, reserved, taken) = match kind {
            ObjectKind::Partition => {
                (partition, Cause::ReservedPartitionId, Cause::PartitionExists)
            }
            _ => (object, Cause::ReservedObjectId, Cause::ObjectExists),
        };
        self.parent(kind, partition)?;
        let number = match requested {
            0 => self.free_ids(kind, partition, 1)?,
            FIRST_ID.. => requested,
            _ => return Err(reserved.into()),
        };
        self.subject = numbered(kind, partition, number);
        for rival in rivals(kind) {
            ensure(self.catalog.find(*rival, self.subject)?.is_none(), taken)?;
        }
        self.create_object(kind, self.subject)
    }

    /// The partition, which is created if it does not exist.
    pub fn ensure_partition(&mut self, partition: u64) -> Result<Object> {
        let (kind, id) = (ObjectKind::Partition, ObjectId::partition(partition));
        self.catalog.find(kind, id)?.map_or_else(|| self.create_object(kind, id), Ok)
    }

    /// The user object, which is created with its partition if it does not exist.
    pub fn ensure_user_object(&mut self, id: ObjectId) -> Result<Object> {
        if let Some(object) = self.catalog.find(ObjectKind::User, id)? {
            return Ok(object);
        }
        ensure(self.catalog.find(ObjectKind::Collection, id)?.is_none(), Cause::WrongObjectType)?;
        self.ensure_partition(id.partition)?;
        self.create_object(ObjectKind::User, id)
    }

    fn parent(&mut self, kind: ObjectKind, partition: u64) -> Result<Object> {
        if kind == ObjectKind::Partition {
            return self.catalog.root();
        }
        let loads = self.command.action == Action::CreateAndWrite
            && self.command.id.in_function_partition();
        ensure(partition >= FIRST_ID || loads, Cause::ReservedPartitionId)?;
        self.catalog.partition(partition)
    }

    /// Creates an object at a free ID.
    fn create_object(&mut self, kind: ObjectKind, id: ObjectId) -> Result<Object> {
        self.rights.require(Permissions::CREATE)?;
        let parent = self.parent(kind, id.partition)?;
        self.catalog.admit_objects(&parent, 1)?;
        let mut header = Header::default();
        header.times[Time::Created as usize] = self.now();
        header.incarnation = self.catalog.new_incarnation();
        let inherited: &[Quota] = match kind {
            ObjectKind::Partition => {
                &[Quota::Length, Quota::Capacity, Quota::Objects, Quota::Memberships]
            }
            ObjectKind::User => &[Quota::Length],
            _ => &[],
        };
        inherited.iter().for_each(|quota| header.set_quota(*quota, parent.header.quota(*quota)));
        let object = Object { id, kind, header };
        self.catalog.save(&object)?;
        self.contents_changed(parent.id.partition)?;
        Ok(object)
    }

    /// Notes that objects came or went in a partition, or for 0 that partitions did.
    fn contents_changed(&mut self, partition: u64) -> Result<()> {
        self.catalog.list_changed(partition);
        match self.catalog.find(ObjectKind::Partition, ObjectId::partition(partition))? {
            Some(mut parent) if partition != 0 => self.touch(&mut parent, Time::DataModified),
            _ => Ok(()),
        }
    }

    /// The first of `count` consecutive free IDs: above all others while there is room there.
    fn free_ids(&mut self, kind: ObjectKind, partition: u64, count: u64) -> Result<u64> {
        let mut top = u64::MAX;
        for _ in 0..ID_ATTEMPTS {
            let mut highest = FIRST_ID - 1;
            for rival in rivals(kind) {
                let mut region = objects_from(*rival, partition, 0);
                region.last.fork.object = top;
                let last = self.catalog.store.last_record(region)?;
                highest = highest.max(last.map_or(0, |last| last.fork.object));
            }
            if top - highest >= count {
                return Ok(highest + 1);
            }
            top = self.platform.random().max(FIRST_ID);
        }
        Err(Cause::NoFreeId.into())
    }

    fn addressed_kind(&self) -> ObjectKind {
        match self.command.action {
            Action::FlushOsd => ObjectKind::Root,
            Action::RemovePartition | Action::FlushPartition => ObjectKind::Partition,
            Action::RemoveCollection | Action::FlushCollection => ObjectKind::Collection,
            _ => ObjectKind::User,
        }
    }

    /// Any flush makes everything durable, so only its address and scope are left to check.
    pub fn check_flush(&mut self) -> Result<()> {
        const RANGE: u8 = 2;
        let object = self.catalog.expect(self.addressed_kind(), self.command.id)?;
        ensure(self.command.flags() <= RANGE, invalid_field(11))?;
        let ranged = object.kind == ObjectKind::User && self.command.flags() == RANGE;
        ensure(!ranged || self.command.start() <= object.header.length, Cause::StartBeyondEnd)
    }

    pub fn check_removal(&mut self) -> Result<()> {
        let (id, kind) = (self.command.id, self.addressed_kind());
        let object = self.catalog.expect(kind, id)?;
        if kind == ObjectKind::User && id.in_function_partition() {
            return ensure(!self.catalog.is_in_use(id)?, Cause::FunctionInUse);
        }
        ensure(id.partition >= FIRST_ID, Cause::ReservedPartitionId)?;
        ensure(!object.is_spontaneous(), Cause::ReservedObjectId)?;
        if kind == ObjectKind::Collection && object.header.bound {
            // Its members would lose its functions.
            self.rights.require(Permissions::POL_SEC)?;
        }
        if kind == ObjectKind::User || self.command.flags() == FORCE {
            return Ok(());
        }
        ensure(self.command.flags() == 0, invalid_field(11))?;
        let empty = match kind {
            ObjectKind::Collection => self.catalog.next_member(&object, 0)?.is_none(),
            _ => self.catalog.partition_usage(id.partition)? == 0,
        };
        ensure(empty, Cause::NotEmpty)
    }

    pub fn remove(&mut self) -> Result<()> {
        let object = self.catalog.expect(self.addressed_kind(), self.command.id)?;
        self.remove_object(&object)
    }

    pub fn remove_object(&mut self, object: &Object) -> Result<()> {
        let mut parent = object.id.partition;
        self.catalog.release_functions(object)?;
        match object.kind {
            ObjectKind::User => {
                self.catalog.leave_collections(object)?;
                self.catalog.store.release_reservation(object.data())?;
            }
            ObjectKind::Collection => self.catalog.store.erase(Region::fork(members(object.id)))?,
            _ => {
                self.empty_container(object.id.partition)?;
                self.catalog.forget_methods(parent, parent)?;
                parent = 0;
            }
        }
        self.catalog.erase_objects(object.region())?;
        self.contents_changed(parent)
    }

    pub fn empty_container(&mut self, container: u64) -> Result<()> {
        for realm in realm::CONTENTS {
            self.catalog.erase_objects(Region::container(realm, container))?;
        }
        self.contents_changed(container)
    }
}
