//! All that a device holds, as lines of text.

use std::fmt::Write;
use std::io::Read;

use osd_initiator::{AttributeId, Listing, ObjectId, Osd, Result};
use osd_protocol::attribute::{page, page_offset, root, user};
use osd_protocol::record::{Condition, Level, Records};

use crate::simulation::entities;

/// Whether a migration, or another firmware, may change its value.
fn is_derived(id: AttributeId) -> bool {
    let of_the_firmware = [
        root::ADJUSTABLE_CLOCK,
        root::FORMAT_VERSION,
        root::NEWEST_NONCE,
        root::OLDEST_NONCE,
        root::SUPPORTED_METHODS,
    ];
    let sizes = [user::USED_CAPACITY, user::DATA_SPACE].map(|size| size.number);
    match page_offset(id.page) {
        _ if id.number == 0 || id.page == page::CURRENT_COMMAND => true,
        _ if id.page == root::NAME.page => ![root::NAME, root::SYSTEM_ID].contains(&id),
        Some(page::DIRECTORY) => true,
        Some(page::INFORMATION) => sizes.contains(&id.number),
        _ => of_the_firmware.contains(&id),
    }
}

fn digest(bytes: &[u8]) -> String {
    match bytes.len() {
        ..=32 => hex::encode(bytes),
        length => format!("{length} bytes with CRC {:08x}", crc32fast::hash(bytes)),
    }
}

fn list(osd: &mut Osd, listing: Listing) -> Vec<u64> {
    osd.list(listing).collect::<Result<_>>().unwrap()
}

/// One line for each attribute, object's data, collection and fork of [`super::CONTAINER`].
pub fn describe(osd: &mut Osd) -> String {
    let (mut text, mut holders) = (String::new(), vec![ObjectId::ROOT]);
    for partition in [vec![1], list(osd, Listing::Partitions)].concat() {
        let named = |object| ObjectId::new(partition, object);
        for id in list(osd, Listing::Objects(partition)).into_iter().map(named) {
            let mut data = Vec::new();
            osd.object(id).read_to_end(&mut data).unwrap();
            writeln!(text, "{id} data {}", digest(&data)).unwrap();
            holders.push(id);
        }
        if !named(0).in_function_partition() {
            holders.push(named(0));
            for id in list(osd, Listing::Collections(partition)).into_iter().map(named) {
                writeln!(text, "{id} members {:x?}", list(osd, Listing::Members(id))).unwrap();
                holders.push(id);
            }
        }
    }
    for id in holders {
        let all = osd.get_attributes(id, &[AttributeId::new(u32::MAX, u32::MAX)]).unwrap();
        for (name, value) in all.iter().filter(|(name, _)| !is_derived(*name)) {
            let AttributeId { page, number } = name;
            writeln!(text, "{id} attribute {page:#x}:{number:#x} {}", digest(value)).unwrap();
        }
    }
    for fork in entities(osd, super::CONTAINER, Level::Forks(0)).unwrap() {
        let all = Records { object: 0, fork, first: 0, last: u64::MAX };
        let answer = osd.read_records(super::CONTAINER, all, Condition::None).unwrap();
        let runs =
            answer.runs.iter().map(|run| [run.first, run.last, run.length.into(), run.version]);
        writeln!(text, "fork {fork:#x} {:x?} {}", Vec::from_iter(runs), digest(&answer.data))
            .unwrap();
    }
    text
}
