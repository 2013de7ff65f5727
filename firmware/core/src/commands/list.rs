//! LIST and LIST COLLECTION.

use osd_protocol::attribute_list::ENTRY_HEADER_LENGTH;
use osd_protocol::cdb::{Action, LIST_ATTRIBUTES};
use osd_protocol::listing::{self, CHANGED, ListHeader};
use osd_protocol::{Cause, FIRST_ID, ObjectKind, Writer};
use zerocopy::IntoBytes;

use crate::attributes::{Getter, Pages};
use crate::catalog::{Catalog, numbered};
use crate::command::Get;
use crate::effects::Effects;
use crate::limits::MAX_LIST_STEPS;
use crate::refusal::{Result, ensure, invalid_field, unsupported_option};

pub fn list(
    catalog: &mut Catalog<'_, '_>,
    getter: &Getter<'_>,
    effects: &mut Effects,
    reply: &mut Writer<'_>,
) -> Result<()> {
    let command = getter.command;
    let (kind, partition) = (command.listed_kind(), command.id.partition);
    let with_attributes = command.cdb.flags & LIST_ATTRIBUTES != 0;
    ensure(command.flags() == 0, unsupported_option(11))?;
    ensure(!with_attributes || !matches!(command.get, Get::Page(_)), invalid_field(11))?;
    ensure(command.action == Action::List || partition >= FIRST_ID, Cause::ReservedPartitionId)?;
    let parent = match (command.action, kind) {
        (_, ObjectKind::Partition) => ObjectKind::Root,
        (Action::ListCollection, ObjectKind::User) => ObjectKind::Collection,
        _ => ObjectKind::Partition,
    };
    let parent = catalog.expect(parent, command.id)?;
    let of_members = parent.kind == ObjectKind::Collection;

    reply.zeros(size_of::<ListHeader>());
    let (mut from, mut continuation) = (Some(command.start()), 0);
    let (weight, mut steps) = (command.weight_of_names(), 0);
    while let Some(lowest) = from
        && let Some(number) = match of_members {
            true => catalog.next_member(&parent, lowest)?,
            false => catalog.next_object(kind, partition, lowest)?,
        }
    {
        let start = reply.position();
        if with_attributes {
            let object = catalog.expect(kind, numbered(kind, partition, number))?;
            getter.put_object(catalog, &object, Pages::Of(kind), reply)?;
            steps += weight;
        } else {
            reply.put(&number.to_be_bytes());
        }
        // Wildcards that match nothing take time and no room.
        if reply.position() > reply.filled() || steps > MAX_LIST_STEPS {
            reply.rewind(start);
            continuation = number;
            break;
        }
        from = number.checked_add(1);
    }

    let unsent = match continuation {
        0 => 0,
        _ if of_members => catalog.member_count(&parent, continuation)?,
        _ => catalog.count(kind, partition, continuation)?,
    };
    let each = if with_attributes { ENTRY_HEADER_LENGTH as u64 } else { 8 };
    let identifier = catalog.generation(partition);
    let changed = ![0, identifier].contains(&command.cdb.extension());
    let header = ListHeader {
        additional_length: unsent
            .saturating_mul(each)
            .saturating_add(reply.position() as u64 - 8)
            .into(),
        continuation: continuation.into(),
        identifier: identifier.into(),
        reserved: [0; 3],
        flags: listing::format(kind, with_attributes) | if changed { CHANGED } else { 0 },
    };
    reply.patch(0, header.as_bytes());
    if parent.kind != ObjectKind::Root {
        effects.data_accessed = Some((parent.kind, parent.id));
    }
    Ok(())
}
