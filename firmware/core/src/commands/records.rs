//! Batches of record reads, writes and resets. A single operation is a batch of one.

use osd_protocol::record::{
    self, BatchItem, Condition, Operation, Outcome, Position, Records, Scope, Versioning,
};
use osd_protocol::{Cause, FIRST_ID, ObjectId, ObjectKind, Sense, Writer};
use osd_store::{Address, Intent, Placement, Region, Run};

use super::{intend, put_item};
use crate::catalog::versions::{Span, Verdict, after, next_version, position, span};
use crate::catalog::{Catalog, Object, Time, is_user_id, user_fork};
use crate::command::Command;
use crate::functions::Runner;
use crate::limits::at_most;
use crate::objects::{
    empty_container, ensure_partition, ensure_user_object, remove_object, set_length,
};
use crate::refusal::{Refusal, Result, ensure};
use crate::security::Rights;

/// What any operation covers and demands, and whether it changes anything.
#[inline]
fn outline(operation: Operation) -> Result<(Scope, Condition, bool)> {
    match operation {
        Operation::Read { records, condition, .. } => {
            Ok((Scope::Records(records), condition, false))
        }
        Operation::Write { records, versioning, .. } => {
            Ok((Scope::Records(records), versioning.parts().0, true))
        }
        Operation::Reset { scope, condition } => Ok((scope, condition, true)),
        _ => Err(Cause::MalformedParameters.into()),
    }
}

fn count(records: Records) -> u128 {
    u128::from(records.last - records.first) + 1
}

/// The part of `records` before the record at which UNTIL stopped, if there is any.
#[inline]
fn before(records: Records, stopped: Option<Position>) -> Option<Records> {
    let last = stopped.map_or(Some(records.last), |stopped| stopped.record.checked_sub(1))?;
    (last >= records.first).then_some(Records { last, ..records })
}

pub fn wire_run(run: Run) -> record::Run {
    record::Run { first: run.first, last: run.last, length: run.length, version: run.version }
}

pub fn batch(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    rights: Rights,
    runner: &mut Runner<'_>,
    reply: &mut Writer<'_>,
) -> Result<()> {
    let mut later = command.operations();
    // Most batches have one operation, which is thus decoded only once.
    let operations = later.next().into_iter().chain(later);
    let (total, mut data) = check_batch(catalog, command, operations.clone())?;
    if total > 1 {
        refuse_sure_conflicts(catalog, command, operations.clone())?;
    }
    for (index, operation) in operations.enumerate() {
        let operation = operation?;
        let (scope, condition, _) = outline(operation)?;
        let stopped = match catalog.judge(command.id.partition, &span(scope), condition)? {
            Verdict::Holds => None,
            Verdict::Stops(at) => Some(at),
            Verdict::Fails => return Err(conflict(command, index, scope)),
        };
        let mut outcome = Outcome::default();
        outcome.stopped = stopped;
        match operation {
            Operation::Read { records, paged, .. } => {
                let kept_free = paged.then_some((total - index + 1) * BatchItem::MAX_SIZE);
                read_records(catalog, command, records, kept_free, &mut outcome, reply)
            }
            Operation::Write { records, versioning, length } => {
                let bytes;
                (bytes, data) = data.split_at(length as usize);
                write_records(catalog, command, rights, records, versioning, bytes, &mut outcome)
            }
            _ => reset(catalog, command, runner, scope, &mut outcome),
        }
        .map_err(|refusal| refusal.about(object_of(command, scope)))?;
        put_item(reply, &BatchItem::Done(outcome))?;
    }
    Ok(())
}

fn object_of(command: &Command<'_>, scope: Scope) -> ObjectId {
    ObjectId::new(command.id.partition, span(scope).start().object)
}

fn conflict(command: &Command<'_>, index: usize, scope: Scope) -> Refusal {
    Sense::new(Cause::VersionConflict)
        .about(object_of(command, scope))
        .with_detail(index as u64)
        .into()
}

