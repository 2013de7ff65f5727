//! A command whose form has been checked, as far as that takes no look at the store.

pub mod setting;

use osd_protocol::attribute::{ALL, AttributeId, page};
use osd_protocol::attribute_list::{self, ListType};
use osd_protocol::cdb::{self, Action, AttributeParameters, Cdb, Span};
use osd_protocol::continuation::{self, SCATTER_GATHER};
use osd_protocol::record::Operation;
use osd_protocol::segments::{Distribution, Segments};
use osd_protocol::{Cause, ObjectId, ObjectKind, Sense, vendor};
use osd_store::Intent;

use self::setting::Setting;
use crate::limits::{
    MAX_ATTRIBUTES, MAX_BATCH, MAX_SEGMENTS, TransferLimits, WILDCARD_ENTRIES, at_most,
};
use crate::refusal::{Result, ensure, invalid_field, unsupported_option};

/// The attributes to get.
#[derive(Clone, Copy)]
pub enum Get<'a> {
    Nothing,
    Page(u32),
    /// The entries of a well-formed list of names.
    List(&'a [u8]),
}

pub struct Command<'a> {
    pub cdb: &'a Cdb,
    pub action: Action,
    pub id: ObjectId,
    /// The continuation segment, or a vendor command's parameters.
    pub extension: &'a [u8],
    /// Data-out behind the extension.
    pub payload: &'a [u8],
    /// How much of data-in the command's own reply may fill.
    pub allocation: usize,
    pub get: Get<'a>,
    /// Where in data-in retrieved attributes go.
    pub retrieved: core::ops::Range<usize>,
    set_one: Option<(AttributeId, &'a [u8])>,
    set_list: &'a [u8],
    pub limits: TransferLimits,
}

impl<'a> Command<'a> {
    pub fn decode(
        cdb: &'a Cdb,
        data_out: &'a [u8],
        data_in_size: usize,
        limits: TransferLimits,
    ) -> Result<Self> {
        use Action::*;
        let action = cdb.action()?;
        let distributes = matches!(action, Read | Write | Append | CreateAndWrite);
        let refused_options = cdb::ISOLATION | if distributes { 0 } else { cdb::DISTRIBUTION };
        ensure(cdb.options & refused_options == 0, unsupported_option(10))?;
        ensure(matches!(cdb.timestamps, 0 | cdb::KEEP_TIMESTAMPS), invalid_field(12))?;

        let extension_length = match action {
            Read | Write | CreateAndWrite | CopyUserObjects | Query => cdb.parameters_length(),
            Records | Probe | Upload | Check | Extents | Policy => cdb.parameters_length(),
            _ if cdb.parameters_length() == 0 => 0,
            _ => return Err(Cause::MalformedContinuation.into()),
        };
        let split = data_out.split_at_checked(extension_length);
        let (extension, payload) = split.ok_or(Sense::new(Cause::BufferTooShort).at(48))?;
        let allocation = match action {
            Read | List | ListCollection | ReadMap | Query | Records | Probe | Check | Extents => {
                cdb.length()
            }
            Policy => cdb.length(),
            SetMasterKey => cdb.length() & u64::from(u32::MAX),
            Upload if matches!(vendor::decode(extension)?, vendor::Upload::Begin { .. }) => {
                cdb.length()
            }
            _ => 0,
        };
        let mut command = Self {
            cdb,
            action,
            id: cdb.addressed(),
            extension,
            payload,
            allocation: allocation.min(data_in_size as u64) as usize,
            get: Get::Nothing,
            retrieved: 0..0,
            set_one: None,
            set_list: &[],
            limits,
        };
        command.decode_attributes(data_out, data_in_size)?;
        // The keys that sign these vouch for nothing else.
        let is_bare = || {
            !command.has_sets() && command.pages_to_get().all(|page| page == page::CURRENT_COMMAND)
        };
        ensure(!matches!(action, SetKey | SetMasterKey) || is_bare(), invalid_field(52))?;
        Ok(command)
    }

