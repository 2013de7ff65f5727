//! `--trace`: the OSD commands as a capture of iSCSI sessions that never took place.
//!
//! Wireshark has no dissector for virtio, but has one for OSD commands over iSCSI. Each client
//! becomes a TCP connection, and each command appears without its envelope.

mod iscsi;
mod sink;
mod tcp;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use osd_image::Exchange;
use osd_protocol::attribute_list::{HEADER_LENGTH, ListType};
use osd_protocol::cdb::{AttributeParameters, Cdb};
use tracing::error;

use self::iscsi::{Command, Session};
use self::sink::Sink;
use self::tcp::Capture;

/// The oldest session beyond this many is forgotten, and starts anew if its client is still there.
const MAX_SESSIONS: usize = 256;

pub struct Trace {
    path: PathBuf,
    /// `None` after a failure.
    capture: Option<Capture>,
    sessions: BTreeMap<u64, Session>,
}

impl Trace {
    /// Starts a capture at `path`. It replaces an older capture, but no other file.
    pub fn create(path: &Path) -> Result<Self> {
        let capture = Sink::claim(path).and_then(Capture::new);
        Ok(Self {
            capture: Some(capture.with_context(|| format!("cannot trace to {}", path.display()))?),
            path: path.to_owned(),
            sessions: BTreeMap::new(),
        })
    }

    /// Appends one command. A failure ends the trace and nothing else.
    pub fn record(&mut self, exchange: &Exchange<'_>) {
        if let Err(error) = self.write(exchange) {
            error!("the trace in {} ends here: {error:#}", self.path.display());
            self.capture = None;
        }
    }

    fn write(&mut self, exchange: &Exchange<'_>) -> Result<()> {
        let Some(capture) = &mut self.capture else {
            return Ok(());
        };
        let session = match self.sessions.entry(exchange.nexus) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(Session::open(capture)?),
        };
        let (mut cdb, mut data_out, mut data_in) =
            (exchange.cdb.clone(), exchange.data_out, exchange.data_in);
        cdb.hide_signature();
        if exchange.holds_secrets() {
            // A short value can lie in the CDB itself.
            cdb.set_attributes(AttributeParameters::NONE);
            (data_out, data_in) = (&[], &[]);
        }
        let command = Command {
            cdb: cdb.bytes(),
            data_out: &with_list_lengths(&cdb, data_out),
            data_in_size: exchange.data_in_size,
            data_in,
            sense: exchange.sense.map(|sense| sense.bytes()),
        };
        session.record(capture, &command)?;
        if self.sessions.len() > MAX_SESSIONS {
            self.sessions.pop_first();
        }
        // The file is whole after every command, for those who read along and after a kill.
        capture.flush()
    }
}

/// OSD-2 has initiators send zero as the length in a list's header, and the device ignores it.
/// Wireshark 4.0 goes by that length and would show an empty list, so it is filled in.
fn with_list_lengths(cdb: &Cdb, data_out: &[u8]) -> Vec<u8> {
    let mut data_out = data_out.to_vec();
    if let Ok(AttributeParameters::Lists { get, set, .. }) = cdb.attributes() {
        for (span, kind) in [(get, ListType::Names), (set, ListType::Values)] {
            let list = data_out.get_mut(span.offset as usize..).unwrap_or_default();
            if let Some(length) = span.length.checked_sub(HEADER_LENGTH as u32)
                && list.starts_with(&kind.header(0))
            {
                list[..HEADER_LENGTH].copy_from_slice(&kind.header(length));
            }
        }
    }
    data_out
}
