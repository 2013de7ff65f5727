//! The steps of an upload.

use osd_protocol::security::Permissions;
use osd_protocol::vendor::{self, Upload as Step};
use osd_protocol::{Cause, FIRST_ID, ObjectId, ObjectKind, Writer};
use osd_store::{Intent, Placement, Region};

use super::{intend, put_item};
use crate::catalog::versions::next_version;
use crate::catalog::{
    Catalog, Chain, Object, Quota, Time, is_upload_intact, list_upload, upload_fork,
};
use crate::command::{Command, Get};
use crate::effects::Effects;
use crate::functions::{Change, Runner, store_chunks};
use crate::limits::at_most;
use crate::objects::{ensure_user_object, write_bytes};
use crate::refusal::{Result, ensure, invalid_field};
use crate::security::Rights;
use crate::shared::Upload;

pub fn upload(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    rights: Rights,
    runner: &mut Runner<'_>,
    effects: &mut Effects,
    nexus: u64,
    reply: &mut Writer<'_>,
) -> Result<()> {
    ensure(command.id.partition >= FIRST_ID, Cause::ReservedPartitionId)?;
    ensure(command.id.object >= FIRST_ID, Cause::ReservedObjectId)?;
    let step = vendor::decode(command.extension)?;
    let bare = matches!(command.get, Get::Nothing) && command.sets().next().is_none();
    ensure(bare || matches!(step, Step::Commit(_)), invalid_field(52))?;
    let present = catalog.find(ObjectKind::User, command.id)?;
    match step {
        Step::Begin { informed_size } => {
            let upload = begin_upload(catalog, command, rights, present, informed_size, nexus)?;
            effects.upload = Some(upload);
            put_item(reply, &upload.token)?;
        }
        Step::Write(token) => {
            effects.upload = Some(write_upload(catalog, command, runner, present, token)?);
        }
        Step::Commit(token) => {
            commit_upload(catalog, command, rights, present, token)?;
            effects.ended_upload = Some(token);
        }
        Step::Abort(token) => {
            effects.ended_upload = Some(known_upload(catalog, command, token)?.token)
        }
        _ => return Err(Cause::MalformedParameters.into()),
    }
    Ok(())
}

fn known_upload(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    token: u64,
) -> Result<Upload> {
    let upload =
        catalog.uploads().get(token).filter(|upload| upload.id == command.id && !upload.is_copy);
    Ok(upload.ok_or(Cause::NoSuchUpload)?)
}

fn intact_upload(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    token: u64,
) -> Result<Upload> {
    let upload = known_upload(catalog, command, token)?;
    ensure(is_upload_intact(&mut catalog.store, upload.id, token)?, Cause::NoSuchUpload)?;
    Ok(upload)
}

/// Refuses a length past the quota that the object has, or will inherit.
fn admit_upload(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    present: Option<Object>,
    length: u64,
) -> Result<()> {
    let partition = ObjectId::partition(command.id.partition);
    let holder = match present.or(catalog.find(ObjectKind::Partition, partition)?) {
        Some(holder) => holder,
        None => catalog.root()?,
    };
    at_most(length, holder.header.quota(Quota::Length), Cause::QuotaExceeded)
}

fn begin_upload(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    rights: Rights,
    present: Option<Object>,
    informed_size: u64,
    nexus: u64,
) -> Result<Upload> {
    let (id, now) = (command.id, catalog.now());
    ensure(catalog.find(ObjectKind::Collection, id)?.is_none(), Cause::WrongObjectType)?;
    let codecs = catalog.chain(id, present.as_ref())?.codec_digest();
    // Better now than after all the data.
    rights.require(if present.is_none() { Permissions::CREATE } else { Permissions::empty() })?;
    catalog.uploads().admit(now)?;
    intend(catalog, command, Intent::Store(informed_size))?;
    admit_upload(catalog, command, present, informed_size)?;
    catalog.admit(informed_size)?;
    let data = present.map(|object| Region::fork(object.data()));
    let version = next_version(data.map_or(Ok(0), |data| catalog.highest_version(data))?)?;

    let stream = present.map_or(0, |object| object.header.stream);
    let token = list_upload(&mut catalog.store, id, stream)?;
    let (length, last_used, is_copy) = (0, now, false);
    Ok(Upload { token, id, nexus, length, informed_size, version, codecs, last_used, is_copy })
}

/// Data that began under one chain of codecs cannot go on under another.
fn upload_chain(
    catalog: &mut Catalog<'_, '_>,
    present: Option<Object>,
    upload: &Upload,
) -> Result<Chain> {
    let chain = catalog.chain(upload.id, present.as_ref())?;
    ensure(chain.codec_digest() == upload.codecs, Cause::CodecsChanged)?;
    Ok(chain)
}

fn write_upload(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    runner: &mut Runner<'_>,
    present: Option<Object>,
    token: u64,
) -> Result<Upload> {
    let (upload, count) = (intact_upload(catalog, command, token)?, command.length());
    let Upload { length: size, informed_size, version, .. } = upload;
    let data = command.data(count)?;
    // In a rehearsal, the chunks before it are still on their way.
    ensure(command.start() == size || catalog.store.rehearsal, invalid_field(40))?;
    // It is in use, so it must not be the one to give way if space runs out.
    let last_used = catalog.now();
    catalog.uploads().update(Upload { last_used, ..upload });
    intend(catalog, command, Intent::Store(count))?;
    admit_upload(catalog, command, present, size + count)?;
    catalog.admit(count)?;
    let (placement, codecs) = (
        Placement::Growing { size, informed_size },
        upload_chain(catalog, present, &upload)?.codecs,
    );
    if codecs.is_empty() {
        write_bytes(catalog, upload_fork(&upload), size, version, data, placement)?;
    } else if count > 0 {
        let edit = runner.encode(catalog, upload.id, None, codecs, Change::Insert(size, data))?;
        store_chunks(catalog, upload_fork(&upload), &edit, placement)?;
    }
    Ok(Upload { length: size + count, last_used, ..upload })
}

fn commit_upload(
    catalog: &mut Catalog<'_, '_>,
    command: &Command<'_>,
    rights: Rights,
    present: Option<Object>,
    token: u64,
) -> Result<()> {
    let upload = intact_upload(catalog, command, token)?;
    admit_upload(catalog, command, present, upload.length)?;
    let codecs = upload_chain(catalog, present, &upload)?.codecs;
    if present.is_none() {
        intend(catalog, command, Intent::Store(0))?;
    }
    let mut object = ensure_user_object(catalog, rights, upload.id)?;
    catalog.store.erase(Region::fork(object.data()))?;
    catalog.unlist_upload(upload.id, token)?;
    for fork in [object.data(), upload_fork(&upload)] {
        catalog.store.release_reservation(fork)?;
    }
    catalog.set_codecs(&mut object, if upload.length > 0 { &codecs } else { &[] })?;
    let header = &mut object.header;
    (header.stream, header.length) = (token, upload.length);
    (header.informed_size, header.closed) = (upload.informed_size, true);
    catalog.touch(&mut object, Time::DataModified)
}
