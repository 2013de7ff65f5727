//! The queues of one client against a real image, driven by hand-made descriptor chains.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use osd_image::target::{Jobs, MAX_JOBS, Target};
use osd_image::{Image, MAX_TRANSFER, Options};
use osd_protocol::cdb::{Action, Cdb, FUA};
use osd_protocol::envelope::{self, Envelope};
use osd_protocol::{Cause, FIRST_ID, ObjectId, SenseData, inquiry};
use vhost_user_backend::{VhostUserBackend, VringT};
use virtio_bindings::virtio_ring::{VRING_DESC_F_INDIRECT, VRING_DESC_F_NEXT, VRING_DESC_F_WRITE};
use virtio_bindings::virtio_scsi::*;
use virtio_queue::desc::split::Descriptor;
use vm_memory::{Bytes, GuestAddress, GuestAddressSpace, GuestMemoryMmap};
use vmm_sys_util::epoll::EventSet;

use super::backend::Backend;
use super::ring::Ring;

const MEMORY: u64 = 16 << 20;
const QUEUE_SIZE: u16 = 512;
const CONTROL: u16 = 0;
const REQUESTS: u16 = 2;
const NEXT: u16 = VRING_DESC_F_NEXT as u16;
const WRITE: u16 = VRING_DESC_F_WRITE as u16;
const INDIRECT: u16 = VRING_DESC_F_INDIRECT as u16;
const OSD: [u8; 8] = [1, 0, 0x40, 0, 0, 0, 0, 0];
const LUN_1: [u8; 8] = [1, 0, 0x40, 1, 0, 0, 0, 0];
const TARGET_1: [u8; 8] = [1, 1, 0x40, 0, 0, 0, 0, 0];
const RESPONSE: usize = 108;

/// Address, length and flags of a descriptor.
type Piece = (u64, usize, u16);

/// Queue N has its table at N x 64 KiB, and its two rings 16 and 32 KiB further on.
fn ring_addresses(queue: u16) -> [u64; 3] {
    [0, 0x4000, 0x8000].map(|offset| u64::from(queue) * 0x10000 + offset)
}

struct Guest {
    backend: Backend,
    rings: Vec<Ring>,
    jobs: Jobs,
    /// OSD commands that reached the firmware.
    commands_run: Arc<AtomicUsize>,
    free: u64,
    _folder: tempfile::TempDir,
}

