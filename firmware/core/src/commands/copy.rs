//! COPY USER OBJECTS.
//!
//! A long copy reads its sources through a view, and writes their data as an upload would, in many
//! short transactions. Then it starts again, and only has to make the object.

use alloc::vec::Vec;

use osd_protocol::attribute::{AttributeId, MAX_VALUE, user};
use osd_protocol::continuation::{self, COPY_SOURCE, CopySource};
use osd_protocol::security::Permissions;
use osd_protocol::{Cause, FIRST_ID, ObjectId, ObjectKind};
use osd_store::{Address, ForkId, Intent, Placement, Region, Run, View};

use super::intend;
use crate::catalog::{
    Catalog, Header, Object, Quota, Time, is_upload_intact, list_upload, upload_fork,
};
use crate::command::Command;
use crate::command::setting::is_application_page;
use crate::limits::{MAX_ATTRIBUTES, at_most};
use crate::objects::{choose_id, create_requested, parent};
use crate::records::{Halt, Records};
use crate::refusal::{Refusal, Result, ensure, unsupported_option};
use crate::security::Rights;
use crate::shared::Upload;

/// Default, pre-allocated, byte by byte, and "any": the methods that a plain copy satisfies.
const METHODS: [u8; 4] = [0x00, 0x41, 0x81, 0xff];

/// What a long copy has prepared. It must be [dropped](Self::discard) with the device at hand.
pub struct Copied {
    upload: Upload,
    /// The moment that the data is of, and the attributes must be.
    view: Option<View>,
    is_whole: bool,
}

impl Copied {
    /// Whatever no object has taken over is swept away.
    pub fn discard(self, records: &mut Records<'_, '_>) {
        records.release_view(self.view);
        records.shared().uploads.end(self.upload.token);
    }
}

/// Makes a new object of the sources' data, one after the other. Holes stay holes.
pub fn copy(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    rights: Rights,
    scratch: &mut [u8],
    copied: &mut Option<Copied>,
) -> Result<ObjectId> {
    ensure(METHODS.contains(&command.cdb.specific[1]), unsupported_option(14))?;
    ensure(sources(command)?.next().is_some(), Cause::MalformedContinuation)?;
    at_most(sources(command)?.count(), MAX_ATTRIBUTES, Cause::TooManyAttributes)?;
    if let Some(copied) = copied.as_ref().filter(|copied| copied.is_whole) {
        return publish(catalog, command, rights, scratch, copied);
    }

    let (mut length, mut stored) = (0u64, 0u64);
    for source in sources(command)? {
        let source = catalog.expect(ObjectKind::User, source?.id)?;
        catalog.require_plain(source.id)?;
        length = length.checked_add(source.header.length).ok_or(Cause::RangeOverflow)?;
        let bytes = catalog.store.usage(Region::fork(source.data()))?.bytes;
        stored = stored.saturating_add(bytes.min(source.header.length));
    }
    intend(catalog, command, Intent::Store(stored))?;
    catalog.admit(stored)?;
    ensure(command.id.partition >= FIRST_ID, Cause::ReservedPartitionId)?;
    if catalog.store.has_view() {
        let id = check_target(catalog, command, rights, length)?;
        prepare(catalog, command, scratch, (id, length, stored), copied)?;
        return Err(catalog.store.halt(Halt::Again).into());
    }
    if stored > catalog.store.shared().turns.bulk as u64 * 8 {
        catalog.store.require_long()?;
    }

    let mut target = create_target(catalog, rights, command.id, length)?;
    let mut writer = Appender { fork: target.data(), offset: 0, remaining: stored };
    for source in sources(command)? {
        let CopySource { id, with_attributes, .. } = source?;
        let source = catalog.expect(ObjectKind::User, id)?;
        writer.append(&mut catalog.store, &source, scratch, |records, run, bytes, placement| {
            Ok(records.write(run, bytes, placement)?)
        })?;
        if with_attributes {
            copy_attributes(catalog, None, id, &target, scratch)?;
        }
    }
    finish(catalog, &mut target, length)
}

fn sources<'a>(
    command: &Command<'a>,
) -> Result<impl Iterator<Item = Result<CopySource>> + use<'a>> {
    let sources = continuation::descriptors(command.extension, command.action, COPY_SOURCE)?;
    Ok(sources.map(|source| Ok(CopySource::decode(source)?)))
}

