//! What the system tests, the fuzzer and the benchmarks share.

#![forbid(unsafe_code)]

pub mod board;
pub mod cluster;
pub mod functions;
pub mod fuzz;
pub mod programs;
pub mod sample;
pub mod simulation;
