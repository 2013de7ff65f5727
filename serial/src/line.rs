//! A board at the other end of a serial port; see [`osd_protocol::serial`].

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use osd_protocol::SenseData;
use osd_protocol::serial::{
    Frame, Kind, MAX_FRAME, MAX_OVERHEAD, MAX_PIECE, Message, Receiver, Reply,
};
use osd_wait::lock_within;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::termios::{self, ControlModes, OptionalActions};

use crate::{Error, Result};

const BAUD: u32 = 115_200;
/// The silence after which a frame is first repeated: well over its time on the line. It doubles,
/// since the board does not listen while it runs a command.
const FIRST_WAIT: Duration = Duration::from_millis(400);
const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// After damage, this pause lets one repeat serve all complaints about the same frame.
const SETTLING: Duration = Duration::from_millis(10);

/// How a SCSI command ended.
pub struct Response {
    /// The bytes placed at the start of data-in.
    pub data_in_len: usize,
    /// The reason, if the board refused the command.
    pub sense: Option<SenseData>,
}

/// A session with a board. It holds the port locked, and can carry the commands of several
/// clients, each on a channel of its own.
pub struct SerialLine {
    port: File,
    receiver: Box<Receiver>,
    session: u64,
    sequence: u32,
    /// The longest message that the board takes.
    capacity: usize,
    /// A message failed midway, so the two ends may disagree about what comes next.
    broken: bool,
}

impl SerialLine {
    /// Waits up to `timeout` for the port to be free, and as long for the board to answer.
    pub fn open(path: &Path, timeout: Duration) -> Result<Self> {
        let failed = |reason| Error::Open { path: path.into(), reason };
        let port = open_port(path, timeout).map_err(failed)?;
        let session = getrandom::u64().map_err(|it| failed(io::Error::other(it.to_string())))?;
        let mut line = Self {
            port,
            receiver: Box::default(),
            session,
            sequence: 0,
            capacity: 0,
            broken: false,
        };
        let mut answer = Vec::new();
        match (line.ask(Kind::Hello, &[], &mut answer, timeout)?, answer.first_chunk()) {
            (Kind::Welcome, Some(capacity)) => {
                line.capacity = u32::from_be_bytes(*capacity) as usize
            }
            _ => return Err(Error::BadReply("no welcome on the serial line")),
        }
        Ok(line)
    }

    /// Runs a SCSI command, at most once. `timeout` applies to each frame. After an error, open
    /// the line again.
    pub fn execute_on(
        &mut self,
        channel: u32,
        cdb: &[u8],
        data_out: &[&[u8]],
        data_in: &mut [u8],
        timeout: Duration,
    ) -> Result<Response> {
        let (mut message, data_in_size) =
            (Vec::new(), data_in.len().try_into().unwrap_or(u32::MAX));
        Message::Command { channel, cdb, data_in_size, data_out: &[] }.encode(&mut message);
        message.extend(data_out.iter().copied().flatten());
        // The board would drop the rest. It sees the length in the CDB, and answers with its limit.
        message.truncate(self.capacity.max(MAX_OVERHEAD));
        let reply = self.exchange(&message, data_in.len(), timeout)?;
        let reply = Reply::decode(&reply).filter(|reply| reply.data_in.len() <= data_in.len());
        let reply = reply.ok_or(Error::BadReply("its data and sense do not add up"))?;
        data_in[..reply.data_in.len()].copy_from_slice(reply.data_in);
        Ok(Response { data_in_len: reply.data_in.len(), sense: reply.sense })
    }

    /// Makes the board forget a channel's parked commands and unfinished uploads.
    pub fn disconnect(&mut self, channel: u32, timeout: Duration) -> Result<()> {
        let mut message = Vec::new();
        Message::Disconnect { channel }.encode(&mut message);
        self.exchange(&message, 0, timeout).map(drop)
    }

