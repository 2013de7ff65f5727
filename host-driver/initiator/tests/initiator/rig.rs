//! A device behind a transport that the tests can narrow, watch and tamper with.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use osd_image::Image;
use osd_image::target::{Session, Target};
use osd_initiator::protocol::cdb::{Action, Cdb};
use osd_initiator::protocol::envelope;
use osd_initiator::{Cause, ObjectId, Options, Osd, Paged, Request, Response, Result, Transport};
use tempfile::TempDir;

pub const P: u64 = 0x10000;
pub const ID: ObjectId = ObjectId::new(P, 0x10000);
pub const IMAGE_SIZE: u64 = 64 << 20;
/// So small that a few kilobytes, or a few hundred entries, take several commands.
pub const NARROW: usize = 4096;

/// Gets the CDB of a SCSI request, its data-in, and a way to run it.
type Tamper = dyn FnMut(&[u8], &mut [u8], &mut dyn FnMut(&mut [u8]) -> Response) -> Response + Send;

#[derive(Default)]
struct Shared {
    sent: Vec<Cdb>,
    timeout: Duration,
    tamper: Option<Box<Tamper>>,
}

pub struct Rig {
    pub osd: Osd,
    shared: Arc<Mutex<Shared>>,
    _directory: TempDir,
}

struct Wire {
    session: Session,
    max_transfer: usize,
    bidirectional: bool,
    shared: Arc<Mutex<Shared>>,
}

impl Transport for Wire {
    fn execute(&mut self, request: Request<'_>) -> Result<Response> {
        let Request { cdb, data_in, .. } = request;
        let data_out = request.data_out.concat();
        assert!(data_out.len().max(data_in.len()) <= self.max_transfer);
        assert!(self.bidirectional || data_out.is_empty() || data_in.is_empty());
        let mut shared = self.shared.lock().unwrap();
        shared.sent.extend(envelope::open(&data_out).map(|(cdb, ..)| cdb.clone()));
        shared.timeout = request.timeout;
        let mut run = |data_in: &mut [u8]| {
            let request = osd_image::Request::new(0, cdb, &data_out, data_in);
            let completion = self.session.execute(request);
            Response::new(completion.data_in_len, completion.sense)
        };
        Ok(match &mut shared.tamper {
            Some(tamper) => tamper(cdb, data_in, &mut run),
            None => run(data_in),
        })
    }

    fn max_transfer(&self) -> usize {
        self.max_transfer
    }

    fn is_bidirectional(&self) -> bool {
        self.bidirectional
    }
}

impl Rig {
    /// As over a daemon's socket. The object [`ID`] exists, and is empty.
    pub fn wide() -> Self {
        Self::new(usize::MAX, true)
    }

    /// As over `/dev/sg`, only narrower still.
    pub fn narrow() -> Self {
        Self::new(NARROW, false)
    }

    pub fn both() -> [Self; 2] {
        [Self::wide(), Self::narrow()]
    }

    fn new(max_transfer: usize, bidirectional: bool) -> Self {
        let (directory, path) = scratch();
        let image = Image::format(&path, Some(IMAGE_SIZE), false, Default::default()).unwrap();
        let shared = Arc::<Mutex<Shared>>::default();
        let session = Target::new(image, None).connect(0).unwrap();
        let wire = Wire { session, max_transfer, bidirectional, shared: shared.clone() };
        let mut osd = Osd::new(wire, Options::default()).unwrap();
        osd.create_partition(P).unwrap();
        osd.create(ID).unwrap();
        shared.lock().unwrap().sent.clear();
        Self { osd, shared, _directory: directory }
    }

    /// The commands since the last call.
    pub fn sent(&self) -> Vec<Cdb> {
        std::mem::take(&mut self.shared.lock().unwrap().sent)
    }

    pub fn actions(&self) -> Vec<Action> {
        self.sent().iter().map(|cdb| cdb.action().unwrap()).collect()
    }

    /// How long the last request was allowed to take.
    pub fn timeout(&self) -> Duration {
        self.shared.lock().unwrap().timeout
    }

    pub fn tamper(
        &self,
        tamper: impl FnMut(&[u8], &mut [u8], &mut dyn FnMut(&mut [u8]) -> Response) -> Response
        + Send
        + 'static,
    ) {
        self.shared.lock().unwrap().tamper = Some(Box::new(tamper));
    }
}

pub fn scratch() -> (TempDir, PathBuf) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("osd.img");
    (directory, path)
}

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn contents(osd: &mut Osd, id: ObjectId) -> Vec<u8> {
    let mut bytes = vec![0xee; osd.length(id).unwrap() as usize];
    assert_eq!(osd.read(id, 0, &mut bytes).unwrap(), bytes.len());
    bytes
}

pub fn all<T>(items: Paged<'_, T>) -> Vec<T> {
    items.collect::<Result<_>>().unwrap()
}

#[track_caller]
pub fn cause<T>(result: Result<T>) -> Cause {
    let error = result.err().expect("the call must fail");
    error.cause().unwrap_or_else(|| panic!("not a refusal: {error}"))
}