impl Guest {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let commands_run = Arc::new(AtomicUsize::new(0));
        let counter = commands_run.clone();
        let mut options = Options::default();
        options.observer = Some(Box::new(move |_| _ = counter.fetch_add(1, Ordering::Relaxed)));
        let image = Image::open_or_create(&folder.path().join("image"), 64 << 20, options);
        let target = Target::new(image.unwrap(), None);
        let jobs = target.jobs.clone();
        let backend = Backend::new(target.connect(1).unwrap(), 1).unwrap();
        let memory = GuestMemoryMmap::from_ranges(&[(GuestAddress(0), MEMORY as usize)]).unwrap();
        backend.memory().lock().unwrap().replace(memory);
        let ring = |queue| {
            let ring = Ring::new(backend.memory(), QUEUE_SIZE).unwrap();
            let [table, available, used] = ring_addresses(queue);
            ring.set_queue_info(table, available, used).unwrap();
            ring.set_queue_ready(true);
            ring.set_enabled(true);
            ring
        };
        let rings = (0..4).map(ring).collect();
        let guest = Self { backend, rings, jobs, commands_run, free: 1 << 20, _folder: folder };
        (0..4).for_each(|queue| guest.kick(queue));
        guest
    }

    fn kick(&self, queue: u16) {
        self.backend.handle_event(queue, EventSet::IN, &self.rings, 0).unwrap();
    }

    /// The result counts the request queue's interrupts, once the guest is gone.
    fn connect_interrupts(&self) -> impl FnOnce() -> usize + use<> {
        let (interrupts, line) = std::io::pipe().unwrap();
        self.rings[usize::from(REQUESTS)].set_call(Some(std::os::fd::OwnedFd::from(line).into()));
        || std::io::read_to_string(interrupts).unwrap().len() / size_of::<u64>()
    }

    fn write(&self, address: u64, bytes: &[u8]) {
        self.backend.memory().memory().write_slice(bytes, GuestAddress(address)).unwrap();
    }

    fn read(&self, address: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.backend.memory().memory().read_slice(&mut bytes, GuestAddress(address)).unwrap();
        bytes
    }

    fn gather(&self, pieces: &[Piece]) -> Vec<u8> {
        pieces.iter().flat_map(|&(address, len, _)| self.read(address, len)).collect()
    }

    fn readable(&mut self, bytes: &[u8]) -> Piece {
        let address = self.free;
        self.write(address, bytes);
        // The gap shows up code that runs past the end of a piece.
        self.free += bytes.len() as u64 + 3;
        (address, bytes.len(), 0)
    }

    fn writable(&mut self, len: usize) -> Piece {
        (self.readable(&vec![0xee; len]).0, len, WRITE)
    }

    /// Writes a chain into the table at `table`, from index `first` on. If the last piece has
    /// the flag NEXT, it leads back to the first.
    fn link(&self, table: u64, first: u16, pieces: &[Piece]) {
        for (index, &(address, len, flags)) in (first..).zip(pieces) {
            let last = usize::from(index - first) + 1 == pieces.len();
            let (flags, next) = if last { (flags, first) } else { (flags | NEXT, index + 1) };
            let descriptor = Descriptor::new(address, len as u32, flags, next);
            let place = GuestAddress(table + 16 * u64::from(index));
            self.backend.memory().memory().write_obj(descriptor, place).unwrap();
        }
    }

    fn indirect(&mut self, pieces: &[Piece]) -> Piece {
        let (table, len, _) = self.readable(&vec![0; 16 * pieces.len()]);
        self.link(table, 0, pieces);
        (table, len, INDIRECT)
    }

    fn index(&self, ring: u64) -> u16 {
        u16::from_le_bytes(self.read(ring + 2, 2).try_into().unwrap())
    }

    fn offer(&self, queue: u16, head: u16, pieces: &[Piece]) {
        let [table, available, _] = ring_addresses(queue);
        self.link(table, head, pieces);
        let index = self.index(available);
        self.write(available + 4 + 2 * u64::from(index % QUEUE_SIZE), &head.to_le_bytes());
        self.write(available + 2, &index.wrapping_add(1).to_le_bytes());
    }

    fn answered(&self, queue: u16) -> u16 {
        self.index(ring_addresses(queue)[2])
    }

    /// Has one chain answered, and returns the length in the used ring.
    fn run(&self, queue: u16, pieces: &[Piece]) -> usize {
        let before = self.answered(queue);
        self.offer(queue, 0, pieces);
        self.kick(queue);
        assert_eq!(self.answered(queue), before + 1);
        let entry = ring_addresses(queue)[2] + 4 + 8 * u64::from(before % QUEUE_SIZE);
        word(&self.read(entry, 8), 4) as usize
    }

    /// Runs a request in one piece each way, and returns what the device wrote.
    fn ask(&mut self, queue: u16, request: &[u8], room: usize) -> Vec<u8> {
        let pieces = [self.readable(request), self.writable(room)];
        let len = self.run(queue, &pieces);
        self.read(pieces[1].0, len)
    }
}

fn word(bytes: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes(bytes[offset..][..4].try_into().unwrap())
}

fn request(lun: [u8; 8], cdb: &[u8]) -> Vec<u8> {
    let mut header = [&lun[..], &[0; 11], cdb].concat();
    header.resize(51, 0);
    header
}

/// A durable CREATE PARTITION in its envelope.
fn create_partition(number: u64, tag: u32) -> Vec<u8> {
    let mut cdb = Cdb::new(Action::CreatePartition, ObjectId::partition(FIRST_ID + number));
    cdb.options = FUA;
    let envelope = Envelope { collect: false, tag, length: envelope::HEADER_LENGTH as u32 };
    [&request(OSD, &envelope.encode())[..], &envelope::header(&cdb, 0)].concat()
}

fn task_request(function: u32, lun: [u8; 8]) -> Vec<u8> {
    [&VIRTIO_SCSI_T_TMF.to_le_bytes()[..], &function.to_le_bytes(), &lun, &[0; 8]].concat()
}

/// The response code, and the cause of a CHECK CONDITION.
fn outcome(response: &[u8]) -> (u32, Option<Cause>) {
    let sense = SenseData::decode(&response[12..][..word(response, 0) as usize]);
    assert_eq!(response[10], if sense.is_some() { 2 } else { 0 });
    (response[11].into(), sense.map(|sense| sense.cause))
}

