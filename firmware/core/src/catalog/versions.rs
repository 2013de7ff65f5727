//! The records that record commands see, and conditions on their versions.

use core::ops::RangeInclusive;

use osd_protocol::record::{Condition, Position, Records, Scope};
use osd_protocol::{Cause, ObjectId, ObjectKind};
use osd_store::{Address, ForkId, Region, Run};

use super::{Catalog, is_user_id, realm, space, user_fork};
use crate::refusal::Result;

const MAX: u64 = u64::MAX;

/// Records of one container, in the order of object, fork and record.
pub type Span = RangeInclusive<Position>;

#[inline]
pub fn span(scope: Scope) -> Span {
    let (first, last) = match scope {
        Scope::Container => ((0, 0, 0), (MAX, MAX, MAX)),
        Scope::Object(object) => ((object, 0, 0), (object, MAX, MAX)),
        Scope::Fork(object, fork) => ((object, fork, 0), (object, fork, MAX)),
        Scope::Records(Records { object, fork, first, last }) => {
            ((object, fork, first), (object, fork, last))
        }
        // Empty, which a batch refuses.
        _ => ((0, 0, 1), (0, 0, 0)),
    };
    let position = |(object, fork, record)| Position { object, fork, record };
    position(first)..=position(last)
}

/// Where a record of the store lies in the record model.
pub fn position(fork: ForkId, record: u64) -> Position {
    Position {
        object: fork.object,
        fork: if fork.space == space::FORKS { fork.fork } else { 0 },
        record,
    }
}

fn successor(Position { object, fork, record }: Position) -> Option<Position> {
    let next_record = record.checked_add(1).map(|record| (object, fork, record));
    let next_fork = || fork.checked_add(1).map(|fork| (object, fork, 0));
    let next_object = || object.checked_add(1).map(|object| (object, 0, 0));
    let (object, fork, record) = next_record.or_else(next_fork).or_else(next_object)?;
    Some(Position { object, fork, record })
}

/// What is left of `span` behind `passed`.
pub fn after(span: &Span, passed: Position) -> Option<Span> {
    successor(passed).filter(|next| next <= span.end()).map(|next| next..=*span.end())
}

/// The automatic version for records whose highest is `highest`.
pub fn next_version(highest: u64) -> Result<u64> {
    Ok(highest.checked_add(1).ok_or(Cause::VersionOverflow)?)
}

/// How a span meets a condition.
pub enum Verdict {
    /// It holds for all of the span.
    Holds,
    /// UNTIL stops at this record.
    Stops(Position),
    Fails,
}

impl Catalog<'_, '_> {
    /// The fork of the store behind a fork of the record model.
    pub fn record_fork(&mut self, id: ObjectId, fork: u64) -> Result<ForkId> {
        if fork != 0 {
            return Ok(user_fork(id, space::FORKS, fork));
        }
        let object = if is_user_id(id) { self.find(ObjectKind::User, id)? } else { None };
        Ok(user_fork(id, space::DATA, object.map_or(0, |object| object.header.stream)))
    }

    /// The first written records of `span`, passing over attributes and uploads.
    pub fn first_records(&mut self, container: u64, span: &Span) -> Result<Option<Run>> {
        let (mut first, end) = (*span.start(), *span.end());
        loop {
            let id = ObjectId::new(container, first.object);
            let last = end.min(Position { fork: MAX, record: MAX, ..first });
            let run = self.first_in_object(id, first, last).map_err(|refusal| refusal.about(id))?;
            if run.is_some() || last == end {
                return Ok(run);
            }
            let passed = Region::object_of(user_fork(id, 0, 0)).last;
            let later = Region::container(realm::OBJECTS, container).after(passed);
            match later.map(|later| self.store.first_run(later)).transpose()?.flatten() {
                Some(Run { fork: ForkId { object, .. }, .. }) if object <= end.object => {
                    first = Position { object, fork: 0, record: 0 };
                }
                _ => return Ok(None),
            }
        }
    }

    /// Encoded data counts as bytes of version 1, so that no probe or condition takes it for absent.
    fn encoded_extent(&mut self, id: ObjectId) -> Result<Option<Run>> {
        let object = if is_user_id(id) { self.find(ObjectKind::User, id)? } else { None };
        Ok(object.filter(|object| object.header.encoded).map(|object| Run {
            fork: object.data(),
            first: 0,
            last: object.header.length.saturating_sub(1),
            length: 1,
            version: 1,
        }))
    }

    fn first_in_object(
        &mut self,
        id: ObjectId,
        mut first: Position,
        last: Position,
    ) -> Result<Option<Run>> {
        if first.fork == 0 {
            let data = self.record_fork(id, 0)?;
            let last_record = if last.fork == 0 { last.record } else { MAX };
            let run = match self.encoded_extent(id)? {
                Some(whole) => {
                    Some(Run { first: first.record, last: whole.last.min(last_record), ..whole })
                        .filter(|run| run.first <= run.last)
                }
                None => self.store.first_run(Region::records(data, first.record, last_record))?,
            };
            if run.is_some() || last.fork == 0 {
                return Ok(run);
            }
            (first.fork, first.record) = (1, 0);
        }
        let [first, last] = [first, last]
            .map(|at| Address { fork: user_fork(id, space::FORKS, at.fork), record: at.record });
        Ok(self.store.first_run(Region { first, last })?)
    }

    pub fn highest_version(&mut self, region: Region) -> Result<u64> {
        let (mut highest, mut rest) = (0, Some(region));
        while let Some(region) = rest
            && let Some(run) = self.store.first_run(region)?
        {
            highest = highest.max(run.version);
            rest = region.after(run.end());
        }
        Ok(highest)
    }

    /// Costs what is stored in `span`, however wide that is.
    pub fn judge(&mut self, container: u64, span: &Span, condition: Condition) -> Result<Verdict> {
        let accepts = |version: u64| match condition {
            Condition::None => true,
            Condition::All(given) | Condition::Until(given) => given > version,
            Condition::Equal(given) => given == version,
            _ => false,
        };
        let against = |at| {
            if matches!(condition, Condition::Until(_)) {
                Verdict::Stops(at)
            } else {
                Verdict::Fails
            }
        };
        let mut rest = Some(span.clone()).filter(|_| condition != Condition::None);
        while let Some(span) = rest {
            let run = self.first_records(container, &span)?;
            let written = run.map(|run| position(run.fork, run.first));
            if written != Some(*span.start()) && !accepts(0) {
                return Ok(against(*span.start()));
            }
            let Some(run) = run else { break };
            if !accepts(run.version) {
                return Ok(against(position(run.fork, run.first)));
            }
            rest = after(&span, position(run.fork, run.last));
        }
        Ok(Verdict::Holds)
    }
}
