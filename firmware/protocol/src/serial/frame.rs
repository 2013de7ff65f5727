//! Frames: a header, a piece and a CRC-32, in COBS between two zero bytes.

use heapless::Vec;

/// The most bytes of a message in one frame, and so the most that an error makes anyone repeat.
pub const MAX_PIECE: usize = 1024;
/// The most bytes that a frame takes on the line.
pub const MAX_FRAME: usize = cobs::max_encoding_length(HEADER + MAX_PIECE + CHECKSUM) + 2;

const HEADER: usize = 13;
const CHECKSUM: usize = 4;

/// What a frame says. The host sends those below 80h, and the board the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Starts a session under a random number, and ends the one before.
    Hello = 0x01,
    /// A piece of a message.
    Piece = 0x02,
    /// The last piece, at which the board acts.
    LastPiece = 0x03,
    /// Asks for more of the reply.
    Fetch = 0x04,
    /// Answers `Hello` with the length of the longest message, in four bytes.
    Welcome = 0x81,
    /// Answers `Piece`.
    Taken = 0x82,
    /// A piece of the reply.
    Reply = 0x83,
    /// Its last piece.
    LastReply = 0x84,
    /// Something damaged has arrived.
    Again = 0x85,
    /// The session is not the board's: it has restarted, or another host has greeted it.
    Stranger = 0x86,
}

impl Kind {
    fn from_code(code: u8) -> Option<Self> {
        use Kind::*;
        [Hello, Piece, LastPiece, Fetch, Welcome, Taken, Reply, LastReply, Again, Stranger]
            .into_iter()
            .find(|kind| *kind as u8 == code)
    }

    /// Whether the board sends it. Each end ignores an echo of its own frames.
    pub fn is_answer(self) -> bool {
        self as u8 >= 0x80
    }
}

/// A frame. An answer has the session and the sequence number of what it answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    /// What it says.
    pub kind: Kind,
    /// The number that the host chose.
    pub session: u64,
    /// Counts the host's frames.
    pub sequence: u32,
    /// At most [`MAX_PIECE`] bytes.
    pub piece: &'a [u8],
}

impl<'a> Frame<'a> {
    /// The bytes for the line. The first zero ends whatever noise came before.
    ///
    /// # Panics
    ///
    /// If the piece is longer than [`MAX_PIECE`].
    pub fn encode(&self) -> Vec<u8, MAX_FRAME> {
        let mut plain = Vec::<u8, { HEADER + MAX_PIECE + CHECKSUM }>::new();
        plain.extend([self.kind as u8]);
        plain.extend(self.session.to_be_bytes().into_iter().chain(self.sequence.to_be_bytes()));
        plain.extend(self.piece.iter().copied());
        plain.extend(crc32fast::hash(&plain).to_be_bytes());
        let mut line = Vec::from_array([0; MAX_FRAME]);
        let length = cobs::encode(&plain, &mut line[1..]);
        line.truncate(length + 1);
        line.extend([0]);
        line
    }

    fn decode(encoded: &'a mut [u8]) -> Option<Self> {
        let length = cobs::decode_in_place(encoded).ok()?;
        let (plain, checksum) = encoded.get(..length)?.split_last_chunk()?;
        let (kind, rest) = plain.split_first()?;
        let (session, rest) = rest.split_first_chunk()?;
        let (sequence, piece) = rest.split_first_chunk()?;
        let sound = crc32fast::hash(plain).to_be_bytes() == *checksum && piece.len() <= MAX_PIECE;
        sound.then_some(Self {
            kind: Kind::from_code(*kind)?,
            session: u64::from_be_bytes(*session),
            sequence: u32::from_be_bytes(*sequence),
            piece,
        })
    }
}

/// What lay between two zero bytes is no frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damaged;

/// Finds the frames in a stream of bytes.
pub struct Receiver {
    encoded: [u8; MAX_FRAME],
    /// It goes on counting where `encoded` ends.
    length: usize,
}

impl Default for Receiver {
    fn default() -> Self {
        Self { encoded: [0; MAX_FRAME], length: 0 }
    }
}

impl Receiver {
    /// Takes the next byte, and returns the frame that it ends.
    pub fn receive(&mut self, byte: u8) -> Option<Result<Frame<'_>, Damaged>> {
        if byte != 0 {
            if let Some(place) = self.encoded.get_mut(self.length) {
                *place = byte;
            }
            self.length = self.length.saturating_add(1);
            return None;
        }
        let length = core::mem::take(&mut self.length);
        (length > 0).then(|| self.encoded.get_mut(..length).and_then(Frame::decode).ok_or(Damaged))
    }
}
