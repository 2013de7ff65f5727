//! Passes on the first `lines=N` lines.
#![no_std]

use osd_function::{Filter, Function, Parameters, Result, Vec, export_filter};

struct Head {
    lines: u64,
}

impl Function for Head {
    fn new(parameters: &mut Parameters) -> Result<Self> {
        Ok(Self { lines: parameters.required("lines")? })
    }
}

impl Filter for Head {
    fn filter(&mut self, input: &[u8], output: &mut Vec<u8>) -> Result {
        for piece in input.split_inclusive(|byte| *byte == b'\n') {
            if self.lines > 0 {
                output.extend_from_slice(piece);
                self.lines -= u64::from(piece.ends_with(b"\n"));
            }
        }
        Ok(())
    }
}

export_filter!(Head);