    fn exchange(&mut self, message: &[u8], room: usize, timeout: Duration) -> Result<Vec<u8>> {
        if std::mem::replace(&mut self.broken, true) {
            return Err(Error::Disconnected);
        }
        let out_of_turn = Error::BadReply("a frame out of turn on the serial line");
        let (pieces, last) = message.split_at((message.len() - 1) / MAX_PIECE * MAX_PIECE);
        let mut reply = Vec::new();
        for piece in pieces.chunks(MAX_PIECE) {
            if self.ask(Kind::Piece, piece, &mut Vec::new(), timeout)? != Kind::Taken {
                return Err(out_of_turn);
            }
        }
        let mut kind = self.ask(Kind::LastPiece, last, &mut reply, timeout)?;
        for _ in 0..(room + MAX_OVERHEAD) / MAX_PIECE {
            if kind == Kind::Reply {
                kind = self.ask(Kind::Fetch, &[], &mut reply, timeout)?;
            }
        }
        self.broken = kind != Kind::LastReply;
        if self.broken { Err(out_of_turn) } else { Ok(reply) }
    }

    /// Sends a frame until it is answered, and appends the answer's piece to `reply`.
    fn ask(
        &mut self,
        kind: Kind,
        piece: &[u8],
        reply: &mut Vec<u8>,
        timeout: Duration,
    ) -> Result<Kind> {
        self.sequence = self.sequence.wrapping_add(1);
        let name = (self.session, self.sequence);
        let frame = Frame { kind, session: name.0, sequence: name.1, piece }.encode();
        let (started, mut wait, mut repeat_at) = (Instant::now(), FIRST_WAIT, Duration::ZERO);
        let (mut unsent, mut buffer) = (&frame[..0], [0; MAX_FRAME]);
        loop {
            if unsent.is_empty() && started.elapsed() >= repeat_at {
                (unsent, repeat_at) = (&frame, started.elapsed() + wait);
                wait = LONGEST_WAIT.min(2 * wait);
            }
            if !unsent.is_empty() {
                unsent = &unsent[moved(self.port.write(unsent))?..];
            }
            let (wanted, until) = match unsent.is_empty() {
                true => (PollFlags::IN, timeout.min(repeat_at)),
                false => (PollFlags::IN | PollFlags::OUT, timeout),
            };
            let limit = until.saturating_sub(started.elapsed()).min(LONGEST_WAIT).try_into().ok();
            poll(&mut [PollFd::new(&self.port, wanted)], limit.as_ref()).ok();

            let length = moved(self.port.read(&mut buffer))?;
            for byte in &buffer[..length] {
                match self.receiver.receive(*byte) {
                    Some(Err(_) | Ok(Frame { kind: Kind::Again, .. })) => {
                        (wait, repeat_at) =
                            (FIRST_WAIT, repeat_at.min(started.elapsed() + SETTLING));
                    }
                    Some(Ok(it)) if it.kind.is_answer() && (it.session, it.sequence) == name => {
                        reply.extend(it.piece);
                        return match it.kind {
                            Kind::Stranger => Err(Error::Disconnected),
                            kind => Ok(kind),
                        };
                    }
                    _ => {}
                }
            }
            if started.elapsed() >= timeout {
                return Err(Error::TimedOut(timeout));
            }
        }
    }
}

/// The bytes that a read or write moved without blocking.
fn moved(result: io::Result<usize>) -> Result<usize> {
    match result {
        Ok(length @ 1..) => Ok(length),
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Ok(0)
        }
        _ => Err(Error::Disconnected),
    }
}

fn open_port(path: &Path, timeout: Duration) -> io::Result<File> {
    let flags = libc::O_NOCTTY | libc::O_NONBLOCK;
    let port = File::options().read(true).write(true).custom_flags(flags).open(path)?;
    let no_port = |_| io::Error::new(ErrorKind::InvalidInput, "it is not a serial port");
    let mut settings = termios::tcgetattr(&port).map_err(no_port)?;
    if !lock_within(&port, timeout)? {
        return Err(io::Error::new(ErrorKind::ResourceBusy, "another program is using it"));
    }
    settings.make_raw();
    settings.set_speed(BAUD)?;
    settings.control_modes |= ControlModes::CLOCAL | ControlModes::CREAD;
    settings.control_modes -= ControlModes::CRTSCTS | ControlModes::CSTOPB;
    settings.input_modes -= termios::InputModes::IXOFF;
    termios::tcsetattr(&port, OptionalActions::Now, &settings)?;
    Ok(port)
}
