//! Wofs: the library on simulated devices and on daemons, and the program with real mounts.

mod crashes;
mod files;
mod locks;
mod mounts;
mod names;
mod processes;
mod races;
mod simulated;
mod stage;
