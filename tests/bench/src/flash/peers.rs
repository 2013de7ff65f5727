//! ekv, sequential-storage and littlefs2, each with 4 KiB erase blocks and 4-byte writes.

use embassy_futures::block_on;
use embassy_sync::blocking_mutex::raw::NoopRawMutex;
use embedded_storage::nor_flash::{ErrorType, NorFlash, ReadNorFlash};
use embedded_storage_async::nor_flash as asynchronous;
use littlefs2::fs::Filesystem;
use littlefs2::io::Write;
use littlefs2::path::PathBuf;
use osd_flash::sim::{Simulator, SpiChip};
use osd_flash::{Geometry, SpiNor};
use osd_tests::programs::noise;
use sequential_storage::cache::Cache;
use sequential_storage::cache::key_pointers::ArrayKeyPointers;
use sequential_storage::cache::page_pointers::ArrayPagePointers;
use sequential_storage::cache::page_states::ArrayPageStates;
use sequential_storage::map::{MapConfig, MapStorage};

use super::{CHIP_SIZE, Results, Subject, Table, formatted, updates, wear};

const SECTOR: usize = 4096;
const SECTORS: usize = CHIP_SIZE as usize / SECTOR;

type Job = fn() -> Results;

pub const ALL: [(&str, Job); 3] = [
    ("ekv_", measure::<Ekv>),
    ("sequential_storage_", measure::<Sequential>),
    ("littlefs2_", || [measure::<Littlefs>(), littlefs_overwrite()].concat()),
];

fn measure<S: Subject>() -> Results {
    [updates::<S>(&formatted::<S>(Geometry::nor(CHIP_SIZE))), wear::<S>(0.0)].concat()
}

/// Our SPI driver, in the shape that each peer wants.
struct Driver(SpiNor<SpiChip>);
type Error = <SpiNor<SpiChip> as ErrorType>::Error;

impl Driver {
    fn new(chip: &Simulator) -> Self {
        Self(SpiNor::new(chip.spi()).unwrap())
    }
}

struct Ekv;
type EkvTable = ekv::Database<Driver, NoopRawMutex>;

impl ekv::flash::Flash for Driver {
    type Error = Error;

    fn page_count(&self) -> usize {
        SECTORS
    }

    async fn erase(&mut self, page: ekv::flash::PageID) -> Result<(), Error> {
        let start = page.index() * SECTOR;
        self.0.erase(start as u32, (start + SECTOR) as u32)
    }

    async fn read(
        &mut self,
        page: ekv::flash::PageID,
        offset: usize,
        data: &mut [u8],
    ) -> Result<(), Error> {
        self.0.read((page.index() * SECTOR + offset) as u32, data)
    }

    async fn write(
        &mut self,
        page: ekv::flash::PageID,
        offset: usize,
        data: &[u8],
    ) -> Result<(), Error> {
        self.0.write((page.index() * SECTOR + offset) as u32, data)
    }
}

impl Table for EkvTable {
    fn put(&mut self, key: u32, value: &[u8]) {
        let mut transaction = block_on(self.write_transaction());
        block_on(transaction.write(&key.to_be_bytes(), value)).unwrap();
        block_on(transaction.commit()).unwrap();
    }

    fn get(&mut self, key: u32) -> Vec<u8> {
        let (transaction, mut value) = (block_on(self.read_transaction()), [0; 1024]);
        let length = block_on(transaction.read(&key.to_be_bytes(), &mut value)).unwrap();
        value[..length].to_vec()
    }
}

impl Subject for Ekv {
    const COLD_VALUE: usize = 1000;

    fn format(chip: &Simulator) {
        block_on(EkvTable::new(Driver::new(chip), ekv::Config::default()).format()).unwrap();
    }

    fn with(chip: &Simulator, work: impl FnOnce(&mut dyn Table)) {
        let mut table = EkvTable::new(Driver::new(chip), ekv::Config::default());
        block_on(table.mount()).unwrap();
        work(&mut table);
    }
}

struct Sequential;
/// It has room for every key.
type FullCache =
    Cache<ArrayPageStates<SECTORS>, ArrayPagePointers<SECTORS>, ArrayKeyPointers<u32, 4096>, u32>;

impl ErrorType for Driver {
    type Error = Error;
}

impl asynchronous::ReadNorFlash for Driver {
    const READ_SIZE: usize = 1;

    async fn read(&mut self, offset: u32, bytes: &mut [u8]) -> Result<(), Error> {
        self.0.read(offset, bytes)
    }

