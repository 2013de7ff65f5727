//! Which functions apply to an object, and which objects depend on a function.
//!
//! Both an object's bindings and the codecs of its stored data are a page of function IDs, with the
//! parameters on the next page. Each also has a *use* record under the function, in the holder's
//! partition, so that removing a whole partition takes them along.

use alloc::vec;
use alloc::vec::Vec;

use osd_protocol::attribute::{AttributeId, MAX_VALUE, page};
use osd_protocol::security::{Key, Permissions};
use osd_protocol::{Cause, ObjectId, ObjectKind};
use osd_runtime::Kind;
use osd_store::{Address, ForkId, Medium, Region};
use zeroize::Zeroizing;

use crate::catalog::{Catalog, Object, is_user_id, mark, one_record, realm};
use crate::limits::{MAX_CHAIN, at_most};
use crate::refusal::{Result, ensure};
use crate::task::Task;

/// A function, and the parameters that it is to run with.
#[derive(Clone)]
pub struct Link {
    pub(super) function: Object,
    pub(super) parameters: Zeroizing<Vec<u8>>,
    kind: Kind,
}

/// The functions that are bound to an object, directly or not.
#[derive(Default)]
pub struct Chain {
    pub filters: Vec<Link>,
    pub codecs: Vec<Link>,
}

impl Chain {
    /// Changes when the codecs or their parameters do. It is 0 only for no codecs.
    pub fn codec_digest(&self) -> u64 {
        self.codecs.iter().fold(0, |digest, Link { function, parameters, .. }| {
            let (id, incarnation) = (function.id.to_bytes(), function.header.incarnation);
            let parts = [&digest.to_le_bytes()[..], &id, &incarnation.to_le_bytes(), parameters];
            u64::from_le_bytes(Key::new([0; 32]).sign(&parts).as_chunks().0[0]) | 1
        })
    }
}

/// An attribute of [`page::BINDINGS`] or [`page::CODECS`], and the one with its parameters.
fn slot(holder: &Object, list: u32, number: u32) -> [Address; 2] {
    let page = holder.kind.first_page() + list;
    [page, page + 1].map(|page| holder.attribute(AttributeId::new(page, number)))
}

fn use_record(holder: &Object, list: u32, function: ObjectId) -> Address {
    // A container's reset leaves its partition's own bindings.
    let (realm, container, record) = match holder.kind {
        ObjectKind::Root | ObjectKind::Partition => (realm::UPPER_USES, 0, holder.id.partition),
        _ => (realm::USES, holder.id.partition, holder.id.object),
    };
    let (object, fork) = (function.object, function.partition);
    Address { fork: ForkId { realm, container, object, space: list as u8, fork }, record }
}

