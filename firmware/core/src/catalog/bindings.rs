//! Which functions apply to an object, and which objects depend on a function.
//!
//! Both an object's bindings and the codecs of its stored data are a page of function IDs, with the
//! parameters on the next page. Each also has a *use* record under the function, in the holder's
//! partition, so that removing a whole partition takes them along.

use alloc::vec;
use alloc::vec::Vec;

use osd_protocol::attribute::{AttributeId, MAX_VALUE, function, page};
use osd_protocol::security::Key;
use osd_protocol::{Cause, ObjectId, ObjectKind, Sense};
use osd_runtime::Kind;
use osd_store::{Address, ForkId, Region};
use zeroize::Zeroizing;

use super::{Catalog, Object, is_user_id, mark, one_record, realm};
use crate::limits::{MAX_CHAIN, at_most};
use crate::refusal::{Result, ensure};

/// A function, and the parameters that it is to run with.
#[derive(Clone)]
pub struct Link {
    pub function: Object,
    pub parameters: Zeroizing<Vec<u8>>,
    pub kind: Kind,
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

impl Catalog<'_, '_> {
    /// The function object at `id`, and its kind.
    fn function(&mut self, id: ObjectId) -> Result<(Object, Kind)> {
        let found =
            if id.in_function_partition() { self.find(ObjectKind::User, id)? } else { None };
        let object = found.ok_or(Sense::new(Cause::NoSuchFunction).about(id))?;
        let mut kind = [0];
        self.small_record(object.attribute(function::KIND), &mut kind)?;
        Ok((object, if kind == [0] { Kind::Filter } else { Kind::Codec }))
    }

    pub fn require_trust(&mut self, function: &Object) -> Result<()> {
        let mut signer = [0; 32];
        self.small_record(function.attribute(function::SIGNER), &mut signer)?;
        ensure(self.trusts(signer)?, Sense::new(Cause::UntrustedVendor).about(function.id))
    }

    pub fn link(&mut self, id: ObjectId, parameters: Zeroizing<Vec<u8>>) -> Result<Link> {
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

    pub fn links(&mut self, holder: &Object, list: u32) -> Result<Vec<Link>> {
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
        if self.memo.plain_partition == Some(partition) {
            return Ok(false);
        }
        let own = self.find(ObjectKind::Partition, ObjectId::partition(partition))?;
        let bound = self.root()?.header.bound
            || own.is_some_and(|own| own.header.bound || own.header.bound_collections);
        if !bound {
            self.memo.plain_partition = Some(partition);
        }
        Ok(bound)
    }

    /// The chain of the user object at `id`, which need not exist yet.
    pub fn chain(&mut self, id: ObjectId, object: Option<&Object>) -> Result<Chain> {
        let mut chain = Chain::default();
        if self.store.marks() & mark::BINDINGS == 0 || id.partition < osd_protocol::FIRST_ID {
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
        if self.store.marks() & mark::BINDINGS == 0 || !is_user_id(id) {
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
            self.watches().disturb(|id| id.partition == holder.id.partition);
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

    /// Binds a function as `number`, or none, without parameters.
    pub fn bind(
        &mut self,
        holder: &mut Object,
        number: u32,
        function: Option<ObjectId>,
    ) -> Result<()> {
        if function.is_some() {
            self.store.mark(mark::BINDINGS)?;
        }
        let slot = slot(holder, page::BINDINGS, number);
        self.release_uses(holder, page::BINDINGS)?;
        slot.into_iter().try_for_each(|at| self.store.erase(one_record(at)))?;
        if let Some(function) = function {
            self.put(slot[0], &function.to_bytes())?;
            holder.header.bound = true;
        }
        let count = self.listed(holder, page::BINDINGS)?.len();
        at_most(count, MAX_CHAIN, Cause::TooManyFunctions)?;
        holder.header.bound = count > 0;
        self.record_uses(holder, page::BINDINGS)?;

        if holder.kind == ObjectKind::Collection {
            let mut partition = self.partition(holder.id.partition)?;
            partition.header.bound_collections = true;
            self.save(&partition)?;
        }
        self.memo.plain_partition = None;
        self.watches().disturb(|id| match holder.kind {
            ObjectKind::Root => true,
            ObjectKind::User => id == holder.id,
            _ => id.partition == holder.id.partition,
        });
        Ok(())
    }
}
