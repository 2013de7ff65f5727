//! Write filters and codecs that run in the OSD.
//!
//! Implement [`Filter`] or [`Codec`], and name the type in [`export_filter!`] or [`export_codec!`].
//! Built for `wasm32-unknown-unknown`, the crate is a module. Built for anything else, it is plain
//! Rust that tests can call. See `docs/writing-functions.md`.

#![no_std]

extern crate alloc;
// So that a `no_std` function also links as a native library.
#[cfg(not(target_arch = "wasm32"))]
extern crate std;

#[cfg(target_arch = "wasm32")]
#[doc(hidden)]
pub mod module;
mod parameters;

pub use alloc::{format, string::String, vec::Vec};
pub use parameters::Parameters;

/// An error is one line for the user. A device passes on about 40 bytes of it.
pub type Result<T = ()> = core::result::Result<T, String>;

/// The most bytes that a codec is given, or may produce, for one chunk.
pub const MAX_ENCODED: usize = 68 << 10;

/// What filters and codecs have in common.
pub trait Function: Sized {
    /// Takes the parameters that it knows. Any that it leaves are refused.
    fn new(parameters: &mut Parameters) -> Result<Self>;

    /// Starts the function as a device does, from the text of its parameters.
    fn start(parameters: &[u8]) -> Result<Self> {
        let mut parameters = Parameters::parse(parameters)?;
        let function = Self::new(&mut parameters)?;
        parameters.finish()?;
        Ok(function)
    }
}

/// Turns one stream into another.
pub trait Filter: Function {
    /// Appends what follows from the next slice of input. The whole output must not depend on
    /// where the slices end.
    fn filter(&mut self, input: &[u8], output: &mut Vec<u8>) -> Result;

    /// Appends what remains after the last slice.
    fn finish(&mut self, _output: &mut Vec<u8>) -> Result {
        Ok(())
    }
}

/// Transforms chunks reversibly. They come in any order, and each must stand alone.
pub trait Codec: Function {
    /// Appends the encoded chunk. No other call ever gets the same `unique`.
    fn encode(&mut self, plain: &[u8], unique: [u8; 24], output: &mut Vec<u8>) -> Result;

    /// Appends what `encode` was given.
    fn decode(&mut self, encoded: &[u8], output: &mut Vec<u8>) -> Result;
}

/// Returns an error with a message formatted as by `format!`.
#[macro_export]
macro_rules! reject {
    ($($message:tt)+) => {
        return Err($crate::format!($($message)+))
    };
}

/// Makes a [`Filter`] this module's function.
#[macro_export]
macro_rules! export_filter {
    ($type:ty) => {
        $crate::export!($type, filter(length: usize, last: u32));
    };
}

/// Makes a [`Codec`] this module's function.
#[macro_export]
macro_rules! export_codec {
    ($type:ty) => {
        $crate::export!($type, encode(length: usize, a: u64, b: u64, c: u64), decode(length: usize));
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! export {
    ($type:ty, $($entry:ident($($argument:ident: $kind:ty),*)),*) => {
        // The function counts as used on every target.
        const _: fn(&[u8]) -> $crate::Result<$type> = <$type as $crate::Function>::start;

        #[cfg(target_arch = "wasm32")]
        const _: () = {
            static INSTANCE: $crate::module::Instance<$type> = $crate::module::Instance::new();

            #[unsafe(no_mangle)]
            extern "C" fn init(length: usize) -> usize {
                INSTANCE.init(length)
            }

            $(#[unsafe(no_mangle)]
            extern "C" fn $entry($($argument: $kind),*) -> usize {
                INSTANCE.$entry($($argument),*)
            })*
        };
    };
}