/// Checks the form of all operations, and returns their number and their data.
fn check_batch<'a>(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'a>,
    operations: impl Iterator<Item = Result<Operation>>,
) -> Result<(usize, &'a [u8])> {
    let (mut total, mut bytes, mut intent) = (0, 0u64, Intent::Remove);
    for operation in operations {
        total += 1;

        let operation = operation?;
        let (scope, condition, changes) = outline(operation)?;
        ensure(!span(scope).is_empty(), Cause::RangeOverflow)?;
        if let Scope::Fork(object, 0) | Scope::Records(Records { object, fork: 0, .. }) = scope {
            catalog.require_plain(ObjectId::new(command.id.partition, object))?;
        }
        let partial =
            matches!(scope, Scope::Records(_)) || matches!(condition, Condition::Until(_));
        if let Operation::Write { records, versioning, length } = operation {
            ensure(versioning.parts().1 != Some(0), Cause::VersionZero)?;
            ensure(u128::from(length).is_multiple_of(count(records)), Cause::UnevenRecords)?;
            bytes = bytes.saturating_add(length);
            intent = Intent::Store(bytes);
        } else if changes && partial && intent == Intent::Remove {
            intent = Intent::Trim;
        }
    }
    ensure(total > 0, Cause::MalformedParameters)?;
    let data = command.data(bytes)?;
    intend(catalog, command, intent)?;
    Ok((total, data))
}

/// Undoing a batch wastes its work, and racing clients lose often. So a condition that fails now, on
/// records that no earlier operation changes, is refused before anything runs.
fn refuse_sure_conflicts(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    operations: impl Iterator<Item = Result<Operation>> + Clone,
) -> Result<()> {
    let outlines = operations.flatten().flat_map(outline);
    for (index, (scope, condition, _)) in outlines.clone().enumerate() {
        let own = span(scope);
        if matches!(condition, Condition::Until(_))
            || !matches!(catalog.judge(command.id.partition, &own, condition)?, Verdict::Fails)
        {
            continue;
        }
        let overlaps = |other: Span| other.start() <= own.end() && own.start() <= other.end();
        let mut earlier = outlines.clone().take(index);
        if earlier.any(|(scope, _, changes)| changes && overlaps(span(scope))) {
            // Whether this one fails first shows only by running them.
            return Ok(());
        }
        return Err(conflict(command, index, scope));
    }
    Ok(())
}

/// A paged read leaves `kept_free` bytes of the reply for the items that are still to come.
fn read_records(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    records: Records,
    kept_free: Option<usize>,
    outcome: &mut Outcome,
    reply: &mut Writer<'_>,
) -> Result<()> {
    let Some(Records { object, fork, first, last }) = before(records, outcome.stopped) else {
        return Ok(());
    };
    let fork = catalog.record_fork(ObjectId::new(command.id.partition, object), fork)?;
    let (store, allocation) = (&mut catalog.store, command.allocation);
    let mut rest = Some(Region::records(fork, first, last));
    while let Some(region) = rest
        && let Some(mut run) = store.first_run(region)?
    {
        let fitting = match (kept_free, run.length) {
            (Some(kept), _) if reply.room() < kept => 0,
            (Some(kept), 1..) => ((reply.room() - kept) / run.length as usize) as u128,
            _ => u128::MAX,
        };
        if fitting == 0 {
            ensure(
                outcome.count > 0,
                Sense::new(Cause::ReplyTooLarge).with_detail(allocation as u64),
            )?;
            (outcome.stopped, outcome.paused) = (Some(position(fork, run.first)), true);
            break;
        }
        let limit = u128::from(run.first).saturating_add(fitting - 1).min(last.into()) as u64;
        run.last = run.last.min(limit);
        store.extend_run(&mut run, limit)?;

        let wire = wire_run(run);
        put_item(reply, &BatchItem::Run(wire))?;
        at_most(wire.bytes() + reply.position() as u128, allocation as u128, Cause::ReplyTooLarge)?;
        let first = Address { fork, record: run.first };
        store.read_reply(first, run.length, reply, wire.bytes() as usize)?;
        outcome.count += wire.count();
        outcome.version = outcome.version.max(run.version);
        rest = region.after(run.end());
    }
    Ok(())
}