impl<M: Medium> Catalog<'_, M> {
    pub(super) fn link(&mut self, id: ObjectId, parameters: Zeroizing<Vec<u8>>) -> Result<Link> {
        let (function, kind) = self.function(id)?;
        Ok(Link { function, parameters, kind })
    }

    /// The numbers and the functions of a list, in order.
    fn listed(&mut self, holder: &Object, list: u32) -> Result<Vec<(u32, ObjectId)>> {
        let mut listed = Vec::new();
        let present =
            if list == page::CODECS { holder.header.encoded } else { holder.header.bound };
        let fork = slot(holder, list, 0)[0].fork;
        let mut rest = present.then(|| Region::records(fork, 0, u32::MAX.into()));
        while let Some(region) = rest
            && let Some(run) = self.store.first_run(region)?
        {
            ensure(listed.len() <= MAX_CHAIN, Cause::DamagedMetadata)?;
            let (at, mut id) = (Address { fork, record: run.first }, [0; 16]);
            self.small_record(at, &mut id)?;
            listed.extend(ObjectId::from_bytes(&id).map(|id| (run.first as u32, id)));
            rest = region.after(at);
        }
        Ok(listed)
    }

    pub(super) fn links(&mut self, holder: &Object, list: u32) -> Result<Vec<Link>> {
        let mut links = Vec::new();
        for (number, function) in self.listed(holder, list)? {
            let [_, at] = slot(holder, list, number);
            let length = self.store.first_run(one_record(at))?.map_or(0, |run| run.length);
            let mut parameters = Zeroizing::new(vec![0; MAX_VALUE.min(length as usize)]);
            self.small_record(at, &mut parameters)?;
            links.push(self.link(function, parameters)?);
        }
        Ok(links)
    }

    /// Whether anything above the objects of a partition may have bindings.
    fn passes_on_bindings(&mut self, partition: u64) -> Result<bool> {
        if self.plain_partition == Some(partition) {
            return Ok(false);
        }
        let own = self.find(ObjectKind::Partition, ObjectId::partition(partition))?;
        let bound = self.root()?.header.bound
            || own.is_some_and(|own| own.header.bound || own.header.bound_collections);
        if !bound {
            self.plain_partition = Some(partition);
        }
        Ok(bound)
    }

    /// The chain of the user object at `id`, which need not exist yet.
    pub fn chain(&mut self, id: ObjectId, object: Option<&Object>) -> Result<Chain> {
        let mut chain = Chain::default();
        if self.store.marks()? & mark::BINDINGS == 0 || id.partition < osd_protocol::FIRST_ID {
            return Ok(chain);
        }
        let mut holders = Vec::new();
        if self.passes_on_bindings(id.partition)? {
            holders.push(self.root()?);
            let partition = self.find(ObjectKind::Partition, ObjectId::partition(id.partition))?;
            holders.extend(partition);
            if let Some(object) = object
                && partition.is_some_and(|partition| partition.header.bound_collections)
            {
                for collection in self.collections(object)? {
                    let collection = ObjectId::new(id.partition, collection);
                    holders.extend(self.find(ObjectKind::Collection, collection)?);
                }
            }
        }
        for holder in holders.iter().chain(object).filter(|holder| holder.header.bound) {
            for link in self.links(holder, page::BINDINGS)? {
                let same =
                    if link.kind == Kind::Filter { &mut chain.filters } else { &mut chain.codecs };
                same.push(link);
                at_most(same.len(), MAX_CHAIN, Cause::TooManyFunctions)?;
            }
        }
        Ok(chain)
    }

    /// Refuses a command that would get at an object's data past its functions.
    pub fn require_plain(&mut self, id: ObjectId) -> Result<()> {
        if self.store.marks()? & mark::BINDINGS == 0 || !is_user_id(id) {
            return Ok(());
        }
        let object = self.find(ObjectKind::User, id)?;
        let Chain { filters, codecs } = self.chain(id, object.as_ref())?;
        let encoded = object.is_some_and(|object| object.header.encoded);
        ensure(!encoded && filters.is_empty() && codecs.is_empty(), Cause::HasFunctions)
            .map_err(|refusal| refusal.about(id))
    }

    fn record_uses(&mut self, holder: &Object, list: u32) -> Result<()> {
        let listed = self.listed(holder, list)?;
        listed.into_iter().try_for_each(|(_, id)| self.put(use_record(holder, list, id), &[]))
    }

    fn release_uses(&mut self, holder: &Object, list: u32) -> Result<()> {
        for (_, function) in self.listed(holder, list)? {
            self.store.erase(one_record(use_record(holder, list, function)))?;
        }
        Ok(())
    }

    /// For an object that is about to be removed.
    pub fn release_functions(&mut self, holder: &Object) -> Result<()> {
        if holder.kind == ObjectKind::Collection && holder.header.bound {
            self.watches.disturb(|id| id.partition == holder.id.partition);
        }
        self.release_uses(holder, page::BINDINGS)?;
        self.release_uses(holder, page::CODECS)
    }

    /// Notes the codecs that an object's data has gone through; none makes it plain.
    pub fn set_codecs(&mut self, object: &mut Object, codecs: &[Link]) -> Result<()> {
        if object.header.encoded {
            self.release_uses(object, page::CODECS)?;
            let [ids, parameters] = slot(object, page::CODECS, 0);
            self.store.erase(Region::forks(ids.fork, parameters.fork))?;
        }
        for (number, link) in (1..).zip(codecs) {
            let [id, parameters] = slot(object, page::CODECS, number);
            self.put(id, &link.function.id.to_bytes())?;
            self.put(parameters, &link.parameters)?;
        }
        object.header.encoded = !codecs.is_empty();
        self.record_uses(object, page::CODECS)
    }

    /// It takes one search for each partition in which any function is in use.
    pub fn is_in_use(&mut self, function: ObjectId) -> Result<bool> {
        let all =
            Region { last: Region::realm(realm::UPPER_USES).last, ..Region::realm(realm::USES) };
        let mut rest = Some(all);
        while let Some(region) = rest
            && let Some(run) = self.store.first_run(region)?
        {
            for list in [page::BINDINGS, page::CODECS] {
                let (object, fork) = (function.object, function.partition);
                let uses = Region::fork(ForkId { object, space: list as u8, fork, ..run.fork });
                if self.store.first_run(uses)?.is_some() {
                    return Ok(true);
                }
            }
            rest = all.after(Region::container(run.fork.realm, run.fork.container).last);
        }
        Ok(false)
    }
}

