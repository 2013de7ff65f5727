//! The library against the real firmware, on image files.

mod attributes;
mod collections;
mod data;
mod device;
mod misbehaviour;
mod ranges;
mod records;
mod rig;
