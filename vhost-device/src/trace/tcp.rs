//! Byte streams as TCP packets in a pcap file.

use std::io::BufWriter;
use std::time::SystemTime;

use anyhow::Result;
use etherparse::{PacketBuilder, PacketBuilderStep, TcpHeader, TcpOptionElement};
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use pcap_file::{DataLink, Endianness};

use super::sink::Sink;

/// How the files that we write begin.
pub const MAGIC: [u8; 4] = 0xa1b2_c3d4_u32.to_le_bytes();

// Addresses that are reserved for documentation (RFC 5737).
const INITIATOR: [u8; 4] = [192, 0, 2, 1];
const TARGET: [u8; 4] = [192, 0, 2, 2];
const ISCSI_PORT: u16 = 3260;
const FIRST_DYNAMIC_PORT: u16 = 0xc000;
const MAX_SEGMENT: u16 = 65_000;

pub struct Capture {
    writer: PcapWriter<BufWriter<Sink>>,
    connections: u16,
}

#[derive(Clone, Copy)]
pub enum Sender {
    Initiator,
    Target,
}

pub struct Connection {
    port: u16,
    /// The next sequence number of each sender.
    next: [u32; 2],
}

impl Capture {
    pub fn new(sink: Sink) -> Result<Self> {
        let header = PcapHeader {
            datalink: DataLink::RAW,
            endianness: Endianness::Little,
            ..PcapHeader::default()
        };
        let writer = PcapWriter::with_header(BufWriter::new(sink), header)?;
        let mut capture = Self { writer, connections: 0 };
        capture.flush()?;
        Ok(capture)
    }

    pub fn flush(&mut self) -> Result<()> {
        Ok(self.writer.flush()?)
    }

    /// Records the handshake of a new connection.
    pub fn connect(&mut self) -> Result<Connection> {
        // When the ports come round again, a new first sequence number marks a new connection.
        let (port, first) = (FIRST_DYNAMIC_PORT | self.connections, self.connections.into());
        self.connections = self.connections.wrapping_add(1);
        let mut connection = Connection { port, next: [first; 2] };
        // The window must hold the largest transfer, which nothing acknowledges before its end.
        let options =
            [TcpOptionElement::MaximumSegmentSize(MAX_SEGMENT), TcpOptionElement::WindowScale(14)];
        let opening = connection.segment(Sender::Initiator).syn();
        self.write(opening.options(&options)?, &[])?;
        connection.next[Sender::Initiator as usize] += 1;
        let answer = connection.acknowledging(Sender::Target).syn();
        self.write(answer.options(&options)?, &[])?;
        connection.next[Sender::Target as usize] += 1;
        self.write(connection.acknowledging(Sender::Initiator), &[])?;
        Ok(connection)
    }

    pub fn send(
        &mut self,
        connection: &mut Connection,
        sender: Sender,
        bytes: &[u8],
    ) -> Result<()> {
        for payload in bytes.chunks(MAX_SEGMENT.into()) {
            self.write(connection.acknowledging(sender), payload)?;
            let next = &mut connection.next[sender as usize];
            *next = next.wrapping_add(payload.len() as u32);
        }
        Ok(())
    }

    fn write(&mut self, headers: PacketBuilderStep<TcpHeader>, payload: &[u8]) -> Result<()> {
        let mut packet = Vec::with_capacity(headers.size(payload.len()));
        headers.write(&mut packet, payload)?;
        let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        self.writer.write_packet(&PcapPacket::new(time, packet.len() as u32, &packet)?)?;
        Ok(())
    }
}

impl Connection {
    fn segment(&self, sender: Sender) -> PacketBuilderStep<TcpHeader> {
        let (initiator, target) = ((INITIATOR, self.port), (TARGET, ISCSI_PORT));
        let (from, to) = match sender {
            Sender::Initiator => (initiator, target),
            Sender::Target => (target, initiator),
        };
        PacketBuilder::ipv4(from.0, to.0, 64).tcp(
            from.1,
            to.1,
            self.next[sender as usize],
            u16::MAX,
        )
    }

    fn acknowledging(&self, sender: Sender) -> PacketBuilderStep<TcpHeader> {
        self.segment(sender).ack(self.next[1 - sender as usize])
    }
}
