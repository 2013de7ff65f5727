//! SCSI commands as iSCSI PDUs (RFC 7143, section 11).

use anyhow::Result;
use osd_protocol::CHECK_CONDITION;
use osd_protocol::inquiry::{self, DEVICE_TYPE, PRODUCT, VENDOR};

use super::tcp::{Capture, Connection, Sender};

const SCSI_COMMAND: u8 = 0x01;
const DATA_OUT: u8 = 0x05;
const SCSI_RESPONSE: u8 = 0x21;
const DATA_IN: u8 = 0x25;

const FINAL: u8 = 0x80;
const READS: u8 = 0x40;
const WRITES: u8 = 0x20;
const SIMPLE_TASK: u8 = 0x01;
const UNDERFLOW: u8 = 0x02;
const BIDIRECTIONAL_UNDERFLOW: u8 = 0x08;
const NO_TRANSFER_TAG: u32 = u32::MAX;

const EXTENDED_CDB: u8 = 1;
const READ_LENGTH: u8 = 2;
const BASIC_HEADER: usize = 48;
const CDB_IN_HEADER: usize = 16;

/// Wireshark takes a PDU with more data than this for garbage, unless told otherwise.
const MAX_DATA: usize = 256 << 10;

pub struct Command<'a> {
    pub cdb: &'a [u8],
    pub data_out: &'a [u8],
    pub data_in_size: usize,
    pub data_in: &'a [u8],
    pub sense: Option<&'a [u8]>,
}

pub struct Session {
    connection: Connection,
    /// Commands go one at a time, so this is task tag, command number and status number at once.
    task: u32,
}

impl Session {
    /// Begins with an INQUIRY, from which Wireshark learns that the OSD command set applies.
    pub fn open(capture: &mut Capture) -> Result<Self> {
        let mut session = Self { connection: capture.connect()?, task: 1 };
        let header = [DEVICE_TYPE, 0, 6, 2, 31, 0, 0, 0];
        let identity = [&header[..], VENDOR, PRODUCT, b"    "].concat();
        let inquiry = Command {
            cdb: &inquiry::cdb(None, identity.len() as u16),
            data_out: &[],
            data_in_size: identity.len(),
            data_in: &identity,
            sense: None,
        };
        session.record(capture, &inquiry)?;
        Ok(session)
    }

    pub fn record(&mut self, capture: &mut Capture, command: &Command) -> Result<()> {
        let task = self.task;
        // The tag of all ones is reserved.
        self.task = task % (u32::MAX - 1) + 1;
        let mut send = |sender, pdu: Pdu, data: &[u8]| {
            capture.send(&mut self.connection, sender, &pdu.with_data(data))
        };

        let (immediate, later) = command.data_out.split_at(command.data_out.len().min(MAX_DATA));
        send(Sender::Initiator, request(task, command, later.is_empty()), immediate)?;
        for (pdu, data) in data_pdus(DATA_OUT, task, later, immediate.len()) {
            send(Sender::Initiator, pdu.word(28, task), data)?;
        }
        for (pdu, data) in data_pdus(DATA_IN, task, command.data_in, 0) {
            send(Sender::Target, pdu.window_after(task), data)?;
        }
        let sense =
            (command.sense).map(|sense| [&(sense.len() as u16).to_be_bytes(), sense].concat());
        send(Sender::Target, response(task, command), &sense.unwrap_or_default())
    }
}

fn request(task: u32, command: &Command, is_final: bool) -> Pdu {
    let (reads, writes) = (command.data_in_size > 0, !command.data_out.is_empty());
    let flags = flag(is_final, FINAL) | flag(reads, READS) | flag(writes, WRITES) | SIMPLE_TASK;
    let expected = if writes { command.data_out.len() } else { command.data_in_size };
    let (cdb, extension) = command.cdb.split_at(command.cdb.len().min(CDB_IN_HEADER));
    let mut pdu = Pdu::new(SCSI_COMMAND, flags, task)
        .word(20, expected as u32)
        .word(24, task)
        .word(28, task)
        .bytes(32, cdb);
    if !extension.is_empty() {
        pdu.add_header(EXTENDED_CDB, extension);
    }
    if reads && writes {
        pdu.add_header(READ_LENGTH, &(command.data_in_size as u32).to_be_bytes());
    }
    pdu
}

fn data_pdus(
    opcode: u8,
    task: u32,
    data: &[u8],
    start: usize,
) -> impl Iterator<Item = (Pdu, &[u8])> {
    data.chunks(MAX_DATA).enumerate().map(move |(number, chunk)| {
        let offset = number * MAX_DATA;
        let pdu = Pdu::new(opcode, flag(offset + chunk.len() == data.len(), FINAL), task)
            .word(20, NO_TRANSFER_TAG)
            .word(36, number as u32)
            .word(40, (start + offset) as u32);
        (pdu, chunk)
    })
}

fn response(task: u32, command: &Command) -> Pdu {
    let residual = command.data_in_size.saturating_sub(command.data_in.len());
    let (underflow, residual_at) = match command.data_out {
        [] => (UNDERFLOW, 44),
        _ => (BIDIRECTIONAL_UNDERFLOW, 40),
    };
    Pdu::new(SCSI_RESPONSE, FINAL | flag(residual > 0, underflow), task)
        .bytes(3, &[flag(command.sense.is_some(), CHECK_CONDITION)])
        .word(24, task)
        .window_after(task)
        .word(36, command.data_in.len().div_ceil(MAX_DATA) as u32)
        .word(residual_at, residual as u32)
}

fn flag(condition: bool, bits: u8) -> u8 {
    if condition { bits } else { 0 }
}

/// The headers of a PDU, filled in by byte offset.
struct Pdu(Vec<u8>);

impl Pdu {
    fn new(opcode: u8, flags: u8, task: u32) -> Self {
        Self(vec![0; BASIC_HEADER]).bytes(0, &[opcode, flags]).word(16, task)
    }

    fn bytes(mut self, offset: usize, bytes: &[u8]) -> Self {
        self.0[offset..][..bytes.len()].copy_from_slice(bytes);
        self
    }

    fn word(self, offset: usize, value: u32) -> Self {
        self.bytes(offset, &value.to_be_bytes())
    }

    /// Invites exactly the next command.
    fn window_after(self, task: u32) -> Self {
        self.word(28, task + 1).word(32, task + 1)
    }

    fn add_header(&mut self, kind: u8, contents: &[u8]) {
        // The length counts a reserved byte before the contents.
        self.0.extend((contents.len() as u16 + 1).to_be_bytes());
        self.0.extend([kind, 0]);
        self.append_padded(contents);
        self.0[4] = ((self.0.len() - BASIC_HEADER) / 4) as u8;
    }

    fn with_data(mut self, data: &[u8]) -> Vec<u8> {
        self.append_padded(data);
        self.bytes(5, &(data.len() as u32).to_be_bytes()[1..]).0
    }

    fn append_padded(&mut self, bytes: &[u8]) {
        self.0.extend(bytes);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
    }
}
