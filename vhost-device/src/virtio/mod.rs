//! virtio-scsi over vhost-user: everything between a client's socket and its session.
//!
//! The front end (QEMU, or a host program) is trusted not to shrink the memory that it shares.
//! The contents of that memory are the guest's, and are not trusted at all.

mod backend;
mod batch;
mod chain;
mod claims;
mod client;
mod command;
mod complaints;
mod control;
mod memory;
mod queues;
mod ring;
mod scattered;
#[cfg(test)]
mod tests;

pub use client::Client;