    fn decode_attributes(&mut self, data_out: &'a [u8], data_in_size: usize) -> Result<()> {
        let part = |span: Span| {
            let rest = usize::try_from(span.offset).ok().and_then(|at| data_out.get(at..));
            rest.and_then(|rest| rest.get(..span.length as usize))
                .ok_or(Sense::new(Cause::BufferTooShort).at(52))
        };
        let list = |span: Span, kind: ListType| match span.length {
            0 => Ok(&[][..]),
            _ => kind.open(part(span)?).map(|(_, entries)| entries),
        };
        let retrieved = match self.cdb.attributes()? {
            AttributeParameters::Inline(id, value) => {
                self.set_one = (id.page != 0).then_some((id, value));
                Span::default()
            }
            AttributeParameters::Page { page, retrieved, set, value } => {
                ensure(page != ALL, invalid_field(52))?;
                self.get = if page == 0 { Get::Nothing } else { Get::Page(page) };
                self.set_one = (set.page != 0).then_some((set, part(value)?));
                retrieved
            }
            AttributeParameters::Lists { get, retrieved, set } => {
                if get.length > 0 {
                    let entries = list(get, ListType::Names)?;
                    let count = attribute_list::names(entries)?.count();
                    at_most(count, MAX_ATTRIBUTES, Cause::TooManyAttributes)?;
                    self.get = Get::List(entries);
                }
                self.set_list = list(set, ListType::Values)?;
                retrieved
            }
        };
        for (index, entry) in attribute_list::values(self.set_list).enumerate() {
            at_most(index + 1, MAX_ATTRIBUTES, Cause::TooManyAttributes)?;
            entry?;
        }
        if self.has_sets() {
            self.sets().try_for_each(|(id, value)| Setting::decode(id, value).map(drop))?;
        }

        if retrieved.length > 0 {
            ensure(
                retrieved.offset <= data_in_size as u64,
                Sense::new(Cause::BufferTooShort).at(52),
            )?;
            let start = retrieved.offset as usize;
            ensure(start >= self.allocation, invalid_field(52))?;
            self.retrieved =
                start..start.saturating_add(retrieved.length as usize).min(data_in_size);
        }
        Ok(())
    }

    /// Whether it is sure to leave the store as it is, apart from access times.
    #[inline]
    pub fn only_looks(&self) -> bool {
        use Action::*;
        let is_read = |operation| matches!(operation, Ok(Operation::Read { .. }));
        !self.has_sets()
            && match self.action {
                Read | ReadMap | List | ListCollection | Probe | Check | Extents => true,
                GetAttributes | Flush | FlushCollection | FlushPartition | FlushOsd => true,
                Query => self.start() == 0,
                Records => self.operations().all(is_read),
                _ => false,
            }
    }

    /// What its transaction is for, if its own work is for `own`. One that stores attributes is no
    /// removal.
    #[inline]
    pub fn intent(&self, own: Intent) -> Intent {
        let stores = |(id, value)| Setting::decode(id, value).is_ok_and(|setting| setting.stores());
        match own {
            Intent::Trim | Intent::Remove if self.has_sets() && self.sets().any(stores) => {
                Intent::Store(self.payload.len() as u64)
            }
            _ => own,
        }
    }

    /// The type of the objects that a LIST or LIST COLLECTION lists.
    pub fn listed_kind(&self) -> ObjectKind {
        match (self.action, self.id) {
            (Action::List, ObjectId { partition: 0, .. }) => ObjectKind::Partition,
            (Action::ListCollection, ObjectId { object: 0, .. }) => ObjectKind::Collection,
            _ => ObjectKind::User,
        }
    }

    /// The attributes to set, in order.
    pub fn sets(&self) -> impl Iterator<Item = (AttributeId, &'a [u8])> + use<'a> {
        self.set_one.into_iter().chain(attribute_list::values(self.set_list).flatten())
    }

    /// Whether there are attributes to set.
    #[inline]
    pub fn has_sets(&self) -> bool {
        self.set_one.is_some() || !self.set_list.is_empty()
    }

    /// The entries of the get list.
    pub fn names(&self) -> impl Iterator<Item = AttributeId> + use<'a> {
        let entries = if let Get::List(entries) = self.get { entries } else { &[] };
        attribute_list::names(entries).into_iter().flatten()
    }

