//! The serial line. A part is a kind, a session, a sequence number and a piece, which go out as a
//! sound frame; or, if it starts with no kind, bytes for the line.

use osd_protocol::serial::{
    Frame, Kind, MAX_OVERHEAD, MAX_PIECE, Message, Receiver, Reply, Responder, Service,
};
use osd_protocol::{Cause, ObjectId, Sense, SenseData};

use super::{SEPARATOR, Target, parts};

pub const SERIAL: Target = Target { name: "serial", run, seeds };

const ROOM: usize = 3000;
const KINDS: [Kind; 5] = [Kind::Hello, Kind::Piece, Kind::LastPiece, Kind::Fetch, Kind::Reply];

/// Sends each command's data back, and notes the messages.
#[derive(Default)]
struct Echo(Vec<Vec<u8>>);

impl Service for Echo {
    fn begin_session(&mut self) {}

    fn serve(&mut self, message: &[u8], reply: &mut [u8]) -> usize {
        self.0.push(message.into());
        let data = match Message::decode(message) {
            Some(Message::Command { data_out, .. }) => data_out,
            _ => &[],
        };
        reply[..data.len()].copy_from_slice(data);
        // What the host makes of any reply must be fit to show.
        let sense = Reply::decode(data).and_then(|reply| reply.sense);
        std::hint::black_box(sense.map(|sense| format!("{} {sense:?}", *sense)));
        Reply::finish(reply, data.len(), sense.as_ref())
    }
}

fn on_the_line(part: &[u8]) -> Vec<u8> {
    let [code, session, sequence, piece @ ..] = part else { return part.into() };
    let Some(kind) = KINDS.into_iter().find(|kind| *kind as u8 == *code) else {
        return part.into();
    };
    let (session, sequence) = ((*session).into(), i32::from(*sequence as i8) as u32);
    Frame { kind, session, sequence, piece: &piece[..piece.len().min(MAX_PIECE)] }.encode().to_vec()
}

fn run(input: &[u8]) -> bool {
    let (mut message, mut reply) = ([0; ROOM], [0; ROOM + MAX_OVERHEAD]);
    let (mut board, mut echo) = (Responder::new(&mut message, &mut reply), Echo::default());
    let mut host = Receiver::default();
    let mut send = |line: &[u8]| {
        for byte in line {
            for answer in board.receive(*byte, &mut echo) {
                let frame = host.receive(*answer);
                assert!(frame.is_none_or(|frame| frame.is_ok_and(|it| it.kind.is_answer())));
            }
        }
    };
    parts(input).into_iter().for_each(|part| send(&on_the_line(part)));

    // Whatever came before, a new host gets its message through, and only once.
    const SESSION: u64 = 0x5eed_0fa1_1b17_5e75;
    let hello = Frame { kind: Kind::Hello, session: SESSION, sequence: 0, piece: &[] };
    let last = Frame { kind: Kind::LastPiece, sequence: 1, piece: b"the last message", ..hello };
    let other = Frame { session: !SESSION, ..hello };
    [other, hello, last, last].iter().for_each(|frame| send(&frame.encode()));
    assert_eq!(echo.0.pop().unwrap(), last.piece);
    echo.0.pop().is_some()
}

fn seeds() -> Vec<Vec<u8>> {
    let mut sense = Sense::new(Cause::VersionConflict).at(40).with_detail(7);
    sense.object = Some(ObjectId::new(1, 2));
    let mut data_out = vec![7; 1500];
    let length = Reply::finish(&mut data_out, 1100, Some(&SenseData::from(sense)));
    [&data_out[..length], &data_out[1100..length]]
        .map(|data_out| {
            let mut message = Vec::new();
            Message::Command { channel: 1, cdb: &[0; 6], data_in_size: 9, data_out }
                .encode(&mut message);
            let (first, last) = message.split_at(message.len() / 2);
            let raw = on_the_line(&[4, 9, 4]);
            [
                &[1, 9, 0],
                &[&[2, 9, 1], first].concat()[..],
                &[&[3, 9, 2], last].concat(),
                &[4, 9, 3],
                &raw,
            ]
            .join(SEPARATOR)
        })
        .into()
}