const GOOD: (u32, Option<Cause>) = (VIRTIO_SCSI_S_OK, None);
const FAILURE: (u32, Option<Cause>) = (VIRTIO_SCSI_S_FAILURE, None);

#[test]
fn any_layout_of_descriptors_gives_the_same_answer() {
    let mut guest = Guest::new();
    let inquiry = request(OSD, &inquiry::cdb(None, 36));
    let expected = guest.ask(REQUESTS, &inquiry, RESPONSE + 50);
    assert_eq!(outcome(&expected), GOOD);
    assert_eq!((expected.len(), word(&expected, 4)), (RESPONSE + 36, 14));
    assert_eq!(expected[RESPONSE], inquiry::DEVICE_TYPE);

    for size in 1..=RESPONSE + 50 {
        for (request, room) in
            [(&inquiry, RESPONSE + 50), (&create_partition(size as u64, 0), RESPONSE)]
        {
            let mut pieces: Vec<_> =
                request.chunks(size).map(|part| guest.readable(part)).collect();
            pieces.insert(1, guest.readable(&[]));
            let output: Vec<_> =
                vec![0; room].chunks(size).map(|part| guest.writable(part.len())).collect();
            pieces.extend(&output);
            // All direct, all indirect, or a direct start with an indirect end.
            if size % 3 > 0 {
                let tail = pieces.split_off(size % 3 - 1);
                pieces.push(guest.indirect(&tail));
            }
            let len = guest.run(REQUESTS, &pieces);
            let response = &guest.gather(&output)[..len];
            assert_eq!(outcome(response), GOOD, "pieces of {size}");
            assert!(*request != inquiry || response == expected, "pieces of {size}");
        }
    }
}

#[test]
fn a_malformed_chain_is_answered_and_never_reaches_the_firmware() {
    let mut guest = Guest::new();
    let command = guest.readable(&create_partition(0, 0));
    let response = guest.writable(RESPONSE);
    let looping = (response.0, RESPONSE, WRITE | NEXT);
    let (table, table_len, _) = guest.indirect(&[command]);
    let nested = guest.indirect(&[response, (table, table_len, INDIRECT)]);
    let looping_table = guest.indirect(&[command, looping]);
    let chains: [&[Piece]; 11] = [
        &[command, looping],
        &[looping_table],
        &[command, nested],
        &[command, response, (table, 15, INDIRECT)],
        &[command, response, (MEMORY, 16, INDIRECT)],
        &[command, (MEMORY - 4, 8, 0), response],
        &[command, response, (u64::MAX - 1, 8, WRITE)],
        &[command, response, (0, u32::MAX as usize, WRITE)],
        &[command, response, command],
        &[(command.0, 50, 0), response],
        &[response],
    ];
    for chain in chains {
        guest.write(response.0, &[0xee; RESPONSE]);
        assert_eq!(guest.run(REQUESTS, chain), RESPONSE, "{chain:x?}");
        assert_eq!(outcome(&guest.gather(&[response])), FAILURE, "{chain:x?}");
    }
    assert_eq!(outcome(&guest.ask(REQUESTS, &create_partition(0, 0), RESPONSE - 1)), FAILURE);
    assert_eq!(guest.run(REQUESTS, &[command]), 0);
    assert_eq!(guest.run(REQUESTS, &[command, (MEMORY, RESPONSE, WRITE)]), 0);

    let too_much = MAX_TRANSFER + 1;
    for chain in
        [[command, (0, too_much, 0), response], [command, response, (4 << 20, too_much, WRITE)]]
    {
        guest.run(REQUESTS, &chain);
        let response = guest.gather(&[response]);
        let sense = SenseData::decode(&response[12..][..word(&response, 0) as usize]).unwrap();
        assert_eq!((sense.cause, sense.detail), (Cause::TransferTooLarge, MAX_TRANSFER as u64));
    }
    assert_eq!(guest.commands_run.load(Ordering::Relaxed), 0);

    guest.run(REQUESTS, &[command, response]);
    assert_eq!(outcome(&guest.gather(&[response])), GOOD);
    assert_eq!(guest.commands_run.load(Ordering::Relaxed), 1);
}

