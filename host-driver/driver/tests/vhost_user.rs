//! The driver against scripted back ends, well-behaved and otherwise.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use osd_driver::{Error, MAX_TRANSFER, ScsiDevice, VhostUser};
use tempfile::TempDir;
use vhost::vhost_user::{Listener, VhostUserProtocolFeatures, VhostUserVirtioFeatures};
use vhost_user_backend::{ShutdownHandle, VhostUserBackend, VhostUserDaemon, VringMutex, VringT};
use virtio_queue::QueueT;
use vm_memory::{GuestAddressSpace, GuestMemoryAtomic, GuestMemoryMmap};
use vmm_sys_util::epoll::EventSet;
use vmm_sys_util::event::{
    EventConsumer, EventFlag, EventNotifier, new_event_consumer_and_notifier,
};

const FOR_EVER: Duration = Duration::MAX;
const BRIEFLY: Duration = Duration::from_millis(20);
const REQUEST_HEADER: usize = 51;

enum Action {
    Answer(Vec<u8>),
    AnswerAnotherRequest,
    StaySilent,
    HangUp,
}

/// Decides on a request, given its readable bytes.
type Script = fn(&[u8]) -> Action;

struct Scripted {
    script: Script,
    memory: GuestMemoryAtomic<GuestMemoryMmap>,
    connection: OnceLock<ShutdownHandle>,
}

impl VhostUserBackend for Scripted {
    type Bitmap = ();
    type Vring = VringMutex;

    fn num_queues(&self) -> usize {
        3
    }

    fn max_queue_size(&self) -> usize {
        128
    }

    fn features(&self) -> u64 {
        1 << 32 | VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits()
    }

    fn protocol_features(&self) -> VhostUserProtocolFeatures {
        VhostUserProtocolFeatures::empty()
    }

    fn set_event_idx(&self, _: bool) {}

    fn update_memory(&self, _: GuestMemoryAtomic<GuestMemoryMmap>) -> io::Result<()> {
        Ok(())
    }

    fn exit_event(&self, _: usize) -> Option<(EventConsumer, EventNotifier)> {
        new_event_consumer_and_notifier(EventFlag::CLOEXEC).ok()
    }

    fn handle_event(&self, _: u16, _: EventSet, rings: &[VringMutex], _: usize) -> io::Result<()> {
        let memory = self.memory.memory();
        let mut ring = rings[2].get_mut();
        let Some(chain) = ring.get_queue_mut().pop_descriptor_chain(&*memory) else {
            return Ok(());
        };
        let mut request = Vec::new();
        let mut reader = chain.clone().reader(&*memory).unwrap();
        reader.read_to_end(&mut request)?;
        let head = chain.head_index();
        match (self.script)(&request) {
            Action::Answer(bytes) => {
                chain.writer(&*memory).unwrap().write_all(&bytes)?;
                ring.add_used(head, bytes.len() as u32).unwrap();
            }
            Action::AnswerAnotherRequest => ring.add_used(head + 7, 0).unwrap(),
            Action::StaySilent => {}
            Action::HangUp => self.connection.wait().shutdown(),
        }
        ring.signal_used_queue()
    }
}

fn listen() -> (TempDir, PathBuf, UnixListener) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let listener = UnixListener::bind(&path).unwrap();
    (folder, path, listener)
}

fn connect(script: Script) -> ScsiDevice<VhostUser> {
    let (_folder, path, listener) = listen();
    thread::spawn(move || {
        let memory = GuestMemoryAtomic::new(GuestMemoryMmap::new());
        let backend =
            Arc::new(Scripted { script, memory: memory.clone(), connection: OnceLock::new() });
        let mut daemon = VhostUserDaemon::new("test".into(), backend.clone(), memory).unwrap();
        daemon.start(&mut Listener::from(listener)).unwrap();
        backend.connection.get_or_init(|| daemon.shutdown_handle().unwrap());
        let _ = daemon.wait();
    });
    ScsiDevice::connect(&path, FOR_EVER).unwrap()
}

fn answer(sense_len: u32, residual: u32, response: u8, data: &[u8]) -> Action {
    let (sense_len, residual) = (sense_len.to_le_bytes(), residual.to_le_bytes());
    let fields: [&[u8]; 5] = [&sense_len, &residual, &[0, 0, 2, response], &[0x72; 96], data];
    Action::Answer(fields.concat())
}

fn echo(request: &[u8]) -> Action {
    answer(0, 0, 0, &request[REQUEST_HEADER..])
}

