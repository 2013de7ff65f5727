//! Functions in the device: loading, binding, filters and codecs.

mod codecs;
mod filters;
mod library;
mod programs;

use osd_initiator::{ObjectId, Osd};
use osd_runtime::Kind;
use osd_tests::functions::{filter_from_text, sign, signed, vendor_key};
use osd_tests::simulation::{Disk, Rig, object};

const FILE: ObjectId = object(0);
const PARTITION: ObjectId = ObjectId::partition(FILE.partition);
const KEY: &[u8] = b"key=000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f";

/// A device with one partition, which trusts the vendor of the tests.
fn device(size: usize) -> (Rig, Disk, Osd) {
    let (rig, disk) = Rig::new(size);
    let mut osd = rig.osd();
    osd.trust_vendor(vendor_key()).unwrap();
    osd.create_partition(FILE.partition).unwrap();
    (rig, disk, osd)
}

fn load(osd: &mut Osd, name: &str) -> ObjectId {
    osd.load_function(ObjectId::partition(1), &signed(name)).unwrap()
}

fn load_text(osd: &mut Osd, instructions: &str) -> ObjectId {
    let file = sign("test", Kind::Filter, &filter_from_text(instructions));
    osd.load_function(ObjectId::partition(1), &file).unwrap()
}

/// Binds LZ4 and then the cipher.
fn compress_and_encrypt(osd: &mut Osd, holder: ObjectId) -> [ObjectId; 2] {
    let [lz4, cipher] = ["lz4", "xchacha20poly1305"].map(|name| load(osd, name));
    osd.bind(holder, 1, lz4, b"").unwrap();
    osd.bind(holder, 2, cipher, KEY).unwrap();
    [lz4, cipher]
}

/// All that reading gives, which with filters is not the logical length.
fn output(osd: &mut Osd, id: ObjectId) -> osd_initiator::Result<Vec<u8>> {
    let (mut all, mut buffer) = (Vec::new(), vec![0; 100_000]);
    loop {
        let length = osd.read(id, all.len() as u64, &mut buffer)?;
        all.extend(&buffer[..length]);
        if length < buffer.len() {
            return Ok(all);
        }
    }
}

/// Lines of a key, a value below 100 and a word that shows plain text.
fn table(rows: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(rows as u64);
    (0..rows)
        .flat_map(|row| format!("{row},{},confidential\n", rng.u32(..100)).into_bytes())
        .collect()
}

fn contains(haystack: &[u8], needle: &[u8]) -> bool {
    haystack.windows(needle.len()).any(|window| window == needle)
}
