//! One run of a command: its own work and its attributes, as one transaction.

use osd_protocol::cdb::{self, Action};
use osd_protocol::security::{KeyPair, Signer};
use osd_protocol::{Cause, ObjectId, ObjectKind, Sense, Writer};
use osd_store::Intent;

use super::copy::Copied;
use super::{
    collections, copy, data, gather, inspect, intend, keys, lifecycle, list, probe, records, upload,
};
use crate::attributes::{Current, Getter, Setter};
use crate::catalog::Catalog;
use crate::effects::Effects;
use crate::functions::{Functions, Prepared, Runner, Work};
use crate::objects::create_requested;
use crate::records::{Halt, Pace, Records};
use crate::refusal::Result;
use crate::security::Pass;

/// What a command keeps from one attempt to the next.
#[derive(Default)]
pub struct Progress {
    /// What functions have worked out for it, and what they are still to do.
    pub prepared: Prepared,
    pub wanted: Option<Work>,
    copied: Option<Copied>,
    gathered: bool,
}

impl Progress {
    /// Whether it is past the part in which it commits many times.
    pub fn is_past_own_steps(&self) -> bool {
        self.gathered || self.copied.is_some()
    }

    /// Gives up what it holds of the device.
    #[inline]
    pub fn discard(&mut self, records: &mut Records<'_, '_>) {
        self.copied.take().into_iter().for_each(|copied| copied.discard(records));
    }
}

/// What [`run`] shares out among the parts of a command.
pub struct Means<'a> {
    pub functions: &'a mut Functions,
    pub progress: &'a mut Progress,
    pub effects: &'a mut Effects,
    pub scratch: &'a mut [u8],
    pub nexus: u64,
    pub signer: Option<&'a Signer>,
    /// The master key that the connection has agreed on.
    pub agreed: Option<&'a KeyPair>,
}

/// What a command that took effect has to say.
#[derive(Clone, Copy)]
pub struct Outcome {
    /// The bytes of data-in before the retrieved attributes, and in them.
    pub lengths: [usize; 2],
    /// Why a read moved less than was asked.
    pub short: Option<Sense>,
    pub needs_flush: bool,
}

