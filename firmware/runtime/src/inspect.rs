//! The checks that a module passes before any engine sees it, so that both accept the same ones.

use wasmparser::types::{EntityType, TypesRef};
use wasmparser::{
    BinaryReaderError, FunctionBody, Operator, Parser, Payload, ValType, Validator, WasmFeatures,
};

use crate::streams::{IMPORTS, Import};
use crate::{Cause, Kind, Limits};
use ValType::{I32, I64};

/// What compilers emit by default. Vector instructions would swell the interpreter on a board.
const FEATURES: WasmFeatures = WasmFeatures::FLOATS
    .union(WasmFeatures::MUTABLE_GLOBAL)
    .union(WasmFeatures::SIGN_EXTENSION)
    .union(WasmFeatures::SATURATING_FLOAT_TO_INT)
    .union(WasmFeatures::BULK_MEMORY)
    .union(WasmFeatures::REFERENCE_TYPES);

const PAGE: u64 = 64 << 10;
const MAX_ITEMS: u32 = 1000;
const MAX_ARGUMENTS: usize = 32;
const MAX_LOCALS: u64 = 1000;
/// A compiler's work on a function grows with its branches times its length and its locals.
const MAX_COMPLEXITY: u64 = 1 << 26;

#[doc(hidden)]
impl From<BinaryReaderError> for Cause {
    fn from(_: BinaryReaderError) -> Self {
        Self::BadModule("invalid, or uses SIMD or another extension")
    }
}

fn require(condition: bool, problem: &'static str) -> Result<(), Cause> {
    if condition { Ok(()) } else { Err(Cause::BadModule(problem)) }
}

pub(crate) fn inspect(module: &[u8], kind: Kind, limits: &Limits) -> Result<(), Cause> {
    require(module.starts_with(b"\0asm"), "not WebAssembly")?;
    if module.len() > limits.module {
        return Err(Cause::TooLarge { what: "bytes of a module", limit: limits.module });
    }
    check_sizes(module, limits)?;
    let types = Validator::new_with_features(FEATURES).validate_all(module)?;
    check_interface(types.as_ref(), kind)
}

/// Comes before validation, which allocates for what a module declares.
fn check_sizes(module: &[u8], limits: &Limits) -> Result<(), Cause> {
    let few = |count| require(count <= MAX_ITEMS, "over 1000 entries in a section");
    let mut complexity = 0;
    for payload in Parser::new(0).parse_all(module) {
        match payload? {
            Payload::StartSection { .. } => require(false, "it has a start function")?,
            Payload::TypeSection(types) => {
                few(types.count())?;
                for function in types.into_iter_err_on_gc_types() {
                    require(function?.params().len() <= MAX_ARGUMENTS, "over 32 arguments")?;
                }
            }
            Payload::ImportSection(section) => few(section.count())?,
            Payload::FunctionSection(section) => few(section.count())?,
            Payload::GlobalSection(section) => few(section.count())?,
            Payload::ExportSection(section) => few(section.count())?,
            Payload::ElementSection(section) => few(section.count())?,
            Payload::DataSection(section) => few(section.count())?,
            Payload::TableSection(tables) => {
                require(tables.count() <= 1, "more than one table")?;
                for table in tables {
                    if table?.ty.initial > limits.table as u64 {
                        return Err(Cause::TooLarge { what: "table size", limit: limits.table });
                    }
                }
            }
            Payload::MemorySection(memories) => {
                require(memories.count() <= 1, "more than one memory")?;
                for memory in memories {
                    if memory?.initial.saturating_mul(PAGE) > limits.memory as u64 {
                        let limit = limits.memory;
                        return Err(Cause::TooLarge { what: "bytes of memory", limit });
                    }
                }
            }
            Payload::CodeSectionEntry(body) => {
                complexity += complexity_of(&body)?;
                require(complexity <= MAX_COMPLEXITY, "too complex: split long functions")?;
            }
            _ => {}
        }
    }
    Ok(())
}

fn complexity_of(body: &FunctionBody) -> Result<u64, Cause> {
    let mut locals = 0;
    for group in body.get_locals_reader()? {
        locals += u64::from(group?.0);
    }
    require(locals <= MAX_LOCALS, "over 1000 locals in a function")?;
    let (mut instructions, mut branches, mut loops) = (0, 1, 0);
    for operator in body.get_operators_reader()? {
        let operator = operator?;
        instructions += 1;
        loops += u64::from(matches!(operator, Operator::Loop { .. }));
        branches += match operator {
            Operator::BrTable { targets } => u64::from(targets.len()) + 1,
            Operator::If { .. } | Operator::BrIf { .. } => 1,
            _ => 0,
        };
    }
    // Wherever paths meet, and above all in a loop, each local may need a new value.
    Ok((branches + loops) * instructions + (256 * branches + 2048 * loops) * locals)
}

fn check_interface(types: TypesRef, kind: Kind) -> Result<(), Cause> {
    let takes = |entity: EntityType, arguments: &[ValType]| match entity {
        EntityType::Func(id) => {
            let function = types[id].unwrap_func();
            function.params() == arguments && function.results() == [I32]
        }
        _ => false,
    };
    for (module, name, entity) in types.core_imports().into_iter().flatten() {
        let known = module == IMPORTS && Import::ALL.iter().any(|(known, _)| *known == name);
        require(known, "an import other than osd's input, output and parameters")?;
        require(takes(entity, &[I32, I32]), "an import is not (i32, i32) -> i32")?;
    }

    let export = |wanted: &str| {
        types.core_exports()?.find_map(|(name, entity)| (name == wanted).then_some(entity))
    };
    let exports = |name, arguments| export(name).is_some_and(|entity| takes(entity, arguments));
    require(matches!(export("memory"), Some(EntityType::Memory(_))), "no export named memory")?;
    require(exports("init", &[I32]), "no export init(i32) -> i32")?;
    match kind {
        Kind::Filter => {
            require(exports("filter", &[I32, I32]), "no export filter(i32, i32) -> i32")
        }
        Kind::Codec => {
            let encodes = exports("encode", &[I32, I64, I64, I64]);
            require(encodes, "no export encode(i32, i64, i64, i64) -> i32")?;
            require(exports("decode", &[I32]), "no export decode(i32) -> i32")
        }
    }
}
