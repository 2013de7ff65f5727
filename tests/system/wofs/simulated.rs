//! A file system on simulated devices. Nothing happens in the background, and time stands still.

use std::sync::Arc;

use osd_initiator::protocol::record::Level;
use osd_initiator::{Listing, Probed};
use osd_tests::cluster::{Client, Cluster};
use wofs::{Device, Ino, Kind, NewInode, Options, Report, Wofs};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;

#[derive(Clone)]
pub struct Simulated(pub Cluster);

pub fn options() -> Options {
    let mut options = Options::default();
    options.background = false;
    options
}

impl Simulated {
    /// On three devices.
    pub fn new(device_size: u64) -> Self {
        let made = Self(Cluster::new(3, device_size as usize));
        Wofs::make(made.devices(&Client::new()), &options()).unwrap();
        made
    }

    pub fn devices(&self, client: &Arc<Client>) -> Vec<Device> {
        let devices = self.0.positions().map(|position| {
            let (cluster, client) = (self.0.clone(), client.clone());
            Device::new(format!("osd{position}"), move || cluster.connect(position, &client))
        });
        devices.collect()
    }

    pub fn open_as(&self, client: &Arc<Client>) -> Arc<Wofs> {
        Wofs::open(self.devices(client), options()).unwrap()
    }

    pub fn open(&self) -> Arc<Wofs> {
        self.open_as(&Client::new())
    }

    pub fn expire_leases(&self) {
        self.0.advance(options().lease.as_millis() as u64);
    }

    /// Checks, and asserts that the devices then hold the data of the top directory's files and not
    /// a byte more.
    pub fn assert_tidy(&self) -> Report {
        self.expire_leases();
        let wofs = self.open();
        let report = wofs.check().unwrap();
        assert_eq!((report.clients, &report.damage[..]), (0, &[][..]));
        let files = wofs.list(Ino::ROOT).unwrap().into_iter().filter(|it| it.kind == Kind::File);
        let pieces = files.flat_map(|file| wofs.pieces(file.ino).unwrap());
        let wanted: u64 = pieces.filter(|it| it.stored.is_some()).map(|it| it.length).sum();

        let (partition, mut objects, mut stored) = (options().partition, 0, 0);
        for mut osd in self.0.connect_all(&Client::new()) {
            for object in osd.list(Listing::Objects(partition)).collect::<Vec<_>>() {
                objects += 1;
                for run in osd.probe(partition, Level::Runs(object.unwrap(), 0), 0) {
                    let Ok(Probed::Run(run)) = run else { panic!("{run:?}") };
                    assert!(run.last < MIB);
                    stored += run.bytes() as u64;
                }
            }
        }
        assert_eq!((objects, stored), (report.objects, wanted));
        report
    }
}

pub fn create(wofs: &Wofs, name: &str, data: &[u8]) -> Ino {
    let file =
        wofs.create(Ino::ROOT, name.as_bytes(), NewInode::new(Kind::File, 0o644)).unwrap().ino;
    wofs.write(file, 0, data).unwrap();
    file
}

pub fn contents(wofs: &Wofs, file: Ino) -> Vec<u8> {
    let mut bytes = vec![0xee; wofs.stat(file).unwrap().size as usize];
    assert_eq!(wofs.read(file, 0, &mut bytes).unwrap(), bytes.len());
    bytes
}

/// Asserts that a call fails with the given variant of [`wofs::Error`].
macro_rules! refused {
    ($call:expr, $error:ident) => {
        match $call.map(drop) {
            Err(wofs::Error::$error { .. }) => {}
            other => panic!("{other:?} instead of {}", stringify!($error)),
        }
    };
}
pub(crate) use refused;
