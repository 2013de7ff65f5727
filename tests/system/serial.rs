//! The serial protocol over a line that flips, drops and adds bytes in both directions.

use std::fs::File;
use std::io::{Read, Write};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use fastrand::Rng;
use osd_core::Request;
use osd_initiator::{Error, Options, Osd};
use osd_protocol::serial::{
    Frame, Kind, MAX_OVERHEAD, Message, Receiver, Reply, Responder, Service,
};
use osd_tests::programs::noise;
use osd_tests::simulation::{Rig, object};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};

const MESSAGE: usize = 1 << 20;

struct Commands(Rig);

impl Service for Commands {
    fn begin_session(&mut self) {}

    fn serve(&mut self, message: &[u8], reply: &mut [u8]) -> usize {
        let Some(Message::Command { cdb, data_in_size, data_out, .. }) = Message::decode(message)
        else {
            panic!("a damaged message got through");
        };
        let data_in = &mut reply[..data_in_size as usize];
        let done = self.0.request(Request::new(0, cdb, data_out, data_in));
        Reply::finish(reply, done.data_in_len, done.sense.as_ref())
    }
}

/// Harms one byte in `rarity`, and counts them.
struct Interference {
    random: Rng,
    rarity: u32,
    harmed: usize,
}

impl Interference {
    fn pass(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut passed = Vec::new();
        for &byte in bytes {
            let harm = self.random.u32(..4 * self.rarity);
            self.harmed += usize::from(harm < 4);
            match harm {
                0 => {}
                1 => passed.push(byte ^ 1 << self.random.u8(..8)),
                2 => passed.extend([byte, 0]),
                3 => passed.extend(noise(self.random.u64(..), self.random.usize(..3000))),
                _ => passed.push(byte),
            }
        }
        passed
    }
}

/// A pseudo-terminal: the device's end, and the name of the other.
fn line() -> (File, String) {
    let end = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    grantpt(&end).and_then(|()| unlockpt(&end)).unwrap();
    let name = format!("serial:{}", ptsname(&end, []).unwrap().to_str().unwrap());
    (end.into(), name)
}

/// Answers until the host hangs up, and returns how many bytes were harmed.
fn serve(mut end: File, rig: Rig, rarity: u32) -> JoinHandle<usize> {
    thread::spawn(move || {
        let (mut message, mut reply) = (vec![0; MESSAGE], vec![0; MESSAGE + MAX_OVERHEAD]);
        let (mut responder, mut service) =
            (Responder::new(&mut message, &mut reply), Commands(rig));
        let mut interference = Interference { random: Rng::with_seed(1), rarity, harmed: 0 };
        let mut buffer = [0; 4096];
        while let Ok(length @ 1..) = end.read(&mut buffer) {
            for byte in interference.pass(&buffer[..length]) {
                end.write_all(&interference.pass(responder.receive(byte, &mut service))).ok();
            }
        }
        interference.harmed
    })
}

#[test]
fn through_noise_every_command_runs_exactly_once() {
    let ((rig, _), (end, name)) = (Rig::new(4 << 20), line());
    rig.osd().put(object(0), &[][..], None).unwrap();
    let device = serve(end, rig, 3000);
    let (mut osd, mut expected) = (Osd::open(name).unwrap(), Vec::new());
    for seed in 0..60 {
        let data = noise(seed, seed as usize * 97);
        assert_eq!(osd.append(object(0), &data).unwrap(), expected.len() as u64);
        expected.extend(data);
    }
    let mut back = vec![0; expected.len() + 1];
    assert_eq!(osd.read(object(0), 0, &mut back).unwrap(), expected.len());
    assert!(back.starts_with(&expected));
    drop(osd);
    assert!(device.join().unwrap() > 50, "the line was too clean to show anything");
}

#[test]
fn a_silent_board_and_a_lost_line_give_errors() {
    let (_end, name) = line();
    let mut options = Options::default();
    options.timeout = Duration::from_millis(50);
    assert!(matches!(Osd::open_with(name, options), Err(Error::TimedOut(_))));

    let (mut end, name) = line();
    thread::spawn(move || end.read(&mut [0]));
    assert!(matches!(Osd::open(name), Err(Error::Disconnected)));
}

/// It might otherwise take the rest of a message for a whole one.
#[test]
fn a_restarted_board_disowns_the_old_session() {
    let (mut message, mut reply, mut service) = ([0; 64], [0; 256], Commands(Rig::new(2 << 20).0));
    let (mut responder, mut receiver) =
        (Responder::new(&mut message, &mut reply), Receiver::default());
    let frame = Frame { kind: Kind::LastPiece, session: 5, sequence: 9, piece: b"the rest" };
    let answer: Vec<_> = frame
        .encode()
        .iter()
        .flat_map(|byte| responder.receive(*byte, &mut service).to_vec())
        .collect();
    let kinds: Vec<_> =
        answer.iter().filter_map(|byte| Some(receiver.receive(*byte)?.unwrap().kind)).collect();
    assert_eq!(kinds, [Kind::Stranger]);
}