#[test]
fn a_broken_ring_stops_no_other_queue() {
    let mut guest = Guest::new();
    let test_unit_ready = request(OSD, &[0]);
    guest.offer(3, QUEUE_SIZE, &[]);
    assert_eq!(outcome(&guest.ask(REQUESTS, &test_unit_ready, RESPONSE)), GOOD);

    let [table, available, used] = ring_addresses(3);
    guest.write(available + 2, &(2 * QUEUE_SIZE).to_le_bytes());
    assert_eq!(outcome(&guest.ask(REQUESTS, &test_unit_ready, RESPONSE)), GOOD);

    // The index is in memory and announces requests, but the entries are beyond its end.
    guest.rings[3].set_queue_info(table, MEMORY - 4, used).unwrap();
    guest.write(MEMORY - 2, &[5, 0]);
    assert_eq!(outcome(&guest.ask(REQUESTS, &test_unit_ready, RESPONSE)), GOOD);
    assert_eq!(guest.answered(3), 0);
}

#[test]
fn random_descriptors_are_all_answered() {
    let mut guest = Guest::new();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..3000 {
        let mut piece = || {
            let bytes: Vec<u8> = (0..random.usize(..200)).map(|_| random.u8(..2)).collect();
            let (address, len, _) = guest.readable(&bytes);
            let address = if random.u8(..20) == 0 { random.u64(MEMORY - 64..) } else { address };
            (address, len, random.choice([0, 0, 0, WRITE, WRITE, WRITE, NEXT, INDIRECT]).unwrap())
        };
        let pieces = [piece(), piece(), piece(), piece()];
        let queue = if random.bool() { CONTROL } else { REQUESTS };
        guest.run(queue, &pieces[..random.usize(1..=4)]);
    }
    assert_eq!(outcome(&guest.ask(REQUESTS, &create_partition(0, 0), RESPONSE)), GOOD);
}

#[test]
fn other_targets_and_luns_are_absent() {
    let mut guest = Guest::new();
    let mut ask = |lun, cdb: &[u8]| guest.ask(REQUESTS, &request(lun, cdb), RESPONSE + 96);
    let inquiry = inquiry::cdb(None, 36);
    assert_eq!(outcome(&ask(TARGET_1, &inquiry)), (VIRTIO_SCSI_S_BAD_TARGET, None));
    assert_eq!(ask([1, 0, 0, 0, 0, 0, 0, 0], &inquiry)[RESPONSE], inquiry::DEVICE_TYPE);
    assert_eq!(ask(LUN_1, &inquiry)[RESPONSE], 0x7f);
    assert_eq!(outcome(&ask(LUN_1, &[0])).1, Some(Cause::NoSuchLun));

    let report_luns = [0xa0, 0, 0, 0, 0, 0, 0, 0, 0, 96];
    assert_eq!(ask(LUN_1, &report_luns), ask(OSD, &report_luns));
    let sense = ask(LUN_1, &[0x03, 1, 0, 0, 96]);
    assert_eq!(outcome(&sense), GOOD);
    assert_eq!(SenseData::decode(&sense[RESPONSE..]).unwrap().cause, Cause::NoSuchLun);
}

#[test]
fn every_control_request_is_answered() {
    let mut guest = Guest::new();
    let notification =
        |kind: u32, lun: [u8; 8]| [&kind.to_le_bytes()[..], &lun, &[0xff; 4]].concat();
    let abort = task_request(VIRTIO_SCSI_T_TMF_ABORT_TASK, OSD);
    let mut cases = vec![
        (task_request(VIRTIO_SCSI_T_TMF_CLEAR_ACA, OSD), 1, VIRTIO_SCSI_S_FUNCTION_REJECTED),
        (task_request(99, OSD), 1, VIRTIO_SCSI_S_FUNCTION_REJECTED),
        (task_request(VIRTIO_SCSI_T_TMF_ABORT_TASK, LUN_1), 1, VIRTIO_SCSI_S_INCORRECT_LUN),
        (task_request(VIRTIO_SCSI_T_TMF_ABORT_TASK, TARGET_1), 1, VIRTIO_SCSI_S_BAD_TARGET),
        (abort[..23].to_vec(), 1, VIRTIO_SCSI_S_FAILURE),
        (notification(99, OSD), 1, VIRTIO_SCSI_S_FAILURE),
        (notification(VIRTIO_SCSI_T_AN_QUERY, OSD), 5, VIRTIO_SCSI_S_OK),
        (notification(VIRTIO_SCSI_T_AN_SUBSCRIBE, OSD), 5, VIRTIO_SCSI_S_OK),
        (notification(VIRTIO_SCSI_T_AN_QUERY, TARGET_1), 5, VIRTIO_SCSI_S_BAD_TARGET),
    ];
    cases.extend(
        [0, 1, 3, 4, 5, 6, 7].map(|function| (task_request(function, OSD), 1, VIRTIO_SCSI_S_OK)),
    );
    for (request, len, code) in cases {
        let expected = [vec![0; len - 1], vec![code as u8]].concat();
        assert_eq!(guest.ask(CONTROL, &request, len), expected, "{request:x?}");
    }
}

