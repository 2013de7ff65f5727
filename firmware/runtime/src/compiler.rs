//! The engine for a host: wasmtime.

use alloc::{boxed::Box, sync::Arc};

use wasmtime::{
    Caller, Config, Error, InstancePre, Linker, Memory, OperatorCost, ResourceLimiter, Store, Trap,
    WasmParams,
};

use crate::engine::{Call, Code, Instance, invoke};
use crate::limits::SLOW_INSTRUCTION;
use crate::streams::{Host, IMPORTS, Import, Streams};
use crate::{Cause, Engine, Fault, Kind, Limits, Module, inspect::inspect};

/// Compiles modules to machine code.
///
/// They run on the calling thread's stack, which must have [`Limits::stack`] bytes to spare.
#[derive(Clone)]
pub struct Compiler {
    linker: Linker<Host<Memory>>,
    limits: Limits,
}

impl Compiler {
    /// An engine whose modules keep to these limits. It fails if wasmtime cannot run here.
    pub fn new(limits: Limits) -> Result<Self, Box<dyn core::error::Error + Send + Sync>> {
        let mut config = Config::new();
        config
            .consume_fuel(true)
            .operator_cost(OperatorCost {
                MemoryGrow: SLOW_INSTRUCTION,
                MemoryInit: SLOW_INSTRUCTION,
                DataDrop: SLOW_INSTRUCTION,
                TableGrow: SLOW_INSTRUCTION,
                TableInit: SLOW_INSTRUCTION,
                ElemDrop: SLOW_INSTRUCTION,
                RefFunc: SLOW_INSTRUCTION,
                ..OperatorCost::default()
            })
            .max_wasm_stack(limits.stack)
            .async_stack_size(limits.stack)
            .cranelift_nan_canonicalization(true)
            .wasm_backtrace_max_frames(None)
            .generate_address_map(false)
            // It would hold a file descriptor for each module.
            .memory_init_cow(false);
        let mut linker = Linker::new(&wasmtime::Engine::new(&config)?);
        for (name, import) in Import::ALL {
            let function = move |caller: Caller<Host<Memory>>, address: u32, length: u32| {
                serve(caller, import, (address, length))
            };
            linker.func_wrap(IMPORTS, name, function)?;
        }
        Ok(Self { linker, limits })
    }
}

impl crate::engine::Sealed for Compiler {}

impl Engine for Compiler {
    fn compile(&self, module: &[u8], kind: Kind) -> Result<Module, Fault> {
        inspect(module, kind, &self.limits)?;
        let code = wasmtime::Module::from_binary(self.linker.engine(), module)
            .and_then(|module| self.linker.instantiate_pre(&module))
            .map_err(|_| Cause::BadModule("the compiler cannot translate it"))?;
        Ok(Module { code: Arc::new(code), kind, limits: self.limits })
    }
}

impl Code for InstancePre<Host<Memory>> {
    fn instantiate(&self, limits: &Limits) -> Result<Box<dyn Instance>, Cause> {
        let mut store = Store::new(self.module().engine(), Host::new(limits));
        store.limiter(|host| host);
        // Filling in the memory and the table is compiled code too.
        store.set_fuel(u64::MAX).map_err(cause)?;
        let instance = InstancePre::instantiate(self, &mut store)
            .map_err(|error| if error.is::<Trap>() { cause(error) } else { Cause::Memory })?;
        store.data_mut().memory = instance.get_memory(&mut store, "memory");
        Ok(Box::new(Running { store, instance }))
    }
}

fn serve(
    mut caller: Caller<Host<Memory>>,
    import: Import,
    buffer: (u32, u32),
) -> Result<u32, Error> {
    let mut fuel = caller.get_fuel()?;
    let memory = caller.data().memory.ok_or(Trap::Interrupt)?;
    let (memory, host) = memory.data_and_store_mut(&mut caller);
    let moved = host.streams.serve(import, memory, buffer, &mut fuel).ok_or(Trap::Interrupt)?;
    caller.set_fuel(fuel)?;
    Ok(moved)
}

fn cause(error: Error) -> Cause {
    match error.downcast_ref() {
        Some(Trap::OutOfFuel) => Cause::OutOfFuel,
        Some(Trap::StackOverflow) => Cause::Stack,
        _ => Cause::Trap,
    }
}

struct Running {
    store: Store<Host<Memory>>,
    instance: wasmtime::Instance,
}

impl Running {
    fn invoke<A: WasmParams>(&mut self, name: &str, arguments: A) -> Result<i32, Error> {
        self.instance.get_typed_func(&mut self.store, name)?.call(&mut self.store, arguments)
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

impl ResourceLimiter for Host<Memory> {
    fn memory_growing(&mut self, _: usize, size: usize, _: Option<usize>) -> Result<bool, Error> {
        self.allow(size, self.limits.memory).ok_or(Trap::Interrupt.into())
    }

    fn table_growing(&mut self, _: usize, size: usize, _: Option<usize>) -> Result<bool, Error> {
        self.allow(size, self.limits.table).ok_or(Trap::Interrupt.into())
    }
}
