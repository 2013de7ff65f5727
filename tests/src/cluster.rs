//! Several simulated devices that lose power apart, and clients that can fail at any command.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use osd_initiator::{Error, Listing, Options, Osd, Request, Response, Result, Transport};

use crate::simulation::{Disk, Event, Rig};

const STORE_MEMORY: usize = 1 << 20;

/// A set of devices. Clones share them.
#[derive(Clone)]
pub struct Cluster(Arc<Vec<Mutex<Node>>>);

struct Node {
    rig: Rig,
    disk: Disk,
    /// What the disk held before the events in its log.
    logged_from: Vec<u8>,
    boots: u32,
    time_passed: u64,
}

/// What becomes of a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It runs.
    Runs,
    /// It runs, but the connection breaks before the reply.
    Unanswered,
    /// The client dies before sending it.
    Killed,
}

type Incident = Box<dyn FnOnce() -> Fate + Send>;

/// What the connections of one client share: a count of commands, and an incident to come.
#[derive(Default)]
pub struct Client {
    commands: AtomicUsize,
    incident: Mutex<Option<(usize, Incident)>>,
    killed: AtomicBool,
}

impl Client {
    /// A client to which nothing happens yet.
    pub fn new() -> Arc<Self> {
        Arc::default()
    }

    /// Lets `commands` more pass. The next one waits for `incident`, which decides its fate.
    pub fn after(&self, commands: usize, incident: impl FnOnce() -> Fate + Send + 'static) {
        let due = self.commands.load(Ordering::SeqCst) + commands;
        *self.incident.lock().unwrap() = Some((due, Box::new(incident)));
    }

    /// Calls off the incident, and tells whether it had come.
    pub fn call_off(&self) -> bool {
        self.incident.lock().unwrap().take().is_none()
    }

    /// The commands so far.
    pub fn commands(&self) -> usize {
        self.commands.load(Ordering::SeqCst)
    }

    /// From now on nothing is sent.
    pub fn kill(&self) {
        self.killed.store(true, Ordering::SeqCst);
    }

    fn next_fate(&self) -> Fate {
        // Held throughout, so that the client's other threads stall too.
        let mut incident = self.incident.lock().unwrap();
        let count = self.commands.fetch_add(1, Ordering::SeqCst);
        let fate = incident.take_if(|(due, _)| *due <= count).map_or(Fate::Runs, |(_, it)| it());
        if fate == Fate::Killed {
            self.kill();
        }
        if self.killed.load(Ordering::SeqCst) { Fate::Killed } else { fate }
    }
}

impl Cluster {
    /// `count` empty devices of `size` bytes. They flush only when they are told to.
    pub fn new(count: usize, size: usize) -> Self {
        let nodes = (0..count).map(|_| {
            let (rig, disk) = Rig::new(size);
            disk.take_log();
            Mutex::new(Node { rig, logged_from: disk.contents(), disk, boots: 0, time_passed: 0 })
        });
        Self(Arc::new(nodes.collect()))
    }

    /// The positions of the devices.
    pub fn positions(&self) -> std::ops::Range<usize> {
        0..self.0.len()
    }

    fn node(&self, position: usize) -> MutexGuard<'_, Node> {
        self.0[position].lock().unwrap()
    }

    /// Connects `client` to one device.
    pub fn connect(&self, position: usize, client: &Arc<Client>) -> Result<Osd> {
        let (cluster, boots) = (self.clone(), self.node(position).boots);
        Osd::new(Cable { cluster, position, boots, client: client.clone() }, Options::default())
    }

    /// Connects `client` to every device.
    pub fn connect_all(&self, client: &Arc<Client>) -> Vec<Osd> {
        self.positions().map(|position| self.connect(position, client).unwrap()).collect()
    }

    /// Lets time pass on every device.
    pub fn advance(&self, milliseconds: u64) {
        for mut node in self.positions().map(|position| self.node(position)) {
            node.time_passed += milliseconds;
            node.rig.advance(milliseconds);
        }
    }

    /// Restarts a device without what it had not flushed, and breaks its connections.
    pub fn cut_power(&self, position: usize) {
        let node = &mut *self.node(position);
        let log = node.disk.take_log();
        let flushed = log.iter().rposition(|event| matches!(event, Event::Flush)).unwrap_or(0);
        for event in &log[..flushed] {
            if let Event::Write(offset, bytes) = event {
                node.logged_from[*offset..][..bytes.len()].copy_from_slice(bytes);
            }
        }
        node.disk = Disk::new(node.logged_from.clone());
        node.rig = Rig::mount(node.disk.clone(), STORE_MEMORY).unwrap();
        node.rig.advance(node.time_passed);
        node.boots += 1;
    }

    /// The number of user objects that each device has in a partition.
    pub fn objects(&self, partition: u64) -> Vec<usize> {
        let devices = self.connect_all(&Client::new()).into_iter();
        let listed =
            |mut osd: Osd| osd.list(Listing::Objects(partition)).map(Result::unwrap).count();
        devices.map(listed).collect()
    }
}

struct Cable {
    cluster: Cluster,
    position: usize,
    boots: u32,
    client: Arc<Client>,
}

impl Transport for Cable {
    fn execute(&mut self, request: Request<'_>) -> Result<Response> {
        let fate = self.client.next_fate();
        let mut node = self.cluster.node(self.position);
        if fate == Fate::Killed || node.boots != self.boots {
            return Err(Error::Disconnected);
        }
        let response = node.rig.execute(request);
        if fate == Fate::Runs { response } else { Err(Error::Disconnected) }
    }
}
