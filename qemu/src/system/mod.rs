//! What the guest boots: a kernel, and an initramfs made of this host's programs.

mod debian;
mod initramfs;
mod kernel;
mod modules;
mod programs;

pub use initramfs::{Copies, build as build_initramfs};
pub use kernel::Kernel;