#[test]
fn a_reset_comes_after_the_commands_of_all_queues_and_drops_parked_ones() {
    let mut guest = Guest::new();
    // The first change has to wait for a checkpoint, so a reset would abort it.
    guest.ask(3, &create_partition(99, 0), RESPONSE);
    let mut responses = Vec::new();
    for number in 0..20 {
        // The last is parked. The others wait for a flush.
        let command = guest.readable(&create_partition(number.into(), (number / 19).into()));
        responses.push(guest.writable(RESPONSE));
        guest.offer(REQUESTS + number % 2, 2 * number, &[command, responses[usize::from(number)]]);
    }
    guest.ask(CONTROL, &task_request(VIRTIO_SCSI_T_TMF_LOGICAL_UNIT_RESET, OSD), 1);
    assert_eq!((guest.answered(2), guest.answered(3)), (10, 11));
    for response in responses {
        assert_eq!(outcome(&guest.gather(&[response])), GOOD);
    }
    let collect = request(OSD, &Envelope { collect: true, tag: 1, length: 0 }.encode());
    assert_eq!(outcome(&guest.ask(REQUESTS, &collect, RESPONSE)).1, Some(Cause::UnknownTag));
}

#[test]
fn a_long_command_is_found_and_aborted_by_its_tag_alone() {
    const TAG: usize = 8;
    let mut guest = Guest::new();
    guest.ask(REQUESTS, &create_partition(0, 0), RESPONSE);
    let mut cdb = Cdb::new(Action::Create, ObjectId::partition(FIRST_ID));
    cdb.set_length(60_000 << 48);
    let envelope = Envelope { collect: false, tag: 0, length: envelope::HEADER_LENGTH as u32 };
    let mut create = [&request(OSD, &envelope.encode())[..], &envelope::header(&cdb, 0)].concat();
    create[TAG] = 5;
    let (query, abort) = (VIRTIO_SCSI_T_TMF_QUERY_TASK, VIRTIO_SCSI_T_TMF_ABORT_TASK);
    let steps = [(abort, 6), (query, 5), (query, 6), (abort, 5), (query, 5)];
    let expected = [0, VIRTIO_SCSI_S_FUNCTION_SUCCEEDED as u8, 0, 0, 0];
    // The command may end first, if this thread is kept waiting.
    let is_stopped = (0..5).any(|_| {
        let command = [guest.readable(&create), guest.writable(RESPONSE)];
        guest.offer(REQUESTS, 0, &command);
        let responses = Vec::from_iter(steps.iter().zip(0..).map(|((function, tag), index)| {
            let mut request = task_request(*function, OSD);
            request[2 * TAG] = *tag;
            let pieces = [guest.readable(&request), guest.writable(1)];
            guest.offer(CONTROL, 2 * index, &pieces);
            pieces[1]
        }));
        guest.kick(CONTROL);
        let outcome = outcome(&guest.gather(&command[1..]));
        outcome == (VIRTIO_SCSI_S_ABORTED, None) && guest.gather(&responses) == expected
    });
    assert!(is_stopped);
}