fn create_target(
    catalog: &mut Catalog<'_, '_>,
    rights: Rights,
    id: ObjectId,
    length: u64,
) -> Result<Object> {
    let target = create_requested(catalog, rights, ObjectKind::User, id)?;
    target.admit_length(length)?;
    ensure(catalog.chain(target.id, None)?.codecs.is_empty(), Cause::HasFunctions)?;
    Ok(target)
}

/// Refuses what [`create_target`] would, before the data is copied in vain.
fn check_target(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    rights: Rights,
    length: u64,
) -> Result<ObjectId> {
    let id = choose_id(catalog, ObjectKind::User, command.id)?;
    rights.require(Permissions::CREATE)?;
    let partition = parent(catalog, ObjectKind::User, id.partition)?;
    catalog.admit_objects(&partition, 1)?;
    at_most(length, partition.header.quota(Quota::Length), Cause::QuotaExceeded)?;
    ensure(catalog.chain(id, None)?.codecs.is_empty(), Cause::HasFunctions)?;
    Ok(id)
}

fn finish(catalog: &mut Catalog<'_, '_>, target: &mut Object, length: u64) -> Result<ObjectId> {
    target.header.length = length;
    catalog.store.release_reservation(target.data())?;
    catalog.touch(target, Time::DataModified).map(|()| target.id)
}

/// Copies the data into an upload, while everyone else goes on.
fn prepare(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    scratch: &mut [u8],
    (id, length, stored): (ObjectId, u64, u64),
    copied: &mut Option<Copied>,
) -> Result<()> {
    let objects = sources(command)?.map(|source| catalog.expect(ObjectKind::User, source?.id));
    let (objects, now) = (objects.collect::<Result<Vec<_>>>()?, catalog.now());
    let records = &mut catalog.store;
    let (id, token) = records.briefly(|records| {
        records.shared().uploads.admit(now)?;
        records.intend(Intent::Store(stored));
        let id = if command.id.object == 0 { behind_others(records, id)? } else { id };
        list_upload(records, id, 0).map(|token| (id, token))
    })?;
    let (nexus, informed_size, version, codecs) = (u64::MAX, stored, 1, 0);
    let upload = Upload {
        token,
        id,
        nexus,
        length,
        informed_size,
        version,
        codecs,
        last_used: now,
        is_copy: true,
    };
    records.shared().uploads.update(upload);
    let copied = copied.insert(Copied { upload, view: None, is_whole: false });

    let mut writer = Appender { fork: upload_fork(&upload), offset: 0, remaining: stored };
    for source in &objects {
        writer.append(records, source, scratch, |records, run, bytes, placement| {
            write_beside_others(records, &upload, run, bytes, placement)
        })?;
    }
    (copied.view, copied.is_whole) = (records.take_view(), true);
    Ok(())
}

/// `id` was free in the view. Gives one that is free now too, unless there is none behind it.
fn behind_others(records: &mut Records<'_, '_>, id: ObjectId) -> Result<ObjectId> {
    let from = crate::catalog::objects_from(ObjectKind::User, id.partition, id.object);
    let next = records.last_record(from)?.and_then(|last| last.fork.object.checked_add(1));
    Ok(ObjectId::new(id.partition, next.unwrap_or(id.object)))
}

fn write_beside_others(
    records: &mut Records<'_, '_>,
    upload: &Upload,
    run: Run,
    bytes: &[u8],
    placement: Placement,
) -> Result<()> {
    let (at, mut staged) = (Address { fork: run.fork, record: run.first }, None);
    if bytes.len() >= records.shared().turns.bulk {
        staged = records.briefly(|records| records.lend(0..bytes.len(), at, placement))?;
    }
    let written = staged.as_mut().map_or(Ok(()), |staged| records.write_blocks(staged, bytes));
    let written = written.map_err(Refusal::from).and_then(|()| {
        records.briefly(|records| {
            require_intact(records, upload)?;
            records.intend(Intent::Store(if staged.is_some() { 0 } else { bytes.len() as u64 }));
            Ok(records.write_staged(run, bytes, placement, staged.as_ref())?)
        })
    });
    records.end_loan(staged);
    written?;
    if bytes.len() >= records.shared().turns.bulk {
        records.pace_writes(bytes.len())?;
    }
    Ok(())
}

