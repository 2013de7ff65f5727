//! Capabilities, keys and signatures, through the initiator on a simulated disk.

mod keys;
mod scopes;
mod secured;
mod table;
mod tampering;
