//! What an engine provides, and the modules that it makes.

use alloc::{boxed::Box, sync::Arc};
use core::fmt;

use crate::{Cause, Fault, Kind, Limits, stage::Stage, streams::Streams};

/// Turns WebAssembly into something that runs. It is sealed: only this crate has engines.
pub trait Engine: Sealed + Send + Sync {
    /// Validates a module, with its imports, exports and sizes, and translates all of it.
    fn compile(&self, module: &[u8], kind: Kind) -> Result<Module, Fault>;
}

pub trait Sealed {}

/// A validated module. Clones share the code, which is freed with the last of them.
#[derive(Clone)]
pub struct Module {
    pub(crate) code: Arc<dyn Code>,
    pub(crate) kind: Kind,
    pub(crate) limits: Limits,
}

impl Module {
    /// What it was compiled as.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// Asks the function whether it accepts these parameters.
    pub fn check_parameters(&self, parameters: &[u8]) -> Result<(), Fault> {
        Stage::new(self, parameters)?;
        Ok(())
    }
}

impl fmt::Debug for Module {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Module").field("kind", &self.kind).finish_non_exhaustive()
    }
}

pub(crate) trait Code: Send + Sync {
    /// Runs none of the module's code, since it has no start function.
    fn instantiate(&self, limits: &Limits) -> Result<Box<dyn Instance>, Cause>;
}

pub(crate) trait Instance: Send {
    fn streams(&mut self) -> &mut Streams;

    /// Calls an export with this much fuel, and leaves in `fuel` what remains.
    fn call(&mut self, call: Call, fuel: &mut u64) -> Result<i32, Cause>;
}

/// An export with its arguments.
#[derive(Clone, Copy)]
pub(crate) enum Call {
    Init { length: u32 },
    Filter { length: u32, last: bool },
    Encode { length: u32, unique: [u64; 3] },
    Decode { length: u32 },
}

/// Spells a [`Call`] out for an engine's `invoke(name, arguments)`, whose bounds are the engine's.
macro_rules! invoke {
    ($instance:expr, $call:expr) => {
        match $call {
            Call::Init { length } => $instance.invoke("init", length),
            Call::Filter { length, last } => $instance.invoke("filter", (length, u32::from(last))),
            Call::Encode { length, unique: [a, b, c] } => {
                $instance.invoke("encode", (length, a, b, c))
            }
            Call::Decode { length } => $instance.invoke("decode", length),
        }
    };
}
pub(crate) use invoke;
