//! Capabilities, keys and signatures. `docs/security.md` says what they protect from whom.
//!
//! A security manager shares secret [`Key`]s with the device. It hands a client a [`Capability`]
//! and the [key that belongs to it](Key::for_capability). The client sends the capability and signs
//! with that key, which the device derives again.

mod capability;
mod keys;
mod signature;

pub use capability::{Capability, Method, Permissions, Scope};
#[doc(hidden)]
pub use keys::{EXCHANGE_LENGTH, Exchange, MasterStep};
pub use keys::{Key, KeyId, KeyLevel, KeyPair, KeyRequest};
#[doc(hidden)]
pub use signature::{DATA_IN_BLOCK, DATA_OUT_BLOCK, Nonce, Signer};

use serde::{Deserialize, Serialize};

/// Names a device in its credentials.
pub type SystemId = [u8; 20];

/// The policy access tag of everything that was never given another.
#[doc(hidden)]
pub const FIRST_TAG: u32 = 1;

/// The system ID of the device with this serial number.
#[doc(hidden)]
pub fn system_id(serial: [u8; 8]) -> SystemId {
    let mut id = [0xf1, 0x81, 0, 16, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    id[4..12].copy_from_slice(crate::inquiry::VENDOR);
    id[12..].copy_from_slice(&serial);
    id
}

/// The parameters of `Policy`. Unlike the policy/security attributes, it reaches containers and
/// objects that are not T10's or do not exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[doc(hidden)]
pub enum PolicyRequest {
    /// The reply is the scope's policy access tag, a `u32`.
    Tag(Scope),
    /// Adds one to that, which revokes the capabilities that carry it. The reply is the new tag.
    RaiseTag(Scope),
    /// The reply is an `Option<KeyId>`.
    KeyId(KeyLevel),
}
