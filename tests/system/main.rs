//! The tests that cross crates, apart from those of Wofs.

mod board;
mod compatibility;
mod conformance;
mod daemon;
mod damage;
mod dependencies;
mod flash;
mod flash_programs;
mod functions;
mod fuzz;
mod guest;
mod input;
mod limits;
mod manual;
mod models;
mod package;
mod power_cuts;
mod runtime;
mod security;
mod semantics;
mod serial;
mod space;
mod stock;
mod trace;
mod under_load;
mod wire;
