//! The steps of an [upload](crate::uploads).

use osd_protocol::security::Permissions;
use osd_protocol::vendor::{self, Upload as Step};
use osd_protocol::{Cause, FIRST_ID, ObjectId, ObjectKind, Writer};
use osd_store::{Intent, Medium, Placement, Region};

use super::put_item;
use super::versions::next_version;
use crate::catalog::{Object, Quota, Time};
use crate::command::Get;
use crate::functions::{Chain, Change};
use crate::limits::at_most;
use crate::refusal::{Result, ensure, invalid_field};
use crate::task::Task;
use crate::uploads::Upload;

impl<M: Medium> Task<'_, '_, M> {
    pub fn upload(&mut self, reply: &mut Writer<'_>) -> Result<()> {
        let command = self.command;
        ensure(command.id.partition >= FIRST_ID, Cause::ReservedPartitionId)?;
        ensure(command.id.object >= FIRST_ID, Cause::ReservedObjectId)?;
        let step = vendor::decode(command.extension)?;
        let bare = matches!(command.get, Get::Nothing) && command.sets().next().is_none();
        ensure(bare || matches!(step, Step::Commit(_)), invalid_field(52))?;
        let present = self.catalog.find(ObjectKind::User, command.id)?;
        match step {
            Step::Begin { informed_size } => self.begin_upload(present, informed_size, reply),
            Step::Write(token) => self.write_upload(present, token),
            Step::Commit(token) => self.commit_upload(present, token),
            Step::Abort(token) => {
                self.afterwards.ended_upload = Some(self.known_upload(token)?.token);
                Ok(())
            }
            _ => Err(Cause::MalformedParameters.into()),
        }
    }

    fn known_upload(&self, token: u64) -> Result<Upload> {
        let upload = self.uploads.get(token).filter(|upload| upload.id == self.command.id);
        Ok(upload.ok_or(Cause::NoSuchUpload)?)
    }

    fn intact_upload(&mut self, token: u64) -> Result<Upload> {
        let upload = self.known_upload(token)?;
        ensure(self.catalog.is_upload_intact(upload.id, token)?, Cause::NoSuchUpload)?;
        Ok(upload)
    }

    /// Refuses a length past the quota that the object has, or will inherit.
    fn admit_upload(&mut self, present: Option<Object>, length: u64) -> Result<()> {
        let partition = ObjectId::partition(self.command.id.partition);
        let holder = match present.or(self.catalog.find(ObjectKind::Partition, partition)?) {
            Some(holder) => holder,
            None => self.catalog.root()?,
        };
        at_most(length, holder.header.quota(Quota::Length), Cause::QuotaExceeded)
    }

    fn begin_upload(
        &mut self,
        present: Option<Object>,
        informed_size: u64,
        reply: &mut Writer<'_>,
    ) -> Result<()> {
        let (id, now) = (self.command.id, self.now());
        ensure(self.catalog.find(ObjectKind::Collection, id)?.is_none(), Cause::WrongObjectType)?;
        let codecs = self.catalog.chain(id, present.as_ref())?.codec_digest();
        // Better now than after all the data.
        self.rights.require(if present.is_none() {
            Permissions::CREATE
        } else {
            Permissions::empty()
        })?;
        self.uploads.admit(now)?;
        self.intend(Intent::Store(informed_size))?;
        self.admit_upload(present, informed_size)?;
        self.admit(informed_size)?;
        let data = present.map(|object| Region::fork(object.data()));
        let version = next_version(data.map_or(Ok(0), |data| self.catalog.highest_version(data))?)?;

        // The token goes into every key of the data, so it is kept short.
        let mut token = self.platform.random() >> 32;
        while token == 0
            || present.is_some_and(|object| object.header.stream == token)
            || self.uploads.get(token).is_some()
            || self.catalog.is_token_listed(token)?
        {
            token += 1;
        }
        put_item(reply, &token)?;
        self.catalog.list_upload(id, token)?;
        let nexus = self.nexus;
        self.afterwards.upload = Some(Upload {
            token,
            id,
            nexus,
            length: 0,
            informed_size,
            version,
            codecs,
            last_used: now,
        });
        Ok(())
    }

    /// Data that began under one chain of codecs cannot go on under another.
    fn upload_chain(&mut self, present: Option<Object>, upload: &Upload) -> Result<Chain> {
        let chain = self.catalog.chain(upload.id, present.as_ref())?;
        ensure(chain.codec_digest() == upload.codecs, Cause::CodecsChanged)?;
        Ok(chain)
    }

    fn write_upload(&mut self, present: Option<Object>, token: u64) -> Result<()> {
        let (upload, count) = (self.intact_upload(token)?, self.command.length());
        let Upload { length: size, informed_size, version, .. } = upload;
        let data = self.command.data(count)?;
        ensure(self.command.start() == size, invalid_field(40))?;
        // It is in use, so it must not be the one to give way if space runs out.
        let last_used = self.now();
        self.uploads.update(Upload { last_used, ..upload });
        self.intend(Intent::Store(count))?;
        self.admit_upload(present, size + count)?;
        self.admit(count)?;
        let (placement, codecs) = (
            Placement::Growing { size, informed_size },
            self.upload_chain(present, &upload)?.codecs,
        );
        if codecs.is_empty() {
            self.write_bytes(upload.data(), size, version, data, placement)?;
        } else if count > 0 {
            let edit = self.encode(upload.id, None, codecs, Change::Insert(size, data))?;
            self.store_chunks(upload.data(), &edit, placement)?;
        }
        self.afterwards.upload = Some(Upload { length: size + count, last_used, ..upload });
        Ok(())
    }

    fn commit_upload(&mut self, present: Option<Object>, token: u64) -> Result<()> {
        let upload = self.intact_upload(token)?;
        self.admit_upload(present, upload.length)?;
        let codecs = self.upload_chain(present, &upload)?.codecs;
        if present.is_none() {
            self.intend(Intent::Store(0))?;
        }
        let mut object = self.ensure_user_object(upload.id)?;
        self.catalog.store.erase(Region::fork(object.data()))?;
        self.catalog.unlist_upload(upload.id, token)?;
        for fork in [object.data(), upload.data()] {
            self.catalog.store.release_reservation(fork)?;
        }
        self.catalog.set_codecs(&mut object, if upload.length > 0 { &codecs } else { &[] })?;
        let header = &mut object.header;
        (header.stream, header.length) = (token, upload.length);
        (header.informed_size, header.closed) = (upload.informed_size, true);
        self.afterwards.ended_upload = Some(token);
        self.touch(&mut object, Time::DataModified)
    }
}
