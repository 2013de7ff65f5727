//! The engine that runs anywhere: wasmi.

use alloc::{boxed::Box, sync::Arc};

use wasmi::{
    Caller, CompilationMode, Config, CustomFuelCosts, Error, Linker, Memory, OperatorCost,
    ResourceLimiter, Store, TrapCode, WasmParams, errors::LimiterError,
};

use crate::engine::{Call, Code, Instance, invoke};
use crate::limits::SLOW_INSTRUCTION;
use crate::streams::{Host, IMPORTS, Import, Streams};
use crate::{Cause, Engine, Fault, Kind, Limits, Module, inspect::inspect};

/// What a small function's call takes of a native stack. wasmi counts calls apart from values.
const BYTES_PER_CALL: usize = 32;

/// Copies and fills cost what they do in wasmtime, which cannot charge less.
const FUEL_COSTS: CustomFuelCosts = CustomFuelCosts {
    bytes_copied_per_fuel: 1,
    fuel_per_bytes_translated: 0,
    fuel_per_bytes_validated: 0,
};

/// Interprets modules. It needs no operating system and no executable memory.
#[derive(Clone, Copy, Debug, Default)]
pub struct Interpreter {
    limits: Limits,
}

impl Interpreter {
    /// An engine whose modules keep to these limits.
    pub const fn new(limits: Limits) -> Self {
        Self { limits }
    }
}

impl crate::engine::Sealed for Interpreter {}

impl Engine for Interpreter {
    fn compile(&self, module: &[u8], kind: Kind) -> Result<Module, Fault> {
        inspect(module, kind, &self.limits)?;
        let mut config = Config::default();
        config
            .consume_fuel(true)
            .operator_cost(OperatorCost {
                memory_grow: SLOW_INSTRUCTION,
                memory_init: SLOW_INSTRUCTION,
                data_drop: SLOW_INSTRUCTION,
                table_grow: SLOW_INSTRUCTION,
                table_init: SLOW_INSTRUCTION,
                elem_drop: SLOW_INSTRUCTION,
                ref_func: SLOW_INSTRUCTION,
                ..OperatorCost::default()
            })
            .fuel_cost(FUEL_COSTS)
            .compilation_mode(CompilationMode::Eager)
            .ignore_custom_sections(true)
            .set_min_stack_height(0)
            .set_max_stack_height(self.limits.stack)
            .set_max_recursion_depth(self.limits.stack / BYTES_PER_CALL);
        // A wasmi engine never frees code, so each module has its own.
        let code = wasmi::Module::new(&wasmi::Engine::new(&config), module)
            .map_err(|_| Cause::BadModule("the interpreter cannot translate it"))?;
        Ok(Module { code: Arc::new(code), kind, limits: self.limits })
    }
}

impl Code for wasmi::Module {
    fn instantiate(&self, limits: &Limits) -> Result<Box<dyn Instance>, Cause> {
        let mut store = Store::new(self.engine(), Host::new(limits));
        store.limiter(|host| host);
        let mut linker = Linker::new(self.engine());
        for (name, import) in Import::ALL {
            let function = move |caller: Caller<Host<Memory>>, address: u32, length: u32| {
                serve(caller, import, (address, length))
            };
            linker.func_wrap(IMPORTS, name, function).map_err(|_| Cause::Trap)?;
        }
        let instance = linker.instantiate_and_start(&mut store, self).map_err(cause)?;
        store.data_mut().memory = instance.get_memory(&store, "memory");
        Ok(Box::new(Running { store, instance }))
    }
}

fn serve(
    mut caller: Caller<Host<Memory>>,
    import: Import,
    buffer: (u32, u32),
) -> Result<u32, Error> {
    let stop = || Error::from(TrapCode::UnreachableCodeReached);
    let mut fuel = caller.get_fuel()?;
    let (memory, host) = caller.data().memory.ok_or_else(stop)?.data_and_store_mut(&mut caller);
    let moved = host.streams.serve(import, memory, buffer, &mut fuel).ok_or_else(stop)?;
    caller.set_fuel(fuel)?;
    Ok(moved)
}

fn cause(error: Error) -> Cause {
    match error.as_trap_code() {
        Some(TrapCode::OutOfFuel) => Cause::OutOfFuel,
        Some(TrapCode::StackOverflow) => Cause::Stack,
        Some(TrapCode::OutOfSystemMemory) => Cause::Memory,
        _ => Cause::Trap,
    }
}

struct Running {
    store: Store<Host<Memory>>,
    instance: wasmi::Instance,
}

impl Running {
    fn invoke<A: WasmParams>(&mut self, name: &str, arguments: A) -> Result<i32, Error> {
        self.instance.get_typed_func(&self.store, name)?.call(&mut self.store, arguments)
    }
}

impl Instance for Running {
    fn streams(&mut self) -> &mut Streams {
        &mut self.store.data_mut().streams
    }

    fn call(&mut self, call: Call, fuel: &mut u64) -> Result<i32, Cause> {
        self.store.set_fuel(*fuel).map_err(cause)?;
        let status = invoke!(self, call);
        *fuel = self.store.get_fuel().map_err(cause)?;
        status.map_err(cause)
    }
}

type Growth = Result<bool, LimiterError>;

impl ResourceLimiter for Host<Memory> {
    fn memory_growing(&mut self, _: usize, desired: usize, _: Option<usize>) -> Growth {
        self.allow(desired, self.limits.memory).ok_or(LimiterError::ResourceLimiterDeniedAllocation)
    }

    fn table_growing(&mut self, _: usize, desired: usize, _: Option<usize>) -> Growth {
        self.allow(desired, self.limits.table).ok_or(LimiterError::ResourceLimiterDeniedAllocation)
    }

    fn instances(&self) -> usize {
        1
    }

    fn tables(&self) -> usize {
        1
    }

    fn memories(&self) -> usize {
        1
    }
}
