//! The module's side of the interface, behind the export macros.

#![allow(unsafe_code)]

use alloc::vec::Vec;
use core::cell::RefCell;

use crate::{Codec, Filter, Function, Result};

/// A filter takes its slice in pieces, so that its buffers fit one page of memory.
const PIECE: usize = 16 << 10;

#[link(wasm_import_module = "osd")]
unsafe extern "C" {
    fn parameters(buffer: *mut u8, length: usize) -> usize;
    fn input(buffer: *mut u8, length: usize) -> usize;
    fn output(bytes: *const u8, length: usize) -> usize;
}

#[global_allocator]
static ALLOCATOR: dlmalloc::GlobalDlmalloc = dlmalloc::GlobalDlmalloc;

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    core::arch::wasm32::unreachable()
}

type Stream = unsafe extern "C" fn(*mut u8, usize) -> usize;

fn read(stream: Stream, length: usize, buffer: &mut Vec<u8>) {
    buffer.clear();
    buffer.reserve_exact(length);
    // SAFETY: the host writes at most `length` bytes, for which there is room, and says how many.
    unsafe {
        let filled = stream(buffer.as_mut_ptr(), length);
        buffer.set_len(filled);
    }
}

fn write(bytes: &[u8]) -> usize {
    // SAFETY: the host only reads the slice.
    unsafe { output(bytes.as_ptr(), bytes.len()) }
}

fn status(result: Result) -> usize {
    result.map_or_else(|reason| write(reason.as_bytes()) + write(b"\n"), |()| 0)
}

struct State<F> {
    function: F,
    input: Vec<u8>,
    output: Vec<u8>,
}

/// A function between calls.
pub struct Instance<F>(RefCell<Option<State<F>>>);

// SAFETY: a module has one thread.
unsafe impl<F> Sync for Instance<F> {}

impl<F: Function> Instance<F> {
    #[allow(clippy::new_without_default)]
    pub const fn new() -> Self {
        Self(RefCell::new(None))
    }

    pub fn init(&self, length: usize) -> usize {
        let mut text = Vec::new();
        read(parameters, length, &mut text);
        status(F::start(&text).map(|function| {
            self.0.replace(Some(State { function, input: text, output: Vec::new() }));
        }))
    }

    /// Reads input, lets `work` turn it into output, and writes that.
    fn pass(
        &self,
        length: usize,
        work: impl FnOnce(&mut F, &[u8], &mut Vec<u8>) -> Result,
    ) -> Result {
        let mut state = self.0.borrow_mut();
        let state = state.as_mut().expect("init comes first");
        read(input, length, &mut state.input);
        state.output.clear();
        work(&mut state.function, &state.input, &mut state.output)?;
        write(&state.output);
        Ok(())
    }
}

impl<F: Filter> Instance<F> {
    pub fn filter(&self, length: usize, last: u32) -> usize {
        let result = (0..length.div_ceil(PIECE)).try_for_each(|_| self.pass(PIECE, F::filter));
        status(result.and_then(|()| match last {
            0 => Ok(()),
            _ => self.pass(0, |filter, _, output| filter.finish(output)),
        }))
    }
}

impl<F: Codec> Instance<F> {
    pub fn encode(&self, length: usize, a: u64, b: u64, c: u64) -> usize {
        let mut unique = [0; 24];
        unique.copy_from_slice([a, b, c].map(u64::to_le_bytes).as_flattened());
        status(self.pass(length, |codec, plain, output| codec.encode(plain, unique, output)))
    }

    pub fn decode(&self, length: usize) -> usize {
        status(self.pass(length, F::decode))
    }
}
