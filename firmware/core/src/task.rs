//! One run of a command: its own work and its attributes, as one transaction.

use osd_protocol::cdb::{self, Action};
use osd_protocol::security::Signer;
use osd_protocol::{Cause, ObjectId, ObjectKind, Progress, Sense, Writer};
use osd_store::{Intent, Medium};

use crate::Platform;
use crate::attributes::Setting;
use crate::catalog::{Catalog, Object, Time};
use crate::command::Command;
use crate::functions::{Functions, Prepared, Work};
use crate::limits::TransferLimits;
use crate::quota::Budget;
use crate::refusal::Result;
use crate::security::{AgreedKey, Pass, Rights};
use crate::uploads::{Upload, Uploads};

/// What must wait until the transaction has committed, because an abort could not undo it.
#[derive(Default)]
pub struct Afterwards {
    pub upload: Option<Upload>,
    pub ended_upload: Option<u64>,
    pub reread_preallocation: bool,
    /// No power cut may undo a change of who can do what.
    pub flush: bool,
    /// The object whose data was read.
    pub data_accessed: Option<(ObjectKind, ObjectId)>,
    /// The object whose attributes were read.
    pub attributes_accessed: Option<(ObjectKind, ObjectId)>,
}

/// What a task works with, beside what its pass gives it.
pub struct Surroundings<'a> {
    pub uploads: &'a mut Uploads,
    pub functions: &'a mut Functions,
    pub platform: &'a mut dyn Platform,
    pub work: &'a mut [u8],
    pub limits: TransferLimits,
    pub nexus: u64,
    pub signer: Option<&'a Signer>,
    pub prepared: &'a mut Prepared,
    pub wanted: &'a mut Option<Work>,
}

/// What a command that took effect has to say.
pub struct Outcome {
    /// The bytes of data-in before the retrieved attributes, and in them.
    pub lengths: [usize; 2],
    /// Why a read moved less than was asked.
    pub short: Option<Sense>,
    pub needs_flush: bool,
}

pub struct Task<'a, 'm, M> {
    pub catalog: &'a mut Catalog<'m, M>,
    pub agreed: &'a mut Option<AgreedKey>,
    pub command: &'a Command<'a>,
    pub rights: Rights,
    pub uploads: &'a mut Uploads,
    pub functions: &'a mut Functions,
    pub platform: &'a mut dyn Platform,
    pub work: &'a mut [u8],
    pub limits: TransferLimits,
    pub nexus: u64,
    pub signer: Option<&'a Signer>,
    /// What functions have worked out for the command, and what they are still to do.
    pub prepared: &'a mut Prepared,
    pub wanted: &'a mut Option<Work>,
    /// The changes of encoded data that it has come to.
    pub edits: u64,
    /// The object that the attributes are of: the one addressed, or the last one created.
    pub subject: ObjectId,
    pub append_address: u64,
    pub stored_before: u64,
    pub budget: Option<Budget>,
    /// Why a read moved less than was asked.
    pub short_read: Option<Cause>,
    pub afterwards: Afterwards,
    now: Option<u64>,
}

impl<'a, 'm, M: Medium> Task<'a, 'm, M> {
    pub fn new(pass: Pass<'a, 'm, M>, around: Surroundings<'a>) -> Self {
        Self {
            stored_before: pass.catalog.store.stored_bytes(),
            catalog: pass.catalog,
            agreed: pass.agreed,
            command: pass.command,
            rights: pass.rights,
            uploads: around.uploads,
            functions: around.functions,
            platform: around.platform,
            work: around.work,
            limits: around.limits,
            nexus: around.nexus,
            signer: around.signer,
            prepared: around.prepared,
            wanted: around.wanted,
            edits: 0,
            subject: pass.command.id,
            append_address: 0,
            budget: None,
            short_read: None,
            afterwards: Afterwards::default(),
            now: None,
        }
    }

