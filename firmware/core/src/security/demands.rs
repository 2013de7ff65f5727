//! What each command needs, told from the command alone.

use core::ops::RangeInclusive;

use osd_protocol::attribute::{self, page, user};
use osd_protocol::cdb::{Action, FORCE, LIST_ATTRIBUTES};
use osd_protocol::continuation::{self, COPY_SOURCE, CopySource};
use osd_protocol::record::{self, Level, Operation, Probe};
use osd_protocol::security::{
    KeyLevel, KeyRequest, Method, Permissions as May, PolicyRequest, Scope,
};
use osd_protocol::segments::Segments;
use osd_protocol::{Cause, ObjectId, ObjectKind, vendor};

use crate::catalog::Catalog;
use crate::command::Command;
use crate::refusal::Result;

/// What a command acts on.
#[derive(Clone, Copy, PartialEq)]
pub enum Target {
    Root,
    /// The root, for a command that reaches into every partition.
    Partitions,
    /// What lies in every container.
    Everything,
    /// A partition itself, to change it.
    Partition(u64),
    /// A partition itself, to look at it.
    Overview(u64),
    /// All that is in a partition or container.
    Contents(u64),
    Object(ObjectId),
    Collection(ObjectId),
    /// A user object or a collection, whichever has the ID.
    Attributes(ObjectId),
    Functions(u64),
    /// A flush of the device or of a partition. It shows and changes nothing, and whoever changed
    /// something in there needs it.
    Durability(Option<u64>),
}

/// The bytes of an object's data that a command reads, changes or moves.
pub enum Bytes<'a> {
    None,
    Segments(Segments<'a>),
    /// Segments that count from the object's end.
    Appended(ObjectId, Segments<'a>),
    Range(RangeInclusive<u64>),
}

pub struct Demand<'a> {
    pub target: Target,
    pub permissions: May,
    /// The weakest method that will do, whatever the target's is.
    pub method: Method,
    bytes: Bytes<'a>,
}

const WHOLE: Bytes<'static> = Bytes::Range(0..=u64::MAX);

impl Target {
    /// What a T10 command finds at `id`, where it expects `object` or the partition itself.
    fn t10(id: ObjectId, object: fn(ObjectId) -> Self, partition: fn(u64) -> Self) -> Self {
        match id {
            ObjectId::ROOT => Self::Root,
            _ if id.in_function_partition() => Self::Functions(id.partition),
            ObjectId { object: 0, .. } => partition(id.partition),
            _ => object(id),
        }
    }

    /// The user object at `id`, or for object 0 one that is yet to get its ID.
    fn user(id: ObjectId) -> Self {
        if id.in_function_partition() { Self::Functions(id.partition) } else { Self::Object(id) }
    }

    fn collection(id: ObjectId) -> Self {
        if id.in_function_partition() {
            Self::Functions(id.partition)
        } else {
            Self::Collection(id)
        }
    }

    fn of_scope(scope: Scope) -> Self {
        match scope {
            Scope::Object(id) => Self::Object(id),
            Scope::Collection(id) => Self::Collection(id),
            Scope::Partition(id) | Scope::Container(id) => Self::Partition(id),
            Scope::Functions(id) => Self::Functions(id),
            _ => Self::Root,
        }
    }

    /// The partition or container whose security method applies, if the root's does not.
    pub fn partition(self) -> Option<u64> {
        match self {
            Self::Root | Self::Partitions | Self::Everything | Self::Functions(_) => None,
            Self::Partition(id) | Self::Overview(id) | Self::Contents(id) => Some(id),
            Self::Object(id) | Self::Collection(id) | Self::Attributes(id) => Some(id.partition),
            Self::Durability(partition) => partition,
        }
    }

    pub fn lies_in(self, scope: Scope) -> bool {
        match (scope, self) {
            (Scope::Device | Scope::Master, _) | (_, Self::Durability(None)) => true,
            (_, Self::Durability(partition)) => Self::of_scope(scope).partition() == partition,
            (Scope::Root, Self::Root | Self::Partitions) => true,
            (Scope::Partition(own), Self::Partition(id) | Self::Overview(id)) => own == id,
            (Scope::Container(_), Self::Partition(_)) => false,
            (Scope::Container(own), _) => self.partition() == Some(own),
            (Scope::Object(own), Self::Object(id) | Self::Attributes(id)) => own == id,
            (Scope::Collection(own), Self::Collection(id) | Self::Attributes(id)) => own == id,
            (Scope::Functions(own), Self::Functions(id)) => own == id,
            _ => false,
        }
    }
}

impl<'a> Demand<'a> {
    fn new(target: Target, permissions: May) -> Self {
        Self { target, permissions, method: Method::NoSec, bytes: Bytes::None }
    }

    fn on(self, bytes: Bytes<'a>) -> Self {
        Self { bytes, ..self }
    }