/// Removing the partition, or an object with the target's ID, takes the upload along.
fn require_intact(records: &mut Records<'_, '_>, upload: &Upload) -> Result<()> {
    match is_upload_intact(records, upload.id, upload.token)? {
        true => Ok(()),
        false => Err(records.halt(Halt::Overtaken).into()),
    }
}

/// Makes the object of what [`prepare`] has copied.
fn publish(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    rights: Rights,
    scratch: &mut [u8],
    Copied { upload, view, .. }: &Copied,
) -> Result<ObjectId> {
    require_intact(&mut catalog.store, upload)?;
    intend(catalog, command, Intent::Store(0))?;
    let mut target = match create_target(catalog, rights, upload.id, upload.length) {
        Err(refusal) if refusal.0.cause == Cause::ObjectExists && command.id.object == 0 => {
            return Err(catalog.store.halt(Halt::Overtaken).into());
        }
        target => target?,
    };
    target.header.stream = upload.token;
    let stored = catalog.store.usage(Region::fork(target.data()))?.bytes;
    catalog.stored_before = catalog.stored_before.wrapping_sub(stored);
    catalog.unlist_upload(upload.id, upload.token)?;
    for source in sources(command)? {
        if let CopySource { id, with_attributes: true, .. } = source? {
            copy_attributes(catalog, *view, id, &target, scratch)?;
        }
    }
    catalog.admit_stored()?;
    finish(catalog, &mut target, upload.length)
}

/// Where the next source goes.
struct Appender {
    fork: ForkId,
    offset: u64,
    /// The bytes that are yet to come.
    remaining: u64,
}

impl Appender {
    fn append<'a, 'm>(
        &mut self,
        records: &mut Records<'a, 'm>,
        source: &Object,
        scratch: &mut [u8],
        write: impl Fn(&mut Records<'a, 'm>, Run, &[u8], Placement) -> Result<()>,
    ) -> Result<()> {
        let (end, mut at) = (source.header.length, 0);
        let about_source = |error| Refusal::from(error).about(source.id);
        let next = |records: &mut Records<'_, '_>, at: u64, limit: u64| {
            records.first_run(Region::records(source.data(), at, limit)).map_err(about_source)
        };
        while at < end
            && let Some(Run { first, mut last, .. }) = next(records, at, end - 1)?
        {
            // The copy has one version, so neighbouring runs of any version go together.
            let limit = first.saturating_add(scratch.len() as u64 - 1).min(end - 1);
            while last < limit
                && let Some(run) = next(records, last + 1, limit)?.filter(|it| it.first == last + 1)
            {
                last = run.last;
            }
            at = last.min(limit) + 1;
            let bytes = &mut scratch[..(at - first) as usize];
            records.read(source.data_at(first), 1, bytes).map_err(about_source)?;

            let (first, last) = (first + self.offset, at - 1 + self.offset);
            let run = Run { fork: self.fork, first, last, length: 1, version: 1 };
            write(
                records,
                run,
                bytes,
                Placement::Growing { size: 0, informed_size: self.remaining },
            )?;
            self.remaining = self.remaining.saturating_sub(bytes.len() as u64);
        }
        self.offset += end;
        Ok(())
    }
}

/// Copies the username and the pages of applications, from `view` if there is one.
fn copy_attributes(
    catalog: &mut Catalog<'_, '_>,
    view: Option<View>,
    source: ObjectId,
    target: &Object,
    scratch: &mut [u8],
) -> Result<()> {
    let source = Object { id: source, kind: ObjectKind::User, header: Header::default() };
    let all = Region::space_of(source.attribute(user::USERNAME).fork);
    let mut rest = Some(all);
    while let Some(region) = rest
        && let Some(run) = catalog.store.through(view, |records| records.first_run(region))?
    {
        let id = AttributeId::new(run.fork.fork as u32, run.first as u32);
        if id == user::USERNAME || is_application_page(id.page) {
            ensure(run.length as usize <= MAX_VALUE, Cause::DamagedMetadata)?;
            let (at, value) = (source.attribute(id), &mut scratch[..run.length as usize]);
            catalog.store.through(view, |records| records.read(at, run.length, value))?;
            catalog.put(target.attribute(id), value)?;
        }
        rest = all.after(run.end());
    }
    Ok(())
}
