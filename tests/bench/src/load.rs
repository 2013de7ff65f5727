//! The same load on our daemon and on QEMU's, through the same virtqueue code.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use osd_driver::{Connection, HEADROOM, VhostUser};
use osd_initiator::{Io, Osd};
use osd_tests::programs::{Daemon, Running, noise, wait_until};
use osd_tests::simulation::object;

use crate::figures::time;
use crate::size::{self, sized};

const TIMEOUT: Duration = Duration::from_secs(120);

/// The bytes that a load falls in.
fn span() -> u64 {
    sized(1 << 30, 4 << 20)
}

#[derive(Clone, Copy, PartialEq)]
pub enum Order {
    Sequential,
    Random,
    /// Each place once, at random.
    Shuffled,
}

#[derive(Clone, Copy)]
pub struct Load {
    pub writes: bool,
    pub order: Order,
    pub size: usize,
    pub count: u64,
    pub depth: usize,
}

impl Load {
    /// Writes all of the span, in order.
    pub fn fill() -> Self {
        Self {
            writes: true,
            order: Order::Sequential,
            size: 1 << 20,
            count: span() >> 20,
            depth: 32,
        }
    }

    pub fn read_1m() -> Self {
        Self { writes: false, ..Self::fill() }
    }

    pub fn read_4k(full_count: u64) -> Self {
        Self {
            writes: false,
            order: Order::Random,
            size: 4096,
            count: sized(full_count, 64),
            depth: 32,
        }
    }

    #[cfg(feature = "speed-peers")]
    pub fn write_4k(full_count: u64) -> Self {
        Self { writes: true, ..Self::read_4k(full_count) }
    }

    /// Overwrites every block of the span, so that no two stay neighbours.
    pub fn scatter() -> Self {
        Self { order: Order::Shuffled, size: 4096, count: span() / 4096, ..Self::fill() }
    }

    fn offsets(self, seed: u64) -> impl Iterator<Item = u64> {
        let (mut random, places) = (fastrand::Rng::with_seed(seed), span() / self.size as u64);
        let mut shuffled = Vec::new();
        if self.order == Order::Shuffled {
            shuffled.extend(0..places);
            random.shuffle(&mut shuffled);
        }
        let place = move |index| match self.order {
            Order::Sequential => index % places,
            Order::Random => random.u64(..places),
            Order::Shuffled => shuffled[(index % places) as usize],
        };
        (0..self.count).map(place).map(move |place| place * self.size as u64)
    }
}

pub trait Target {
    /// The commands a second. Writes end with a flush, which is part of the time.
    fn run(&mut self, load: Load, seed: u64) -> f64;
    /// The file that holds the data.
    fn file(&self) -> &Path;
}

pub struct Ours {
    pub osd: Osd,
    pub daemon: Daemon,
}

impl Ours {
    /// With an object of [`span`] bytes.
    pub fn start(folder: &Path, arguments: &[&str]) -> Self {
        let image = size::image(4).to_string();
        let daemon = Daemon::start(folder, &[&["--size", &image], arguments].concat());
        let mut osd = Osd::open(&daemon.socket).unwrap();
        osd.put(object(0), &[][..], None).unwrap();
        let mut ours = Self { osd, daemon };
        ours.run(Load::fill(), 0);
        ours
    }

    /// The peer writes only to blocks that the host has allocated and cached. This gives us the same.
    pub fn write_spare_space(&mut self) {
        self.osd.put(object(1), io::repeat(1).take(2 * span()), Some(2 * span())).unwrap();
        self.osd.remove(object(1)).unwrap();
    }
}

impl Target for Ours {
    fn file(&self) -> &Path {
        &self.daemon.image
    }

    fn run(&mut self, load: Load, seed: u64) -> f64 {
        let (mut queue, data) =
            (self.osd.queue(load.depth, load.size).unwrap(), noise(seed, load.size));
        assert_eq!((queue.depth(), queue.size()), (load.depth, load.size));
        let io = if load.writes { Io::write } else { Io::read };
        let expected = if load.writes { 0 } else { load.size };
        let seconds = time(|| {
            let mut offsets = load.offsets(seed).enumerate();
            loop {
                while queue.in_flight() < load.depth
                    && let Some((index, offset)) = offsets.next()
                {
                    if load.writes && index < load.depth {
                        queue.buffer().unwrap().copy_from_slice(&data);
                    }
                    queue.submit(0, io(object(0), offset, load.size)).unwrap();
                }
                let Some(completed) = queue.complete().unwrap() else { break };
                assert_eq!(completed.result.unwrap().data.len(), expected);
            }
            if load.writes {
                queue.submit(0, Io::flush()).unwrap();
                queue.complete().unwrap().unwrap().result.unwrap();
            }
        });
        load.count as f64 / seconds
    }
}

