//! Clients beside each other's long commands, on the real target with its threads.
//!
//! Nothing is timed. A test acts while a command is known to be unanswered, and tries again if the
//! command was too quick for it.

mod engines;
mod gathering;
mod long_commands;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use osd_image::Image;
use osd_image::target::{Lun, Session, Submission, Target};
use osd_initiator::{Credential, Options, Osd, Request, Response, Result, Transport};
use tempfile::TempDir;

/// What a client does again and again while its command waits for another thread.
type Meanwhile = Box<dyn FnMut(&mut Session) + Send>;

struct Client(Session, Meanwhile);

impl Transport for Client {
    fn execute(&mut self, request: Request<'_>) -> Result<Response> {
        let (Self(session, meanwhile), sent) = (self, request.data_out.concat());
        let (cdb, data_out_len, data_in_len) = (request.cdb, sent.len(), request.data_in.len());
        let submission = Submission { lun: Lun::Osd, tag: 7, cdb, data_out_len, data_in_len };
        session.submit(&submission, |data_out| data_out.copy_from_slice(&sent));
        loop {
            session.advance();
            session.flush();
            let response = session.answer(|answer| {
                request.data_in[..answer.data_in.len()].copy_from_slice(answer.data_in);
                Response::new(answer.completion.data_in_len, answer.completion.sense)
            });
            match response {
                Some(response) => return Ok(response),
                None => meanwhile(session),
            }
        }
    }
}

struct Device {
    target: Arc<Target>,
    credential: Option<Credential>,
    clients: AtomicU64,
    folder: TempDir,
}

impl Device {
    fn new(size: u64) -> Self {
        Self::with(size, Default::default())
    }

    fn with(size: u64, options: osd_image::Options) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let image = Image::open_or_create(&folder.path().join("osd.img"), size, options);
        let target = Target::new(image.unwrap(), None);
        Self { target, credential: None, clients: AtomicU64::new(1), folder }
    }

    fn client(&self) -> Osd {
        self.client_that(|session| session.sleep(Duration::from_millis(1)))
    }

    fn client_that(&self, meanwhile: impl FnMut(&mut Session) + Send + 'static) -> Osd {
        let session = self.target.connect(self.clients.fetch_add(1, Relaxed)).unwrap();
        let mut options = Options::default();
        options.credential = self.credential.clone();
        Osd::new(Client(session, Box::new(meanwhile)), options).unwrap()
    }
}

/// What a client notes meanwhile, for the test to look at.
#[derive(Clone, Default)]
struct Notes(Arc<Mutex<Vec<u64>>>);

impl Notes {
    fn add(&self, note: u64) {
        self.0.lock().unwrap().push(note);
    }

    fn take(&self) -> Vec<u64> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

/// Fails unless one of several attempts gets to see what it looks for.
#[track_caller]
fn sometime(attempt: impl FnMut(u64) -> bool) {
    assert!((1..=20).any(attempt), "it never happened");
}