    fn capacity(&self) -> usize {
        self.0.capacity()
    }
}

impl asynchronous::NorFlash for Driver {
    const WRITE_SIZE: usize = 4;
    const ERASE_SIZE: usize = SECTOR;

    async fn erase(&mut self, from: u32, to: u32) -> Result<(), Error> {
        self.0.erase(from, to)
    }

    async fn write(&mut self, offset: u32, bytes: &[u8]) -> Result<(), Error> {
        self.0.write(offset, bytes)
    }
}

impl Table for MapStorage<u32, Driver, FullCache> {
    fn put(&mut self, key: u32, value: &[u8]) {
        block_on(self.store_item(&mut [0; 1024], &key, &value)).unwrap();
    }

    fn get(&mut self, key: u32) -> Vec<u8> {
        block_on(self.fetch_item::<&[u8]>(&mut [0; 1024], &key)).unwrap().unwrap().to_vec()
    }
}

impl Subject for Sequential {
    const COLD_VALUE: usize = 1000;

    /// An erased chip is an empty map.
    fn format(_: &Simulator) {}

    fn with(chip: &Simulator, work: impl FnOnce(&mut dyn Table)) {
        let cache = FullCache::new(Default::default(), Default::default(), Default::default());
        work(&mut MapStorage::new(Driver::new(chip), MapConfig::new(0..CHIP_SIZE), cache));
    }
}

struct Littlefs;

fn moved(result: Result<(), Error>, length: usize) -> littlefs2::io::Result<usize> {
    result.map(|()| length).map_err(|_| littlefs2::io::Error::IO)
}

impl littlefs2::driver::Storage for Driver {
    const READ_SIZE: usize = 4;
    const WRITE_SIZE: usize = 4;
    const BLOCK_SIZE: usize = SECTOR;
    const BLOCK_COUNT: usize = SECTORS;
    /// The middle of the range that littlefs suggests for levelling wear.
    const BLOCK_CYCLES: isize = 500;
    type CACHE_SIZE = littlefs2::consts::U256;
    type LOOKAHEAD_SIZE = littlefs2::consts::U16;

    fn read(&mut self, offset: usize, bytes: &mut [u8]) -> littlefs2::io::Result<usize> {
        moved(self.0.read(offset as u32, bytes), bytes.len())
    }

    fn write(&mut self, offset: usize, bytes: &[u8]) -> littlefs2::io::Result<usize> {
        moved(self.0.write(offset as u32, bytes), bytes.len())
    }

    fn erase(&mut self, offset: usize, length: usize) -> littlefs2::io::Result<usize> {
        moved(self.0.erase(offset as u32, (offset + length) as u32), length)
    }
}

fn file(key: u32) -> PathBuf {
    key.to_string().as_str().try_into().unwrap()
}

impl Table for &Filesystem<'_, Driver> {
    fn put(&mut self, key: u32, value: &[u8]) {
        self.write(&file(key), value).unwrap();
    }

    fn get(&mut self, key: u32) -> Vec<u8> {
        let mut value = vec![0; Littlefs::COLD_VALUE];
        let length = self.open_file_and_then(&file(key), |file| file.read(&mut value)).unwrap();
        value[..length].to_vec()
    }
}

impl Subject for Littlefs {
    const COLD_VALUE: usize = 64 << 10;

    fn format(chip: &Simulator) {
        Filesystem::format(&mut Driver::new(chip)).unwrap();
    }

    fn with(chip: &Simulator, work: impl FnOnce(&mut dyn Table)) {
        let (mut allocation, mut driver) = (Filesystem::allocate(), Driver::new(chip));
        work(&mut &Filesystem::mount(&mut allocation, &mut driver).unwrap());
    }
}

/// The other peers hold no values of this size. littlefs rewrites a file from the change on, so
/// one in the middle stands for the mean.
fn littlefs_overwrite() -> Results {
    let chip = formatted::<Littlefs>(Geometry::nor(CHIP_SIZE));
    let programmed = Filesystem::mount_and_then(&mut Driver::new(&chip), |files| {
        files.write(&file(0), &noise(1, 1 << 20))?;
        let before = chip.counts().programmed_bytes;
        files.open_file_with_options_and_then(
            |options| options.write(true),
            &file(0),
            |file| {
                file.seek(littlefs2::io::SeekFrom::Start(1 << 19))?;
                file.write_all(&[0; 100])
            },
        )?;
        Ok(chip.counts().programmed_bytes - before)
    });
    vec![("overwrite_programmed", programmed.unwrap() as f64)]
}