/// Sends so many jobs and then a plain command. Returns their causes in the order of the answers.
fn answers_to_jobs(guest: &mut Guest, loads: u16) -> Vec<Option<Cause>> {
    // Even to refuse an empty file as a function is a job.
    let cdb = Cdb::new(Action::CreateAndWrite, ObjectId::partition(1));
    let envelope = Envelope { collect: false, tag: 0, length: envelope::HEADER_LENGTH as u32 };
    let load = [&request(OSD, &envelope.encode())[..], &envelope::header(&cdb, 0)].concat();
    let mut responses = Vec::new();
    for index in 0..=loads {
        let sent = if index < loads { load.clone() } else { request(OSD, &[0]) };
        let pieces = [guest.readable(&sent), guest.writable(RESPONSE)];
        guest.offer(REQUESTS, 2 * index, &pieces);
        responses.push(pieces[1]);
    }
    guest.kick(REQUESTS);
    let causes = (0..=u64::from(loads)).map(|place| {
        let head = word(&guest.read(ring_addresses(REQUESTS)[2] + 4 + 8 * place, 4), 0);
        outcome(&guest.gather(&[responses[head as usize / 2]])).1
    });
    causes.collect()
}

#[test]
fn a_command_passes_those_that_wait_for_functions_in_its_queue() {
    let expected = [&[Some(Cause::Busy); 2][..], &[None], &[Some(Cause::BadFunction); 8]].concat();
    assert_eq!(answers_to_jobs(&mut Guest::new(), 10), expected);
}

#[test]
fn the_jobs_of_all_clients_are_limited_but_each_client_gets_one() {
    let (busy, ran) = (Some(Cause::Busy), Some(Cause::BadFunction));
    for (left, expected) in [(2, [busy, None, ran, ran]), (0, [busy, busy, None, ran])] {
        let mut guest = Guest::new();
        let others: Vec<_> = (left..MAX_JOBS).map(|_| guest.jobs.admit(false).unwrap()).collect();
        assert_eq!(answers_to_jobs(&mut guest, 3), expected);
        drop(others);
        let all: Vec<_> = (0..=MAX_JOBS).filter_map(|_| guest.jobs.admit(false)).collect();
        assert_eq!(all.len(), MAX_JOBS, "every permit comes back");
    }
}

#[test]
fn bytes_that_change_in_mid_command_leave_no_wrong_checksum_and_pass_for_no_damage() {
    const SIZE: usize = 256 << 10;
    let mut guest = Guest::new();
    guest.ask(REQUESTS, &create_partition(0, 0), RESPONSE);
    let mut chain = |action, sent: usize, received: usize| {
        let mut cdb = Cdb::new(action, ObjectId::new(FIRST_ID, FIRST_ID));
        cdb.set_length(SIZE as u64);
        let length = (envelope::HEADER_LENGTH + sent) as u32;
        let envelope = Envelope { collect: false, tag: 0, length }.encode();
        let head =
            [&request(OSD, &envelope)[..], &envelope::header(&cdb, received as u32)].concat();
        let (head, response) = (guest.readable(&head), guest.writable(RESPONSE));
        [head, (8 << 20, sent, 0), response, (8 << 20, received, WRITE)]
    };
    let create = chain(Action::CreateAndWrite, SIZE, 0);
    let (write, read) = (chain(Action::Write, SIZE, 0), chain(Action::Read, 0, SIZE));
    let outcomes = std::thread::scope(|scope| {
        let commands = scope.spawn(|| {
            let chains = [create].into_iter().chain([read, write].repeat(100));
            let run = |chain: [Piece; 4]| {
                guest.run(REQUESTS, &chain);
                outcome(&guest.gather(&chain[2..3]))
            };
            chains.map(run).collect::<Vec<_>>()
        });
        let mut random = fastrand::Rng::with_seed(1);
        while !commands.is_finished() {
            guest.write((8 << 20) + random.u64(..SIZE as u64), &[random.u8(..)]);
        }
        commands.join().unwrap()
    });
    assert_eq!(outcomes, [GOOD; 201]);
}

#[test]
fn a_driver_that_polls_gets_no_interrupt() {
    let mut guest = Guest::new();
    let interrupts = guest.connect_interrupts();
    for flags in [1, 0, 1, 1] {
        guest.write(ring_addresses(REQUESTS)[1], &[flags, 0]);
        guest.ask(REQUESTS, &request(OSD, &[0]), RESPONSE);
    }
    drop(guest);
    assert_eq!(interrupts(), 2, "one on connecting, and the one that was wanted");
}

/// QEMU does this whenever it resumes a guest.
#[test]
fn answers_from_before_the_interrupt_was_connected_are_announced() {
    let mut guest = Guest::new();
    guest.ask(REQUESTS, &request(OSD, &[0]), RESPONSE);
    let interrupts = guest.connect_interrupts();
    drop(guest);
    assert_eq!(interrupts(), 1);
}