    pub fn lies_within(
        self,
        allowed: RangeInclusive<u64>,
        catalog: &mut Catalog<'_, '_>,
    ) -> Result<bool> {
        let holds = |first, last| allowed.contains(&first) && allowed.contains(&last);
        let (base, mut segments) = match self.bytes {
            Bytes::None => return Ok(true),
            Bytes::Range(range) => return Ok(holds(*range.start(), *range.end())),
            Bytes::Segments(segments) => (0, segments),
            Bytes::Appended(id, segments) => {
                (catalog.find(ObjectKind::User, id)?.map_or(0, |it| it.header.length), segments)
            }
        };
        Ok(segments.all(|(offset, length)| {
            holds(base.saturating_add(offset), base.saturating_add(offset + length - 1))
        }))
    }
}

type Visit<'v, 'a> = &'v mut dyn FnMut(Demand<'a>) -> Result<()>;

/// Visits all that the command needs, which is at least one thing.
pub fn each<'a>(command: &Command<'a>, visit: Visit<'_, 'a>) -> Result<()> {
    visit(own_work(command)?)?;
    further_objects(command, visit)?;
    attributes(command, visit)
}

fn own_work<'a>(command: &Command<'a>) -> Result<Demand<'a>> {
    use Action::*;
    let (id, start) = (command.id, command.start());
    let object = |permissions| Demand::new(Target::user(id), permissions);
    let collection = |permissions| Demand::new(Target::collection(id), permissions);
    let written = |start| command.write_segments(start).map(|(segments, _)| segments);
    let only_if = |condition, permissions| if condition { permissions } else { May::empty() };
    let keys = |target, permissions| Demand {
        method: Method::CmdRsp,
        ..Demand::new(target, May::DEV_MGMT | May::POL_SEC | permissions)
    };
    Ok(match command.action {
        Read => object(May::READ).on(Bytes::Segments(command.read_segments()?)),
        ReadMap => object(May::READ).on(WHOLE),
        Write => object(May::WRITE).on(Bytes::Segments(written(start)?)),
        Append => object(May::APPEND).on(Bytes::Appended(id, written(0)?)),
        Clear => {
            let last = start.saturating_add(command.length().saturating_sub(1));
            object(May::WRITE).on(Bytes::Range(start..=last))
        }
        Insert | Punch => object(May::WRITE).on(Bytes::Range(start..=u64::MAX)),
        Upload | Gather => object(May::WRITE).on(WHOLE),
        Create => object(May::CREATE),
        CreateAndWrite => object(May::CREATE | May::WRITE).on(Bytes::Segments(written(start)?)),
        CopyUserObjects => object(May::CREATE | May::WRITE).on(WHOLE),
        Remove => object(May::REMOVE).on(WHOLE),
        Flush => object(May::OBJ_MGMT),

        CreateCollection | CreateTrackingCollection => collection(May::CREATE),
        RemoveCollection => collection(May::REMOVE),
        FlushCollection => collection(May::OBJ_MGMT),
        Query => collection(May::QUERY),
        RemoveMemberObjects => collection(May::M_OBJECT | May::REMOVE),
        GetMemberAttributes => collection(May::M_OBJECT | May::GET_ATTR),
        SetMemberAttributes => collection(May::M_OBJECT | May::SET_ATTR),
        List if id == ObjectId::ROOT && command.cdb.flags & LIST_ATTRIBUTES != 0 => {
            Demand::new(Target::Partitions, May::READ | May::M_OBJECT)
        }
        List | ListCollection => Demand::new(
            Target::t10(id, Target::Collection, Target::Overview),
            May::READ | only_if(command.cdb.flags & LIST_ATTRIBUTES != 0, May::M_OBJECT),
        ),
        GetAttributes | SetAttributes => {
            Demand::new(Target::t10(id, Target::Attributes, Target::Overview), May::empty())
        }

        CreatePartition => Demand::new(Target::Partition(id.partition), May::CREATE),
        RemovePartition if id.in_function_partition() => object(May::REMOVE),
        RemovePartition => Demand::new(
            Target::Partition(id.partition),
            May::REMOVE | only_if(command.flags() == FORCE, May::GBL_REM),
        ),
        FlushPartition => Demand::new(Target::Durability(Some(id.partition)), May::OBJ_MGMT),
        FlushOsd => Demand::new(Target::Durability(None), May::OBJ_MGMT),
        FormatOsd => Demand::new(Target::Partitions, May::OBJ_MGMT | May::GLOBAL),
        Check => Demand::new(Target::Root, May::DEV_MGMT),
        Extents => match Target::t10(id, Target::Object, Target::Contents) {
            Target::Root => Demand::new(Target::Everything, May::READ),
            target => Demand::new(target, May::READ).on(WHOLE),
        },

        SetMasterKey => keys(Target::Root, May::GLOBAL),
        SetKey => match KeyRequest::decode(command.cdb)?.level {
            KeyLevel::Root => keys(Target::Root, May::GLOBAL),
            _ => keys(Target::Partition(id.partition), May::empty()),
        },
        Policy => match vendor::decode(command.extension)? {
            PolicyRequest::Tag(scope) => Demand::new(Target::of_scope(scope), May::GET_ATTR),
            PolicyRequest::RaiseTag(scope) => {
                Demand::new(Target::of_scope(scope), May::SET_ATTR | May::POL_SEC)
            }
            PolicyRequest::KeyId(
                KeyLevel::Partition(id @ 1..) | KeyLevel::Working(id @ 1.., _),
            ) => Demand::new(Target::Overview(id), May::GET_ATTR),
            _ => Demand::new(Target::Root, May::GET_ATTR),
        },

        Probe => {
            let object = |object| Target::Object(ObjectId::new(id.partition, object));
            let target = match vendor::decode::<self::Probe>(command.extension)?.level {
                Level::Containers => Target::Everything,
                Level::Objects => Target::Contents(id.partition),
                Level::Forks(number) | Level::Runs(number, _) => object(number),
                _ => return Err(Cause::MalformedParameters.into()),
            };
            Demand::new(target, May::READ).on(WHOLE)
        }
        Records => {
            let first = command.operations().next().ok_or(Cause::MalformedParameters)?;
            operation(id.partition, first?)?
        }
        _ => return Err(Cause::UnsupportedCommand.into()),
    })
}

