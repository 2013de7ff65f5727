//! What a transport brings, and what it gets back.

use osd_protocol::cdb::{Action, AttributeParameters};
use osd_protocol::envelope::{self, Envelope};
use osd_protocol::security::Method;
use osd_protocol::{Sense, SenseData};

/// A SCSI request to logical unit 0.
#[derive(Debug)]
#[non_exhaustive]
pub struct Request<'a> {
    /// One number for each connection. Envelope tags and uploads end with theirs.
    pub nexus: u64,
    /// The CDB, which may be padded.
    pub cdb: &'a [u8],
    /// What the initiator sends.
    pub data_out: &'a [u8],
    /// Room for the reply.
    pub data_in: &'a mut [u8],
}

impl<'a> Request<'a> {
    /// A request on the connection `nexus`.
    #[inline]
    pub fn new(nexus: u64, cdb: &'a [u8], data_out: &'a [u8], data_in: &'a mut [u8]) -> Self {
        Self { nexus, cdb, data_out, data_in }
    }

    /// Whether the data-in of such a request may be memory that the initiator can read and change
    /// meanwhile. That holds for an unsigned READ without attributes, if the host reads its blocks:
    /// only they go there, and nothing is decided by them. A damaged block shows until it has been
    /// checked, so a host shares nothing if the device has keys.
    #[doc(hidden)]
    pub fn may_share_data_in(cdb: &[u8], data_out: &[u8]) -> bool {
        let runs_now = Envelope::decode(cdb).is_ok_and(|it| !it.collect && it.tag == 0);
        let Ok((cdb, ..)) = envelope::open(data_out) else { return false };
        let is_bare = match cdb.attributes() {
            Ok(AttributeParameters::Inline(set, _)) => set.page == 0,
            Ok(AttributeParameters::Page { retrieved, set, .. }) => {
                retrieved.length == 0 && set.page == 0
            }
            Ok(AttributeParameters::Lists { retrieved, set, .. }) => {
                retrieved.length == 0 && set.length == 0
            }
            Err(_) => false,
        };
        let signed = cdb.capability.method() != Some(Method::NoSec);
        runs_now && cdb.action() == Ok(Action::Read) && is_bare && !signed
    }
}

/// How a request ended.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
#[non_exhaustive]
pub struct Completion {
    /// The bytes of data-in that hold the reply. The rest must not reach the initiator.
    pub data_in_len: usize,
    /// The reason for CHECK CONDITION; `None` is GOOD.
    pub sense: Option<SenseData>,
    /// The request may be completed only after [`Device::flush`](crate::Device::flush), and with its error if it fails.
    /// Many requests can share that flush.
    pub needs_flush: bool,
}

impl Completion {
    /// An answer that needs no flush, for a request that the transport ends itself.
    pub fn new(data_in_len: usize, sense: Option<SenseData>) -> Self {
        Self { data_in_len, sense, needs_flush: false }
    }
}

impl From<Sense> for Completion {
    fn from(sense: Sense) -> Self {
        Self { sense: Some(sense.into()), ..Self::default() }
    }
}