fn failure(device: &mut ScsiDevice<VhostUser>, timeout: Duration) -> Error {
    device.execute(&[0], &[], &mut [0; 8], timeout).unwrap_err()
}

#[test]
fn the_header_addresses_the_osd_and_carries_the_cdb() {
    let mut device = connect(|request| answer(18, 9, 0, request));
    let mut data = [0xee; 60];
    let response = device.execute(&[1, 2, 3], &[], &mut data, FOR_EVER).unwrap();
    assert_eq!((response.status, response.data_in_len), (2, REQUEST_HEADER));
    assert_eq!(response.sense(), [0x72; 18]);
    assert_eq!(data[..4], [1, 0, 0x40, 0]);
    assert_eq!(data[19..23], [1, 2, 3, 0]);
    assert_eq!(data[REQUEST_HEADER..], [0xee; 9]);
}

#[test]
fn the_largest_transfer_passes_and_a_larger_one_is_refused() {
    let mut device = connect(echo);
    let sent: Vec<u8> = (0..MAX_TRANSFER).map(|i| (i % 251) as u8).collect();
    let mut received = vec![0; sent.len() + 1];
    for result in [
        device.execute(&[0], &[&sent, &[0]], &mut [], FOR_EVER),
        device.execute(&[0], &[], &mut received, FOR_EVER),
        device.execute(&[0; 33], &[], &mut [], FOR_EVER),
    ] {
        assert!(matches!(result, Err(Error::TooLarge { .. })));
    }
    received.pop();
    let parts = [&sent[..7], &[], &sent[7..]];
    device.execute(&[0], &parts, &mut received, FOR_EVER).unwrap();
    assert!(received == sent);
}

#[test]
fn connections_work_side_by_side_past_the_wrap_of_the_ring_index() {
    thread::scope(|scope| {
        for (client, requests) in [(0u32, 70_000u32), (1, 100), (2, 100), (3, 100)] {
            let mut device = connect(echo);
            scope.spawn(move || {
                for request in 0..requests {
                    let (sent, mut received) = ((client << 24 | request).to_le_bytes(), [0; 4]);
                    device.execute(&[0], &[&sent], &mut received, FOR_EVER).unwrap();
                    assert_eq!(received, sent);
                }
            });
        }
    });
}

#[test]
fn a_silent_daemon_times_out_for_good() {
    let mut device = connect(|_| Action::StaySilent);
    assert!(matches!(failure(&mut device, BRIEFLY), Error::TimedOut));
    assert!(matches!(failure(&mut device, FOR_EVER), Error::TimedOut));
}

#[test]
fn a_daemon_that_goes_away_is_noticed_without_a_timeout() {
    let mut device = connect(|_| Action::HangUp);
    assert!(matches!(failure(&mut device, FOR_EVER), Error::Disconnected));
    assert!(matches!(failure(&mut device, FOR_EVER), Error::Disconnected));
}

#[test]
fn nonsense_in_an_answer_is_an_error() {
    let outcome = |script| failure(&mut connect(script), FOR_EVER);
    assert!(matches!(outcome(|_| answer(97, 0, 0, &[])), Error::Protocol(_)));
    assert!(matches!(outcome(|_| Action::AnswerAnotherRequest), Error::Protocol(_)));
    assert!(matches!(outcome(|_| answer(0, 0, 3, &[])), Error::NotDelivered(3)));
    assert!(matches!(outcome(|_| Action::Answer(vec![])), Error::NotDelivered(_)));
}

#[test]
fn a_residual_beyond_the_buffer_means_no_data() {
    let mut device = connect(|_| answer(0, u32::MAX, 0, &[]));
    let response = device.execute(&[0], &[], &mut [0; 8], FOR_EVER).unwrap();
    assert_eq!(response.data_in_len, 0);
}

#[test]
fn a_handshake_ends_when_the_peer_is_silent_foreign_or_absent() {
    let (_folder, path, _listener) = listen();
    let silent = ScsiDevice::connect(&path, BRIEFLY);
    assert!(matches!(silent, Err(Error::TimedOut)));

    let (_folder, path, listener) = listen();
    let peer = thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        stream.write_all(b"220 this is some other service\r\n").unwrap();
        stream
    });
    let foreign = ScsiDevice::connect(&path, FOR_EVER);
    assert!(matches!(foreign, Err(Error::Protocol(_))));
    peer.join().unwrap();

    let absent = ScsiDevice::connect(&path, FOR_EVER);
    assert!(matches!(absent, Err(Error::Io(_))));
}