/// One capability must cover these too.
fn further_objects<'a>(command: &Command<'a>, visit: Visit<'_, 'a>) -> Result<()> {
    let partition = command.id.partition;
    let other = Target::collection(ObjectId::new(partition, command.start()));
    match command.action {
        Action::Records => {
            command.operations().skip(1).try_for_each(|it| visit(operation(partition, it?)?))
        }
        Action::CopyUserObjects => {
            let mut sources =
                continuation::descriptors(command.extension, command.action, COPY_SOURCE)?;
            sources.try_for_each(|source| {
                let CopySource { id, with_attributes, .. } = CopySource::decode(source)?;
                let more =
                    if with_attributes { May::GET_ATTR | May::SET_ATTR } else { May::empty() };
                visit(Demand::new(Target::user(id), May::READ | more).on(WHOLE))
            })
        }
        Action::CreateTrackingCollection if command.start() != 0 => {
            visit(Demand::new(other, May::READ))
        }
        Action::Query if command.start() != 0 => visit(Demand::new(other, May::WRITE)),
        _ => Ok(()),
    }
}

/// A range covers records of fork 0 only.
fn operation(container: u64, operation: Operation) -> Result<Demand<'static>> {
    let (scope, permissions) = match operation {
        Operation::Read { records, .. } => (record::Scope::Records(records), May::READ),
        Operation::Write { records, .. } => (record::Scope::Records(records), May::WRITE),
        Operation::Reset { scope, .. } => (scope, May::WRITE),
        _ => return Err(Cause::MalformedParameters.into()),
    };
    let object =
        |object, needed| Demand::new(Target::Object(ObjectId::new(container, object)), needed);
    Ok(match scope {
        record::Scope::Container => {
            Demand::new(Target::Contents(container), May::REMOVE | May::GBL_REM)
        }
        record::Scope::Object(number) => object(number, May::REMOVE).on(WHOLE),
        record::Scope::Records(it) if it.fork == 0 => {
            object(it.object, permissions).on(Bytes::Range(it.first..=it.last))
        }
        record::Scope::Records(record::Records { object: number, .. })
        | record::Scope::Fork(number, _) => object(number, permissions).on(WHOLE),
        _ => return Err(Cause::MalformedParameters.into()),
    })
}

/// The attributes that ride on a command are those of the object that it addresses or creates.
fn attributes<'a>(command: &Command<'a>, visit: Visit<'_, 'a>) -> Result<()> {
    use Action::*;
    let id = command.id;
    let target = |partition| match command.action {
        Create | CreateAndWrite | CopyUserObjects => Target::user(id),
        CreateCollection | CreateTrackingCollection => Target::collection(id),
        CreatePartition => Target::Partition(id.partition),
        _ => Target::t10(id, Target::Attributes, partition),
    };
    for page in command.pages_to_get() {
        let permissions = match page {
            page::CURRENT_COMMAND => May::empty(),
            _ if attribute::is_secret(page) => May::GET_ATTR | May::POL_SEC,
            _ => May::GET_ATTR,
        };
        visit(Demand::new(target(Target::Overview), permissions))?;
    }
    for (attribute, _) in command.sets() {
        let demand = |more| Demand::new(target(Target::Partition), May::SET_ATTR | more);
        visit(match attribute::page_offset(attribute.page) {
            Some(page::POLICY | page::BINDINGS | page::PARAMETERS | page::VENDORS) => {
                demand(May::POL_SEC)
            }
            _ if attribute == user::LOGICAL_LENGTH => demand(May::empty()).on(WHOLE),
            _ => demand(May::empty()),
        })?;
    }
    Ok(())
}
