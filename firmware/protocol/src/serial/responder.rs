//! The board's end of the line.

use core::ops::Range;

use heapless::Vec;

use super::{Frame, Kind, MAX_FRAME, MAX_PIECE, Receiver};

/// What a [`Responder`] hands messages to.
pub trait Service {
    /// A host has greeted the board. Whatever the one before had begun is void.
    fn begin_session(&mut self);
    /// Acts on a message, and returns the length of the reply.
    fn serve(&mut self, message: &[u8], reply: &mut [u8]) -> usize;
}

/// Gathers messages, hands each over exactly once, and deals out the replies.
pub struct Responder<'m> {
    receiver: Receiver,
    message: &'m mut [u8],
    gathered: usize,
    reply: &'m mut [u8],
    unsent: Range<usize>,
    /// The session and the sequence number of the last frame that was acted on.
    last: Option<(u64, u32)>,
    /// The answer to that frame.
    answer: Vec<u8, MAX_FRAME>,
    complaint: Vec<u8, MAX_FRAME>,
}

impl<'m> Responder<'m> {
    /// Works in these two buffers. What a message has beyond the first is dropped.
    pub fn new(message: &'m mut [u8], reply: &'m mut [u8]) -> Self {
        let (receiver, answer, complaint) = Default::default();
        Self { receiver, message, gathered: 0, reply, unsent: 0..0, last: None, answer, complaint }
    }

    /// Takes the next byte from the line, and returns what to send: mostly nothing.
    pub fn receive(&mut self, byte: u8, service: &mut impl Service) -> &[u8] {
        let frame = match self.receiver.receive(byte) {
            Some(Ok(frame)) if !frame.kind.is_answer() => frame,
            Some(Ok(_)) | None => return &[],
            Some(Err(_)) => {
                let again = Frame { kind: Kind::Again, session: 0, sequence: 0, piece: &[] };
                self.complaint = again.encode();
                return &self.complaint;
            }
        };
        let answer = |kind, piece: &[u8]| Frame { kind, piece, ..frame }.encode();
        match self.last.filter(|(session, _)| *session == frame.session) {
            Some((_, last)) if frame.sequence == last => return &self.answer,
            Some((_, last)) if frame.sequence != last.wrapping_add(1) => return &[],
            None if frame.kind != Kind::Hello => {
                self.complaint = answer(Kind::Stranger, &[]);
                return &self.complaint;
            }
            _ => self.last = Some((frame.session, frame.sequence)),
        }

        if matches!(frame.kind, Kind::Piece | Kind::LastPiece) {
            let room = &mut self.message[self.gathered..];
            let length = frame.piece.len().min(room.len());
            room[..length].copy_from_slice(&frame.piece[..length]);
            self.gathered += length;
        }
        if frame.kind == Kind::LastPiece {
            let message = &self.message[..core::mem::take(&mut self.gathered)];
            self.unsent = 0..service.serve(message, self.reply);
        }
        self.answer = match frame.kind {
            Kind::Hello => {
                (self.gathered, self.unsent) = (0, 0..0);
                service.begin_session();
                answer(Kind::Welcome, &(self.message.len() as u32).to_be_bytes())
            }
            Kind::Piece => answer(Kind::Taken, &[]),
            _ => {
                let piece = self.unsent.start..self.unsent.end.min(self.unsent.start + MAX_PIECE);
                self.unsent.start = piece.end;
                let kind = if self.unsent.is_empty() { Kind::LastReply } else { Kind::Reply };
                answer(kind, &self.reply[piece])
            }
        };
        &self.answer
    }
}
