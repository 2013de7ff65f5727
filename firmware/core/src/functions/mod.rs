//! Signed functions: storing them, binding them to objects, and running them.
//!
//! No function runs inside a transaction, or while the device is borrowed. A command that comes to
//! a point where one is needed [suspends](Runner::suspend): it leaves a closure that owns all of its
//! input, and is undone. The transport runs that closure whenever and wherever it likes. Then the
//! command starts again, and finds the result in [`Prepared`]. A [`Watch`] tells whether the object
//! changed meanwhile.

mod chunks;
mod edit;
mod library;
mod reading;

use alloc::boxed::Box;
use alloc::string::{String, ToString};
use alloc::sync::Arc;
use alloc::vec::Vec;

use osd_protocol::{Cause, ObjectId, Sense};
use osd_runtime::{Engine, Fault, Interpreter, Limits, Module};

pub use self::chunks::chunk_from;
pub use self::edit::{Change, Encoded, apply_edit, store_chunks};
use self::reading::{Cursor, Reading};
use crate::catalog::Catalog;
use crate::limits::{CURSOR_LIFETIME_MS, TransferLimits};
use crate::refusal::Refusal;
use crate::security::Rights;
use crate::shared::{Watch, Writer};

/// What the device spends on functions, beyond the limits that its engine sets for each.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Allowance {
    /// Fuel for the codecs of one command. A read through filters pauses after a quarter of it.
    pub fuel: u64,
    /// Reads through filters that can go on where they stopped.
    pub cursors: usize,
    /// Compiled modules that are kept.
    pub modules: usize,
    /// Bytes that filters are given at a time.
    pub read_ahead: usize,
}

impl Default for Allowance {
    fn default() -> Self {
        Self { fuel: 4_000_000_000, cursors: 16, modules: 16, read_ahead: 1 << 20 }
    }
}

/// A function object, told from an earlier one with its ID.
type Instance = (ObjectId, u32);

/// What the device keeps between commands.
#[derive(Default)]
pub struct Functions {
    engine: Option<Arc<dyn Engine>>,
    allowance: Allowance,
    /// The one that was used last comes last, in both.
    modules: Vec<(Instance, Module)>,
    cursors: Vec<Cursor>,
}

impl Functions {
    pub fn new(engine: Arc<dyn Engine>, allowance: Allowance) -> Self {
        Self { engine: Some(engine), allowance, ..Self::default() }
    }

    pub fn drop_idle(&mut self, now: u64) {
        self.cursors
            .retain(|cursor| cursor.is_usable() && now.abs_diff(cursor.used) <= CURSOR_LIFETIME_MS);
    }

    /// What a long command on `id` takes along, because it cannot borrow these between its turns.
    pub fn lend(&mut self, id: ObjectId) -> Self {
        let cursors = self.cursors.extract_if(.., |cursor| cursor.id == id).collect();
        let (engine, modules) = (self.engine.clone(), self.modules.clone());
        Self { engine, allowance: self.allowance, modules, cursors }
    }

    pub fn take_back(&mut self, lent: Self) {
        for cursor in lent.cursors {
            remember(&mut self.cursors, cursor, self.allowance.cursors);
        }
    }

    fn engine(&mut self) -> Arc<dyn Engine> {
        self.engine.get_or_insert_with(|| Arc::new(Interpreter::new(Limits::DEFAULT))).clone()
    }
}

/// Tells of changes of an object from the last commit on.
pub fn watch(catalog: &mut Catalog<'_, '_>, id: ObjectId) -> Watch {
    let shared = catalog.store.shared();
    shared.watches.watch(id, shared.writer == Some(Writer::Long))
}

/// Adds to a list in which the oldest entries give way.
fn remember<T>(list: &mut Vec<T>, entry: T, limit: usize) {
    list.push(entry);
    list.drain(..list.len().saturating_sub(limit));
}

/// What has been worked out for a command so far.
#[derive(Default)]
pub struct Prepared {
    modules: Vec<(Instance, Module)>,
    /// The function that it loads is genuine.
    verified: bool,
    /// The functions that it binds accept their parameters.
    tried: bool,
    /// While the command reads a view: a watch on its object that is as old as that.
    pub since_view: Option<Watch>,
    /// The rest holds only while this is undisturbed.
    watch: Option<Watch>,
    edit: Option<Arc<Encoded>>,
    /// Chunks, and how much of the reply they are enough for.
    decoded: Option<(Vec<chunks::Chunk>, u64)>,
    reading: Option<Box<Reading>>,
}

impl Prepared {
    /// Drops what another command has made stale, and returns whether there was any.
    pub fn drop_stale(&mut self) -> bool {
        let stale = self.watch.take_if(|watch| watch.is_disturbed()).is_some();
        if stale {
            (self.edit, self.decoded, self.reading) = (None, None, None);
        }
        stale
    }
}

/// A function's failure, with words that sense data has no number for.
pub struct Failure {
    pub sense: Sense,
    pub remark: String,
}

impl Failure {
    fn new(cause: Cause, remark: impl ToString) -> Self {
        Self { sense: cause.into(), remark: remark.to_string() }
    }

    /// `chain` names the functions that the fault's position counts.
    fn running(fault: Fault, chain: &[ObjectId]) -> Self {
        let function = fault.position.and_then(|position| chain.get(usize::from(position)));
        let sense =
            Sense::new(Cause::FunctionFailed).with_detail(function.map_or(0, |id| id.object));
        Self { sense, remark: fault.to_string() }
    }
}

/// One short step of work at each call. It returns whether there is more.
pub type Work = Box<dyn FnMut(&mut Prepared) -> core::result::Result<bool, Failure> + Send>;

/// One attempt of a command's way to functions.
pub struct Runner<'a> {
    functions: &'a mut Functions,
    prepared: &'a mut Prepared,
    wanted: &'a mut Option<Work>,
    rights: Rights,
    limits: TransferLimits,
    /// The changes of encoded data that it has come to.
    edits: u64,
}

impl<'a> Runner<'a> {
    /// If the command needs a function to run, it leaves that work in `wanted`.
    #[inline]
    pub fn new(
        functions: &'a mut Functions,
        prepared: &'a mut Prepared,
        wanted: &'a mut Option<Work>,
        rights: Rights,
        limits: TransferLimits,
    ) -> Self {
        Self { functions, prepared, wanted, rights, limits, edits: 0 }
    }

    /// Tells of changes of the object since the moment that the command sees.
    fn watch(&mut self, catalog: &mut Catalog<'_, '_>, id: ObjectId) -> Watch {
        self.prepared.since_view.clone().unwrap_or_else(|| watch(catalog, id))
    }

    /// Returns the refusal that unwinds the command, which no client gets to see.
    fn suspend(
        &mut self,
        work: impl FnMut(&mut Prepared) -> core::result::Result<bool, Failure> + Send + 'static,
    ) -> Refusal {
        *self.wanted = Some(Box::new(work));
        Cause::Busy.into()
    }
}
