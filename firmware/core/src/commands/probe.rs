//! Listing the containers, objects, forks or runs that hold records.

use osd_protocol::record::{Level, Position, Probe, ProbeItem, Scope};
use osd_protocol::{Cause, ObjectId, Writer, vendor};
use osd_store::Region;

use super::records::wire_run;
use super::{has_room, put_item, require_room};
use crate::catalog::versions::{position, span};
use crate::catalog::{Catalog, realm};
use crate::command::Command;
use crate::refusal::Result;

pub fn probe(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    reply: &mut Writer<'_>,
) -> Result<()> {
    let Probe { level, from, limit } = vendor::decode(command.extension)?;
    require_room(reply)?;
    if let Level::Runs(object, 0) = level {
        catalog.require_plain(ObjectId::new(command.id.partition, object))?;
    }
    let mut next = Some(from);
    for _ in 0..limit {
        let Some(from) = next.filter(|_| has_room(reply)) else { break };
        next = None;
        if let Some((item, last)) = next_entry(catalog, command, level, from)? {
            put_item(reply, &item)?;
            next = last.checked_add(1);
        }
    }
    put_item(reply, &ProbeItem::End(next))
}

/// The first entry from `from` on, and the last number that it covers.
fn next_entry(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    level: Level,
    from: u64,
) -> Result<Option<(ProbeItem, u64)>> {
    let (scope, (object, fork, record)) = match level {
        Level::Containers => return next_container(catalog, from),
        Level::Objects => (Scope::Container, (from, 0, 0)),
        Level::Forks(object) => (Scope::Object(object), (object, from, 0)),
        Level::Runs(object, fork) => (Scope::Fork(object, fork), (object, fork, from)),
        _ => return Err(Cause::MalformedParameters.into()),
    };
    let rest = Position { object, fork, record }..=*span(scope).end();
    let Some(mut run) = catalog.first_records(command.id.partition, &rest)? else {
        return Ok(None);
    };
    match level {
        Level::Objects => entity(catalog, run.fork.object, Region::object_of(run.fork)),
        Level::Forks(_) => entity(catalog, position(run.fork, 0).fork, Region::fork(run.fork)),
        _ => {
            catalog.store.extend_run(&mut run, u64::MAX)?;
            Ok(Some((ProbeItem::Run(wire_run(run)), run.last)))
        }
    }
}

fn next_container(catalog: &mut Catalog<'_, '_>, from: u64) -> Result<Option<(ProbeItem, u64)>> {
    let all = Region {
        first: Region::container(realm::OBJECTS, from).first,
        ..Region::realm(realm::OBJECTS)
    };
    let mut rest = Some(all);
    while let Some(region) = rest
        && let Some(run) = catalog.store.first_run(region)?
    {
        let (id, container) =
            (run.fork.container, Region::container(realm::OBJECTS, run.fork.container));
        if catalog.first_records(id, &span(Scope::Container))?.is_some() {
            return entity(catalog, id, container);
        }
        rest = all.after(container.last);
    }
    Ok(None)
}

fn entity(
    catalog: &mut Catalog<'_, '_>,
    id: u64,
    region: Region,
) -> Result<Option<(ProbeItem, u64)>> {
    Ok(Some((ProbeItem::Entity { id, used: catalog.store.usage(region)?.bytes }, id)))
}