fn write_records(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    rights: Rights,
    records: Records,
    versioning: Versioning,
    data: &[u8],
    outcome: &mut Outcome,
) -> Result<()> {
    let length = (data.len() as u128 / count(records)) as u32;
    let Some(records) = before(records, outcome.stopped) else { return Ok(()) };
    let (id, Records { first, last, .. }) =
        (ObjectId::new(command.id.partition, records.object), records);
    let fork = catalog.record_fork(id, records.fork)?;
    let version = match versioning.parts().1 {
        Some(version) => version,
        None => next_version(catalog.highest_version(Region::records(fork, first, last))?)?,
    };
    let mut placement = Placement::Anywhere;
    if is_user_id(id) {
        let mut object = ensure_user_object(catalog, rights, id)?;
        let (size, informed_size, end) =
            (object.header.length, object.header.informed_size, last.saturating_add(1));
        if records.fork == 0 && end > size {
            object.admit_length(end)?;
            object.header.length = end;
            if informed_size > size {
                placement = Placement::Growing { size, informed_size };
            }
        }
        catalog.touch(&mut object, Time::DataModified)?;
    } else if id.partition >= FIRST_ID {
        ensure_partition(catalog, rights, id.partition)?;
    }
    let data = &data[..(count(records) * u128::from(length)) as usize];
    catalog.store.write(Run { fork, first, last, length, version }, data, placement)?;
    (outcome.count, outcome.version) = (count(records), version);
    Ok(())
}

fn user_object(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    object: u64,
) -> Result<Option<Object>> {
    let id = ObjectId::new(command.id.partition, object);
    if is_user_id(id) { catalog.find(ObjectKind::User, id) } else { Ok(None) }
}

fn reset(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    runner: &mut Runner<'_>,
    scope: Scope,
    outcome: &mut Outcome,
) -> Result<()> {
    let (container, whole) = (command.id.partition, span(scope));
    if let Scope::Records(records) = scope {
        let Some(records) = before(records, outcome.stopped) else { return Ok(()) };
        let mut rest = Some(span(Scope::Records(records)));
        while let Some(span) = rest
            && let Some(run) = catalog.first_records(container, &span)?
        {
            outcome.count += wire_run(run).count();
            rest = after(&span, position(run.fork, run.last));
        }
        return if outcome.count > 0 { erase_records(catalog, command, records) } else { Ok(()) };
    }
    if let Some(stopped) = outcome.stopped {
        return reset_until(catalog, command, whole, stopped);
    }

    // Damage must not keep anything from being removed.
    outcome.count = (!matches!(catalog.first_records(container, &whole), Ok(None))).into();
    let Position { object, fork, .. } = *whole.start();
    match (scope, user_object(catalog, command, object)?) {
        (Scope::Container, _) => empty_container(catalog, container),
        (Scope::Object(_), Some(object)) => remove_object(catalog, &object),
        (Scope::Object(_), None) => {
            let fork = user_fork(ObjectId::new(container, object), 0, 0);
            catalog.erase_objects(Region::object_of(fork))
        }
        (_, Some(mut object)) if fork == 0 => set_length(catalog, runner, &mut object, 0),
        _ => erase_records(catalog, command, Records { object, fork, first: 0, last: u64::MAX }),
    }
}

/// Erases the records of `whole` before `stopped`, fork by fork. Their objects stay.
fn reset_until(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    whole: Span,
    stopped: Position,
) -> Result<()> {
    let mut rest = Some(whole);
    while let Some(span) = rest
        && let Some(run) = catalog.first_records(command.id.partition, &span)?
        && let first = position(run.fork, run.first)
        && first < stopped
    {
        let Position { object, fork, record } = first;
        let last = if (object, fork) == (stopped.object, stopped.fork) {
            stopped.record - 1
        } else {
            u64::MAX
        };
        erase_records(catalog, command, Records { object, fork, first: record, last })?;
        rest = after(&span, position(run.fork, last));
    }
    Ok(())
}

fn erase_records(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    records: Records,
) -> Result<()> {
    if records.fork == 0 {
        catalog.require_plain(ObjectId::new(command.id.partition, records.object))?;
    }
    let fork =
        catalog.record_fork(ObjectId::new(command.id.partition, records.object), records.fork)?;
    catalog.store.erase(Region::records(fork, records.first, records.last))?;
    match user_object(catalog, command, records.object)? {
        Some(mut object) => catalog.touch(&mut object, Time::DataModified),
        None => Ok(()),
    }
}
