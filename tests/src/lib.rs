//! System tests, fault simulation and benchmarks of the OSD.

pub mod board;
pub mod cluster;
pub mod functions;
pub mod programs;
pub mod simulation;