pub fn run(
    catalog: &mut Catalog<'_, '_>,
    pass: Pass<'_>,
    mut means: Means<'_>,
    data_in: &mut [u8],
) -> Result<Outcome> {
    use Action::{Flush, FlushCollection, FlushOsd, FlushPartition};
    let (command, rights) = pass.open();
    let (front, back) = data_in.split_at_mut(command.retrieved.start.max(command.allocation));
    let mut reply = Writer::new(&mut front[..command.allocation]);
    let mut retrieved = Writer::new(&mut back[..command.retrieved.len()]);
    let mut getter = Getter { command, rights, signer: means.signer, current: Current::default() };
    catalog.keeps_times = command.cdb.timestamps != 0;
    catalog.transact(|catalog| {
        reply.rewind(0);
        retrieved.rewind(0);
        *means.effects = Effects::default();
        work(catalog, &mut getter, &mut means, &mut reply, &mut retrieved)?;
        catalog.settle()
    })?;

    let flushes = matches!(command.action, Flush | FlushCollection | FlushPartition | FlushOsd);
    let needs_flush = flushes || means.effects.flush || command.cdb.options & cdb::FUA != 0;
    let short = getter.current.short_read.map(|cause| {
        let mut sense = Sense::new(cause).about(command.id).with_detail(reply.filled() as u64);
        sense.progress = osd_protocol::Progress::Complete;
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

fn work(
    catalog: &mut Catalog<'_, '_>,
    getter: &mut Getter<'_>,
    means: &mut Means<'_>,
    reply: &mut Writer<'_>,
    retrieved: &mut Writer<'_>,
) -> Result<()> {
    use Action::*;
    let (command, rights) = (getter.command, getter.rights);
    let Means { functions, progress, effects, scratch, nexus, signer, agreed } = means;
    let Progress { prepared, wanted, copied, gathered } = progress;
    let runner = &mut Runner::new(functions, prepared, wanted, rights, command.limits);
    if command.has_sets() {
        runner.try_bindings(catalog, command)?;
    }
    let own_intent = match command.action {
        FormatOsd | Remove | RemovePartition | RemoveCollection | RemoveMemberObjects => {
            Intent::Remove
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
        | Query => Intent::Store(command.payload.len() as u64),
        _ => Intent::Trim,
    };
    intend(catalog, command, own_intent)?;

    // The object that the attributes are of: the one addressed, or the one created.
    let mut subject: ObjectId = command.id;
    match command.action {
        FormatOsd => lifecycle::format(catalog, command, effects)?,
        CreatePartition => {
            subject = create_requested(catalog, rights, ObjectKind::Partition, command.id)?.id;
        }
        CreateCollection | CreateTrackingCollection => {
            subject = collections::create_collection(catalog, command, rights)?;
        }
        CreateAndWrite if command.id.in_function_partition() => {
            subject = lifecycle::load_function(catalog, command, rights, runner)?;
        }
        CreateAndWrite => subject = data::create_and_write(catalog, command, rights, runner)?,
        CopyUserObjects => subject = copy::copy(catalog, command, rights, scratch, copied)?,
        Read => getter.current.short_read = data::read(catalog, command, runner, effects, reply)?,
        Write | Append => getter.current.append_address = data::write(catalog, command, runner)?,
        Insert => data::insert(catalog, command, runner)?,
        Punch => data::punch(catalog, command, runner)?,
        Clear => data::clear(catalog, command, runner)?,
        ReadMap => data::read_map(catalog, command, reply)?,
        List | ListCollection => list::list(catalog, getter, effects, reply)?,
        Query => collections::query(catalog, getter, scratch, reply)?,
        RemoveMemberObjects => collections::remove_members(catalog, command)?,
        Flush | FlushCollection | FlushPartition | FlushOsd => {
            lifecycle::check_flush(catalog, command)?;
        }
        GetAttributes | SetAttributes => drop(catalog.any(subject)?),
        Remove | RemovePartition | RemoveCollection => {
            lifecycle::check_removal(catalog, command, rights)?;
        }
        Records => records::batch(catalog, command, rights, runner, reply)?,
        Probe => probe::probe(catalog, command, reply)?,
        Upload => upload::upload(catalog, command, rights, runner, effects, *nexus, reply)?,
        Check => inspect::check(catalog, command, scratch, reply)?,
        Extents => inspect::extents(catalog, command, reply)?,
        Gather if !*gathered => {
            gather::gather(catalog, command, scratch.len())?;
            *gathered = true;
            if catalog.store.pace() == Pace::Long {
                // Its attributes need a transaction that nobody else gets into.
                return Err(catalog.store.halt(Halt::Again).into());
            }
        }
        SetKey => keys::set_key(catalog, command, effects)?,
        SetMasterKey => {
            keys::set_master_key(catalog, command, effects, *agreed, signer.is_some(), reply)?;
        }
        Policy => keys::policy(catalog, command, effects, reply)?,
        // Their work is in their attributes.
        Create | GetMemberAttributes | SetMemberAttributes | Gather => {}
        _ => return Err(Cause::UnsupportedCommand.into()),
    }

    let setter = &mut Setter { command, rights, runner, effects };
    match command.action {
        Create => return lifecycle::create(catalog, getter, setter, retrieved),
        GetAttributes => getter.get(catalog, setter.effects, subject, retrieved)?,
        GetMemberAttributes => collections::get_member_attributes(catalog, getter, retrieved)?,
        _ => {}
    }
    match command.action {
        SetMemberAttributes => collections::set_member_attributes(catalog, setter)?,
        _ => setter.set(catalog, subject)?,
    }
    if !matches!(command.action, GetAttributes | GetMemberAttributes) {
        getter.get(catalog, setter.effects, subject, retrieved)?;
    }
    if matches!(command.action, Remove | RemovePartition | RemoveCollection) {
        lifecycle::remove(catalog, command)?;
    }
    Ok(())
}
