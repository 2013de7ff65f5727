//! The choice of what runs functions.

use std::sync::Arc;

use anyhow::Result;
use clap::ValueEnum;
use osd_runtime::{Engine, Interpreter};

#[derive(Clone, Copy, Default, ValueEnum)]
pub enum Choice {
    /// The interpreter, as on a board
    #[cfg_attr(not(feature = "wasmtime"), default)]
    Wasmi,
    /// A compiler, in a daemon that was built with `--features wasmtime`
    #[cfg_attr(feature = "wasmtime", default)]
    Wasmtime,
}

impl Choice {
    pub fn start(self) -> Result<Arc<dyn Engine>> {
        match self {
            Self::Wasmi => Ok(Arc::new(Interpreter::default())),
            #[cfg(feature = "wasmtime")]
            Self::Wasmtime => {
                let compiler = osd_runtime::Compiler::new(osd_runtime::Limits::DEFAULT);
                Ok(Arc::new(compiler.map_err(anyhow::Error::from_boxed)?))
            }
            #[cfg(not(feature = "wasmtime"))]
            Self::Wasmtime => anyhow::bail!("this daemon was built without `--features wasmtime`"),
        }
    }
}
