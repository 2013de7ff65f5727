//! COPY USER OBJECTS.

use osd_protocol::attribute::{AttributeId, user};
use osd_protocol::continuation::{self, COPY_SOURCE, CopySource};
use osd_protocol::{Cause, ObjectKind};
use osd_store::{Intent, Medium, Placement, Region};

use crate::attributes::is_application_page;
use crate::catalog::{Object, Time};
use crate::limits::{MAX_ATTRIBUTES, at_most};
use crate::refusal::{Refusal, Result, ensure, unsupported_option};
use crate::task::Task;

/// Default, pre-allocated, byte by byte, and "any": the methods that a plain copy satisfies.
const METHODS: [u8; 4] = [0x00, 0x41, 0x81, 0xff];

impl<M: Medium> Task<'_, '_, M> {
    /// Makes a new object of the sources' data, one after the other. Holes stay holes.
    pub fn copy(&mut self) -> Result<()> {
        let command = self.command;
        ensure(METHODS.contains(&command.cdb.specific[1]), unsupported_option(14))?;
        let sources = continuation::descriptors(command.extension, command.action, COPY_SOURCE)?;
        ensure(sources.clone().next().is_some(), Cause::MalformedContinuation)?;
        at_most(sources.clone().count(), MAX_ATTRIBUTES, Cause::TooManyAttributes)?;
        let (mut length, mut stored) = (0u64, 0u64);
        for source in sources.clone() {
            let source = self.catalog.expect(ObjectKind::User, CopySource::decode(source)?.id)?;
            self.catalog.require_plain(source.id)?;
            length = length.checked_add(source.header.length).ok_or(Cause::RangeOverflow)?;
            let bytes = self.catalog.store.usage(Region::fork(source.data()))?.bytes;
            stored = stored.saturating_add(bytes.min(source.header.length));
        }
        self.intend(Intent::Store(stored))?;
        self.admit(stored)?;

        let mut target = self.create_requested(ObjectKind::User)?;
        target.admit_length(length)?;
        ensure(self.catalog.chain(target.id, None)?.codecs.is_empty(), Cause::HasFunctions)?;
        let mut remaining = stored;
        for source in sources {
            let CopySource { id, with_attributes, .. } = CopySource::decode(source)?;
            let source = self.catalog.expect(ObjectKind::User, id)?;
            self.copy_data(&source, &target, &mut remaining)?;
            target.header.length += source.header.length;
            if with_attributes {
                self.copy_attributes(&source, &target)?;
            }
        }
        self.catalog.store.release_reservation(target.data())?;
        self.touch(&mut target, Time::DataModified)
    }

    /// Appends the source's data to the target, of which `remaining` bytes are yet to come.
    fn copy_data(&mut self, source: &Object, target: &Object, remaining: &mut u64) -> Result<()> {
        let (store, end, mut at) = (&mut self.catalog.store, source.header.length, 0);
        let about_source = |error| Refusal::from(error).about(source.id);
        while at < end
            && let Some(mut run) = store
                .first_run(Region::records(source.data(), at, end - 1))
                .map_err(about_source)?
        {
            let limit = run.first.saturating_add(self.work.len() as u64 - 1).min(end - 1);
            run.last = run.last.min(limit);
            store.extend_run(&mut run, limit).map_err(about_source)?;
            let bytes = &mut self.work[..=(run.last - run.first) as usize];
            store.read(source.data_at(run.first), 1, bytes).map_err(about_source)?;
            at = run.last + 1;

            let shift = target.header.length;
            (run.fork, run.first, run.last, run.version) =
                (target.data(), run.first + shift, run.last + shift, 1);
            store.write(run, bytes, Placement::Growing { size: 0, informed_size: *remaining })?;
            *remaining = remaining.saturating_sub(bytes.len() as u64);
        }
        Ok(())
    }

    /// Copies the username and the pages of applications.
    fn copy_attributes(&mut self, source: &Object, target: &Object) -> Result<()> {
        let all = Region::space_of(source.attribute(user::USERNAME).fork);
        let mut rest = Some(all);
        while let Some(region) = rest
            && let Some(run) = self.catalog.store.first_run(region)?
        {
            let id = AttributeId::new(run.fork.fork as u32, run.first as u32);
            if id == user::USERNAME || is_application_page(id.page) {
                let length = self.attribute_bytes(source, id)?.len();
                self.catalog.put(target.attribute(id), &self.work[..length])?;
            }
            rest = all.after(run.end());
        }
        Ok(())
    }
}
