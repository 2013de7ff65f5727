//! Verifies signed WebAssembly functions and runs them within limits.
//!
//! A [`Package`] holds a module, and an [`Engine`] turns that into a [`Module`], which the device
//! runs. `docs/writing-functions.md` gives the module's side.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod codecs;
#[cfg(feature = "wasmtime")]
mod compiler;
mod engine;
mod fault;
mod filters;
mod inspect;
mod interpreter;
mod limits;
mod package;
mod stage;
mod streams;

#[cfg(feature = "wasmtime")]
pub use compiler::Compiler;
pub use engine::{Engine, Module};
pub use fault::{Cause, Fault};
pub use interpreter::Interpreter;
pub use limits::Limits;
pub use package::{Kind, Manifest, Package, is_public_key, public_key};

// For the other crates of this workspace.
#[doc(hidden)]
pub use {
    codecs::Codecs,
    filters::Filters,
    limits::{MAX_CHAIN, MAX_ENCODED, MAX_SLICE},
};