impl<M: Medium> Task<'_, '_, M> {
    /// Binds a function as `number`, or none, without parameters.
    pub fn bind(
        &mut self,
        holder: &mut Object,
        number: u32,
        function: Option<ObjectId>,
    ) -> Result<()> {
        let partition_zero = holder.kind == ObjectKind::Partition && holder.id == ObjectId::ROOT;
        ensure(!partition_zero && !holder.header.tracking, Cause::NotSettable)?;
        if let Some(function) = function {
            let link = self.catalog.link(function, Zeroizing::default())?;
            self.catalog.require_trust(&link.function)?;
            self.refuse_late_codecs(&[link])?;
            self.catalog.store.mark(mark::BINDINGS)?;
        }
        let (catalog, slot) = (&mut *self.catalog, slot(holder, page::BINDINGS, number));
        catalog.release_uses(holder, page::BINDINGS)?;
        slot.into_iter().try_for_each(|at| catalog.store.erase(one_record(at)))?;
        if let Some(function) = function {
            catalog.put(slot[0], &function.to_bytes())?;
            holder.header.bound = true;
        }
        let count = catalog.listed(holder, page::BINDINGS)?.len();
        at_most(count, MAX_CHAIN, Cause::TooManyFunctions)?;
        holder.header.bound = count > 0;
        catalog.record_uses(holder, page::BINDINGS)?;

        if holder.kind == ObjectKind::Collection {
            let mut partition = catalog.partition(holder.id.partition)?;
            partition.header.bound_collections = true;
            catalog.save(&partition)?;
        }
        catalog.plain_partition = None;
        catalog.watches.disturb(|id| match holder.kind {
            ObjectKind::Root => true,
            ObjectKind::User => id == holder.id,
            _ => id.partition == holder.id.partition,
        });
        self.afterwards.flush = true;
        Ok(())
    }

    /// Joining or leaving a collection with functions binds or unbinds them, and so takes what
    /// that would.
    pub fn check_move(&mut self, object: &Object, collection: u64, joins: bool) -> Result<()> {
        let id = ObjectId::new(object.id.partition, collection);
        let found = self.catalog.find(ObjectKind::Collection, id)?;
        let Some(collection) = found.filter(|it| it.header.bound) else { return Ok(()) };
        self.rights.require(Permissions::POL_SEC)?;
        self.afterwards.flush = true;
        self.catalog.watches.disturb(|id| id == object.id);
        let gained =
            if joins { self.catalog.links(&collection, page::BINDINGS)? } else { Vec::new() };
        self.refuse_late_codecs(&gained)
    }

    /// Attributes are set after a command's data is stored. A sender who asks for encryption in
    /// the same command must not end up with plain text.
    fn refuse_late_codecs(&self, gained: &[Link]) -> Result<()> {
        use osd_protocol::cdb::Action::*;
        let stores = matches!(
            self.command.action,
            CreateAndWrite | Write | Append | Insert | Upload | CopyUserObjects | Records
        );
        ensure(!stores || gained.iter().all(|link| link.kind == Kind::Filter), Cause::CodecTooLate)
    }
}