    pub fn run(mut self, data_in: &mut [u8]) -> Result<Outcome> {
        use Action::{Flush, FlushCollection, FlushOsd, FlushPartition};
        let command = self.command;
        let (front, back) = data_in.split_at_mut(command.retrieved.start.max(command.allocation));
        let mut reply = Writer::new(&mut front[..command.allocation]);
        let mut retrieved = Writer::new(&mut back[..command.retrieved.len()]);
        let done = self.transact(&mut reply, &mut retrieved);
        done.inspect_err(|_| self.catalog.abort())?;
        let flushes = matches!(command.action, Flush | FlushCollection | FlushPartition | FlushOsd);
        let needs_flush = flushes || self.afterwards.flush || command.cdb.options & cdb::FUA != 0;
        self.finish();

        let short = self.short_read.map(|cause| {
            let mut sense = Sense::new(cause).about(command.id).with_detail(reply.filled() as u64);
            sense.progress = Progress::Complete;
            sense
        });
        let lengths = match (reply.filled(), retrieved.filled()) {
            (data, 0) => [data, 0],
            (data, attributes) => {
                front[data..].fill(0);
                [front.len(), attributes]
            }
        };
        Ok(Outcome { lengths, short, needs_flush })
    }

    fn transact(&mut self, reply: &mut Writer<'_>, retrieved: &mut Writer<'_>) -> Result<()> {
        use Action::*;
        let action = self.command.action;
        if self.command.has_sets() {
            self.try_bindings()?;
        }
        match action {
            FormatOsd | Remove | RemovePartition | RemoveCollection | RemoveMemberObjects => {
                self.intend(Intent::Remove)?;
            }
            Create
            | CreateAndWrite
            | CreatePartition
            | CreateCollection
            | CreateTrackingCollection
            | CopyUserObjects
            | Write
            | Append
            | Insert
            | Query => {
                self.intend(Intent::Store(self.command.payload.len() as u64))?;
            }
            _ => self.intend(Intent::Trim)?,
        }
        match action {
            GetAttributes => {
                self.catalog.any(self.subject)?;
                self.get_attributes(retrieved)?;
                self.set_attributes()?;
            }
            Remove | RemovePartition | RemoveCollection => {
                self.check_removal()?;
                self.set_attributes()?;
                self.get_attributes(retrieved)?;
                self.remove()?;
            }
            Create => self.create(retrieved)?,
            GetMemberAttributes => self.get_member_attributes(retrieved)?,
            SetMemberAttributes => {
                self.set_member_attributes()?;
                self.get_attributes(retrieved)?;
            }
            _ => {
                self.own_work(reply)?;
                self.set_attributes()?;
                self.get_attributes(retrieved)?;
            }
        }
        if let Some(budget) = self.budget {
            self.catalog.settle(budget)?;
        }
        self.catalog.commit()
    }

    /// The work of the commands that set and then get attributes afterwards.
    fn own_work(&mut self, reply: &mut Writer<'_>) -> Result<()> {
        use Action::*;
        match self.command.action {
            FormatOsd => self.format(),
            CreatePartition => self.create_requested(ObjectKind::Partition).map(drop),
            CreateCollection | CreateTrackingCollection => self.create_collection(),
            CreateAndWrite if self.command.id.in_function_partition() => self.load_function(),
            CreateAndWrite => self.create_and_write(),
            CopyUserObjects => self.copy(),
            Read => self.read(reply),
            Write | Append => self.write(),
            Insert => self.insert(),
            Punch => self.punch(),
            Clear => self.clear(),
            ReadMap => self.read_map(reply),
            List | ListCollection => self.list(reply),
            Query => self.query(reply),
            RemoveMemberObjects => self.remove_members(),
            Flush | FlushCollection | FlushPartition | FlushOsd => self.check_flush(),
            SetAttributes => self.catalog.any(self.subject).map(drop),
            Records => self.batch(reply),
            Probe => self.probe(reply),
            Upload => self.upload(reply),
            Check => self.check(reply),
            Extents => self.extents(reply),
            SetKey => self.set_key(),
            SetMasterKey => self.set_master_key(reply),
            Policy => self.policy(reply),
            _ => Err(Cause::UnsupportedCommand.into()),
        }
    }

