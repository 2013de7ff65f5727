//! Listing the containers, objects, forks or runs that hold records.

use osd_protocol::record::{Level, Position, Probe, ProbeItem, Scope};
use osd_protocol::{Cause, ObjectId, Writer, vendor};
use osd_store::{Medium, Region};

use super::records::wire_run;
use super::versions::{position, span};
use super::{has_room, put_item, require_room};
use crate::catalog::realm;
use crate::refusal::Result;
use crate::task::Task;

impl<M: Medium> Task<'_, '_, M> {
    pub fn probe(&mut self, reply: &mut Writer<'_>) -> Result<()> {
        let Probe { level, from, limit } = vendor::decode(self.command.extension)?;
        require_room(reply)?;
        if let Level::Runs(object, 0) = level {
            self.catalog.require_plain(ObjectId::new(self.command.id.partition, object))?;
        }
        let mut next = Some(from);
        for _ in 0..limit {
            let Some(from) = next.filter(|_| has_room(reply)) else { break };
            next = None;
            if let Some((item, last)) = self.next_entry(level, from)? {
                put_item(reply, &item)?;
                next = last.checked_add(1);
            }
        }
        put_item(reply, &ProbeItem::End(next))
    }

    /// The first entry from `from` on, and the last number that it covers.
    fn next_entry(&mut self, level: Level, from: u64) -> Result<Option<(ProbeItem, u64)>> {
        let (scope, (object, fork, record)) = match level {
            Level::Containers => return self.next_container(from),
            Level::Objects => (Scope::Container, (from, 0, 0)),
            Level::Forks(object) => (Scope::Object(object), (object, from, 0)),
            Level::Runs(object, fork) => (Scope::Fork(object, fork), (object, fork, from)),
            _ => return Err(Cause::MalformedParameters.into()),
        };
        let rest = Position { object, fork, record }..=*span(scope).end();
        let Some(mut run) = self.catalog.first_records(self.command.id.partition, &rest)? else {
            return Ok(None);
        };
        match level {
            Level::Objects => self.entity(run.fork.object, Region::object_of(run.fork)),
            Level::Forks(_) => self.entity(position(run.fork, 0).fork, Region::fork(run.fork)),
            _ => {
                self.catalog.store.extend_run(&mut run, u64::MAX)?;
                Ok(Some((ProbeItem::Run(wire_run(run)), run.last)))
            }
        }
    }

    fn next_container(&mut self, from: u64) -> Result<Option<(ProbeItem, u64)>> {
        let all = Region {
            first: Region::container(realm::OBJECTS, from).first,
            ..Region::realm(realm::OBJECTS)
        };
        let mut rest = Some(all);
        while let Some(region) = rest
            && let Some(run) = self.catalog.store.first_run(region)?
        {
            let (id, container) =
                (run.fork.container, Region::container(realm::OBJECTS, run.fork.container));
            if self.catalog.first_records(id, &span(Scope::Container))?.is_some() {
                return self.entity(id, container);
            }
            rest = all.after(container.last);
        }
        Ok(None)
    }

    fn entity(&mut self, id: u64, region: Region) -> Result<Option<(ProbeItem, u64)>> {
        Ok(Some((ProbeItem::Entity { id, used: self.catalog.store.usage(region)?.bytes }, id)))
    }
}
