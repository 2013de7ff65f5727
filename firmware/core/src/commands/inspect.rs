//! Checking the store, and listing where data lies.

use osd_protocol::vendor::{self, CheckItem, Damage, Extent, ExtentItem};
use osd_protocol::{Cause, ObjectId, ObjectKind, Writer};
use osd_store::{Address, Cursor, Finding, ForkId, Region, Stretch};

use super::{has_room, put_item, require_room};
use crate::catalog::versions::position;
use crate::catalog::{Catalog, owner, realm, space};
use crate::command::Command;
use crate::refusal::{Result, ensure};

/// What one command reads, so that its client sees progress.
const STEP_BYTES: u64 = 64 << 20;
const STEP_STRETCHES: u32 = 1 << 16;

fn wire_cursor(cursor: Cursor) -> vendor::Cursor {
    vendor::Cursor(cursor.encode())
}

/// Where the command goes on, unless it is the first.
fn sent_cursor(command: &Command<'_>, start: Address) -> Result<Option<Cursor>> {
    let vendor::Cursor(bytes) = vendor::decode(command.extension)?;
    if bytes.is_empty() {
        return Ok(None);
    }
    Ok(Some(Cursor::decode(&bytes, start).ok_or(Cause::MalformedParameters)?))
}

pub fn check(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    scratch: &mut [u8],
    reply: &mut Writer<'_>,
) -> Result<()> {
    ensure(command.id == ObjectId::ROOT, Cause::WrongObjectType)?;
    require_room(reply)?;
    catalog.store.require_long()?;
    let start = Address::default();
    let Some(mut cursor) = sent_cursor(command, start)? else {
        catalog.store.check_structure(&mut |finding| {
            let damage = match finding {
                Finding::Node(fork) => Damage::Metadata(owner(fork)),
                Finding::Space => Damage::SpaceMap,
                Finding::Superblock => Damage::Superblock,
            };
            if has_room(reply) {
                vendor::put(reply, &CheckItem::Damage(damage));
            }
        })?;
        return put_item(
            reply,
            &CheckItem::End { verified: 0, next: Some(wire_cursor(Cursor::at(start))) },
        );
    };

    catalog.store.hold_view();
    let (mut verified, mut stretches, mut reported) = (0, 0, None);
    while verified < STEP_BYTES && stretches < STEP_STRETCHES && has_room(reply) {
        let Some(stretch) = catalog.store.next_sound_stretch(&mut cursor)? else {
            return put_item(reply, &CheckItem::End { verified, next: None });
        };
        let intact = catalog.store.verify(&stretch, scratch)?;
        (verified, stretches) = (verified + stretch.bytes, stretches + 1);
        let id = owner(stretch.first.fork);
        if !intact && reported.replace(id) != Some(id) {
            put_item(reply, &CheckItem::Damage(Damage::Data(id)))?;
        }
    }
    put_item(reply, &CheckItem::End { verified, next: Some(wire_cursor(cursor)) })
}

pub fn extents(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    reply: &mut Writer<'_>,
) -> Result<()> {
    ensure(!command.id.in_function_partition(), Cause::ReservedPartitionId)?;
    let object = catalog.any(command.id)?;
    let region = match object.kind {
        ObjectKind::Root => Region::realm(realm::OBJECTS),
        ObjectKind::Partition => Region::container(realm::OBJECTS, object.id.partition),
        ObjectKind::User => object.region(),
        ObjectKind::Collection => return Err(Cause::WrongObjectType.into()),
    };
    require_room(reply)?;
    let mut cursor = sent_cursor(command, region.first)?.unwrap_or(Cursor::at(region.first));
    let (mut open, mut stretches): (Option<Stretch>, u32) = (None, 0);
    loop {
        let resume = cursor;
        let next =
            catalog.store.next_stretch(&mut cursor)?.filter(|next| next.first <= region.last);
        stretches = stretches.saturating_add(1);
        // Stretches in the tree have no blocks, and so all adjoin.
        if let (Some(open), Some(next)) = (&mut open, &next)
            && (open.first.fork, open.blocks.end) == (next.first.fork, next.blocks.start)
        {
            (open.bytes, open.blocks.end) =
                (open.bytes.saturating_add(next.bytes), next.blocks.end);
            continue;
        }
        if let Some(Stretch { first, bytes, address, .. }) = open.take() {
            let (id, fork) = (owner(first.fork), position(first.fork, 0).fork);
            put_item(
                reply,
                &ExtentItem::Extent(Extent::new(id, fork, first.record, bytes, address)),
            )?;
        }
        let Some(next) = next else { return put_item(reply, &ExtentItem::End(None)) };
        if stretches > STEP_STRETCHES || !has_room(reply) {
            return put_item(reply, &ExtentItem::End(Some(wire_cursor(resume))));
        }
        let fork = next.first.fork;
        let data = catalog.record_fork(owner(fork), 0)?;
        if fork.space == space::FORKS
            || fork == data
            || fork == (ForkId { space: space::CHUNKS, ..data })
        {
            open = Some(next);
        }
    }
}