    /// The entries that the get list counts as in a command on many objects.
    pub fn weight_of_names(&self) -> u64 {
        let is_wildcard = |id: AttributeId| id.page == ALL || id.number == ALL;
        self.names().map(|id| if is_wildcard(id) { WILDCARD_ENTRIES } else { 1 }).sum()
    }

    /// The page of each attribute to get.
    pub fn pages_to_get(&self) -> impl Iterator<Item = u32> + use<'a> {
        let page = if let Get::Page(page) = self.get { Some(page) } else { None };
        page.into_iter().chain(self.names().map(|id| id.page))
    }

    /// The members of a batch. The first error ends them.
    pub fn operations(&self) -> impl Iterator<Item = Result<Operation>> + Clone + use<'a> {
        let (mut bytes, mut count) = (self.extension, 0);
        core::iter::from_fn(move || {
            let mut rest = Some(core::mem::take(&mut bytes)).filter(|rest| !rest.is_empty())?;
            count += 1;
            let operation = at_most(count, MAX_BATCH, Cause::BatchTooLarge)
                .and_then(|()| Ok(vendor::take(&mut rest)?));
            Some(operation.inspect(|_| bytes = rest))
        })
    }

    pub fn start(&self) -> u64 {
        self.cdb.start()
    }

    pub fn length(&self) -> u64 {
        self.cdb.length()
    }

    /// The bits of byte 11 whose meaning depends on the command.
    pub fn flags(&self) -> u8 {
        self.cdb.flags & cdb::COMMAND_FLAGS
    }

    /// The `length` bytes of data that open the payload.
    #[inline]
    pub fn data(&self, length: u64) -> Result<&'a [u8]> {
        at_most(length, self.limits.max_data as u64, Cause::TransferTooLarge)?;
        Ok(self.payload.get(..length as usize).ok_or(Cause::BufferTooShort)?)
    }

    /// Where the data of a read lies.
    pub fn read_segments(&self) -> Result<Segments<'a>> {
        at_most(self.length(), self.limits.max_data as u64, Cause::TransferTooLarge)?;
        ensure(self.length() == self.allocation as u64, Cause::BufferTooShort)?;
        let distribution = Distribution::from_options(self.cdb.options)?;
        let header = &self.payload[..distribution.header_length(self.payload)?];
        self.segments(distribution, header, self.start(), self.length())
    }

    /// The data of a write, and where it goes if the write starts at `start`.
    pub fn write_segments(&self, start: u64) -> Result<(Segments<'a>, &'a [u8])> {
        at_most(self.length(), self.limits.max_transfer as u64, Cause::TransferTooLarge)?;
        let sent = self.payload.get(..self.length() as usize).ok_or(Cause::BufferTooShort)?;
        let distribution = Distribution::from_options(self.cdb.options)?;
        let (header, data) = sent.split_at(distribution.header_length(sent)?);
        at_most(data.len(), self.limits.max_data, Cause::TransferTooLarge)?;
        Ok((self.segments(distribution, header, start, data.len() as u64)?, data))
    }

    fn segments(
        &self,
        distribution: Distribution,
        header: &'a [u8],
        start: u64,
        length: u64,
    ) -> Result<Segments<'a>> {
        let mut lists = continuation::descriptors(self.extension, self.action, SCATTER_GATHER)?;
        match (lists.next(), lists.next(), distribution) {
            (None, ..) => Ok(Segments::new(distribution, header, start, length, MAX_SEGMENTS)?),
            (Some(list), None, Distribution::Contiguous) => {
                Ok(Segments::listed(list, start, length, MAX_SEGMENTS)?)
            }
            _ => Err(Cause::MalformedContinuation.into()),
        }
    }
}
