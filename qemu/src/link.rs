//! The messages between host and guest.
//!
//! A reset of the guest can tear a message in either direction. So messages are COBS frames with
//! a zero on both sides, and a reader skips what it cannot decode.

use std::ffi::OsString;
use std::io::{self, BufRead, Read, Write};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// More than the longest command line that Linux accepts.
const MAX_FRAME: u64 = 8 << 20;
const CHUNK: usize = 30_000;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum ToHost {
    /// The guest has booted. Its job repeats the token, to stand out from older messages.
    Ready {
        token: u64,
    },
    Stdout(Vec<u8>),
    Stderr(Vec<u8>),
    Exited(u8),
    Rebooting,
}

#[derive(Serialize, Deserialize)]
pub enum ToGuest {
    Start {
        token: u64,
        boot: u32,
        job: Job,
    },
    Stdin(Vec<u8>),
    StdinEnded,
    /// The host has all the output, so a reset loses none.
    MayReboot,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Job {
    pub program: OsString,
    pub arguments: Vec<OsString>,
    /// The names that the numbered files in the initramfs are to have.
    pub copies: Vec<OsString>,
    /// If set, the job runs on the second serial port instead of the link.
    pub terminal: Option<Terminal>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Terminal {
    pub rows: u16,
    pub columns: u16,
}

pub fn send(mut link: impl Write, message: &impl Serialize) -> io::Result<()> {
    let frame = postcard::to_stdvec_cobs(message).map_err(io::Error::other)?;
    link.write_all(&[&[0], &frame[..]].concat())
}

/// The next whole message, or `None` once the link has closed.
pub fn receive<T: DeserializeOwned>(link: &mut impl BufRead) -> Option<T> {
    let mut frame = Vec::new();
    loop {
        frame.clear();
        if link.take(MAX_FRAME).read_until(0, &mut frame).ok()? == 0 {
            return None;
        }
        if let Ok(message) = postcard::from_bytes_cobs(&mut frame) {
            return Some(message);
        }
    }
}

/// Hands all of `source` to `deliver`, piece by piece as it arrives.
pub fn pump(
    mut source: impl Read,
    mut deliver: impl FnMut(Vec<u8>) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = vec![0; CHUNK];
    loop {
        match source.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(len) => deliver(buffer[..len].to_vec())?,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_torn_by_a_reset_is_skipped() {
        let output = ToHost::Stdout((0..=255).collect());
        let mut whole = Vec::new();
        send(&mut whole, &output).unwrap();
        for torn_at in 0..whole.len() - 1 {
            let mut bytes = [&whole, &whole[..torn_at]].concat();
            send(&mut bytes, &ToHost::Ready { token: 7 }).unwrap();
            let mut link = &bytes[..];
            assert_eq!(receive::<ToHost>(&mut link).as_ref(), Some(&output));
            assert_eq!(receive(&mut link), Some(ToHost::Ready { token: 7 }));
            assert_eq!(receive::<ToHost>(&mut link), None);
        }
    }
}