    fn finish(&mut self) {
        let afterwards = &mut self.afterwards;
        afterwards.upload.take().into_iter().for_each(|upload| self.uploads.update(upload));
        afterwards.ended_upload.into_iter().for_each(|token| self.uploads.end(token));
        if afterwards.reread_preallocation {
            self.catalog.apply_preallocation();
        }
        // A full or read-only device must still be readable, so these may fail.
        let accesses = [
            (afterwards.data_accessed, Time::DataAccessed),
            (afterwards.attributes_accessed, Time::AttributesAccessed),
        ];
        for (object, time) in accesses {
            if let Some((kind, id)) = object
                && self.stamp_access(kind, id, time).is_err()
            {
                self.catalog.abort();
            }
        }
    }

    fn stamp_access(&mut self, kind: ObjectKind, id: ObjectId, time: Time) -> Result<()> {
        if self.updates_timestamps(kind, id)?
            && let Some(mut object) = self.catalog.find(kind, id)?
        {
            self.touch(&mut object, time)?;
        }
        self.catalog.commit()
    }

    /// Says how much of the last free space the command may take. One that stores attributes is no
    /// removal, and only one that stores is held to its partition's quota.
    pub fn intend(&mut self, intent: Intent) -> Result<()> {
        let stores = |(id, value)| Setting::decode(id, value).is_ok_and(|setting| setting.stores());
        let intent = match intent {
            Intent::Trim | Intent::Remove
                if self.command.has_sets() && self.command.sets().any(stores) =>
            {
                Intent::Store(self.command.payload.len() as u64)
            }
            intent => intent,
        };
        self.catalog.store.intend(intent);
        if matches!(intent, Intent::Store(_)) {
            self.budget = self.catalog.budget(self.command.id.partition)?;
        }
        Ok(())
    }

    /// Refuses early what is sure to pass the partition's capacity quota.
    pub fn admit(&self, growth: u64) -> Result<()> {
        self.budget.map_or(Ok(()), |budget| budget.admit(growth))
    }

    /// The time of this command.
    pub fn now(&mut self) -> u64 {
        *self.now.get_or_insert_with(|| self.platform.now() & 0xffff_ffff_ffff)
    }

    pub fn random_bytes<const N: usize>(&mut self) -> [u8; N] {
        let mut bytes = [0; N];
        for part in bytes.chunks_mut(8) {
            part.copy_from_slice(&self.platform.random().to_le_bytes()[..part.len()]);
        }
        bytes
    }

    /// Updates a timestamp, unless that is bypassed, and saves the object.
    pub fn touch(&mut self, object: &mut Object, time: Time) -> Result<()> {
        if matches!((object.kind, time), (ObjectKind::User, Time::DataModified)) {
            self.catalog.watches.disturb(|id| id == object.id);
        }
        if self.updates_timestamps(object.kind, object.id)? {
            object.header.times[time as usize] = self.now();
        }
        self.catalog.save(object)
    }

    fn updates_timestamps(&mut self, kind: ObjectKind, id: ObjectId) -> Result<bool> {
        let governor = match kind {
            ObjectKind::Root => Some(self.catalog.root()?),
            _ => self.catalog.find(ObjectKind::Partition, ObjectId::partition(id.partition))?,
        };
        Ok(match governor.map(|governor| governor.header.timestamp_bypass()) {
            Some(bypass @ (0 | cdb::KEEP_TIMESTAMPS)) => bypass == 0,
            _ => self.command.cdb.timestamps == 0,
        })
    }
}