/// `qemu-storage-daemon`, with a raw file as a vhost-user block device.
pub struct Qemu {
    connection: Connection<VhostUser>,
    file: PathBuf,
    _process: Running,
}

impl Qemu {
    /// A name, and the options of the file.
    pub const SETTINGS: [(&str, &str); 3] = [
        ("io_uring", "aio=io_uring"),
        ("threads", "aio=threads"),
        ("direct", "aio=native,cache.direct=on"),
    ];
    const READ: u32 = 0;
    const WRITE: u32 = 1;
    const FLUSH: u32 = 4;

    /// With [`span`] bytes written. `None` if the host does not allow the setting.
    pub fn start(folder: &Path, (name, options): (&str, &str)) -> Option<Self> {
        File::create(folder.join(name)).unwrap().set_len(span()).unwrap();
        let mut command = Command::new("setpriv");
        command.args(["--pdeathsig", "KILL", "qemu-storage-daemon"]);
        let file = format!("driver=file,node-name=disk,filename={name},{options}");
        let address = format!("addr.type=unix,addr.path={name}.sock");
        let export =
            format!("vhost-user-blk,id=disk,node-name=disk,writable=on,iothread=io,{address}");
        command.args(["--object", "iothread,id=io", "--blockdev", &file, "--export", &export]);
        let (mut process, mut connection) = (Running::start(command.current_dir(folder)), None);
        wait_until("QEMU's daemon listens", || {
            connection = VhostUser::connect(&folder.join(format!("{name}.sock")), 0, TIMEOUT).ok();
            connection.is_some() || process.0.try_wait().unwrap().is_some()
        });
        let mut qemu = Self { connection: connection?, file: folder.join(name), _process: process };
        qemu.run(Load::fill(), 0);
        Some(qemu)
    }

    /// Sends a virtio-blk request (VIRTIO 1.2, section 5.2.6) with its data aligned to a page.
    fn submit(&mut self, slot: usize, kind: u32, offset: u64, size: usize) {
        let (sent, received) = if kind == Self::READ { (0, size) } else { (size, 0) };
        let [readable, _] = self.connection.buffers(slot).unwrap();
        let header = u128::from(offset / 512) << 64 | u128::from(kind);
        readable[HEADROOM - 16..HEADROOM].copy_from_slice(&header.to_le_bytes());
        let parts = [HEADROOM - 16..HEADROOM + sent, 0..received + 1];
        self.connection.submit(slot, parts).unwrap();
    }

    fn complete(&mut self, received: usize) -> usize {
        let slot = self.connection.wait(|_| true, TIMEOUT).unwrap();
        let status = &mut self.connection.buffers(slot).unwrap()[1][received];
        assert_eq!(std::mem::replace(status, 0xff), 0);
        slot
    }
}

impl Target for Qemu {
    fn file(&self) -> &Path {
        &self.file
    }

    fn run(&mut self, load: Load, seed: u64) -> f64 {
        assert_eq!(self.connection.divide(load.depth, load.size).unwrap(), load.depth);
        let (kind, received) = if load.writes { (Self::WRITE, 0) } else { (Self::READ, load.size) };
        let data = noise(seed, load.size);
        let seconds = time(|| {
            for (index, offset) in load.offsets(seed).enumerate() {
                let slot = if index < load.depth { index + 1 } else { self.complete(received) };
                if load.writes && index < load.depth {
                    self.connection.buffers(slot).unwrap()[0][HEADROOM..][..load.size]
                        .copy_from_slice(&data);
                }
                self.submit(slot, kind, offset, load.size);
            }
            (0..load.count.min(load.depth as u64)).for_each(|_| _ = self.complete(received));
            if load.writes {
                self.submit(1, Self::FLUSH, 0, 0);
                self.complete(0);
            }
        });
        load.count as f64 / seconds
    }
}
