//! Mounting flash images. The first byte picks NOR or NAND, and each part overwrites a place in the
//! sample. The frames there get right checksums.

use std::ops::Range;
use std::sync::LazyLock;

use osd_flash::sim::Simulator;
use osd_flash::{Flash, Geometry, Kind};
use osd_store::MIN_MEMORY;

use super::Target;
use super::stage::{apply, exercise, furnish, patch};
use crate::simulation::{Rig, dump};

pub const FLASH: Target = Target { name: "flash", run, seeds };

const HEADER: usize = 16;
const START: u8 = 0;
const START_LENGTH: usize = 76;
/// The kinds of frame that hold the store's bytes.
const SECTORS: [u8; 2] = [1, 7];

struct Sample {
    geometry: Geometry,
    image: Vec<u8>,
    /// The places of each frame's header and payload.
    frames: Vec<(usize, Range<usize>)>,
}

static SAMPLES: LazyLock<[Sample; 2]> =
    LazyLock::new(|| [Geometry::nor(2 << 20), Geometry::nand(112, 16 << 10, 1024)].map(sample));

fn payload_at(geometry: Geometry, image: &[u8], header: usize) -> Range<usize> {
    let word = u64::from_le_bytes(*image[header..].first_chunk().unwrap());
    let length =
        if word as u8 & 7 == START { START_LENGTH } else { (word >> 25) as usize & 0x1fff };
    let start = match geometry.kind {
        Kind::Nor => header + HEADER,
        _ => header - 4 - geometry.page_size as usize,
    };
    start..image.len().min(start + length)
}

fn sample(geometry: Geometry) -> Sample {
    let chip = Simulator::blank(geometry, 1);
    Rig::format_flash(&chip);
    furnish(&Rig::mount_flash(&chip, MIN_MEMORY).unwrap());
    let image = dump(&chip);
    let is_header = |at: &usize| {
        let (fields, checksum) = image[*at..][..HEADER].split_at(12);
        crc32fast::hash(fields).to_le_bytes() == checksum
    };
    let headers = (0..image.len() - HEADER).step_by(4).filter(is_header);
    let frames = headers.map(|at| (at, payload_at(geometry, &image, at))).collect();
    Sample { geometry, image, frames }
}

fn run(input: &[u8]) -> bool {
    let Some((choice, input)) = input.split_first() else { return false };
    let Sample { geometry, image, frames } = &SAMPLES[usize::from(choice & 1)];
    let mut image = image.clone();
    for changed in apply(&mut image, input) {
        let meets = |part: &Range<usize>| part.start < changed.end && changed.start < part.end;
        for (at, _) in frames.iter().filter(|(at, it)| meets(&(*at..at + HEADER)) || meets(it)) {
            let checksum = crc32fast::hash(&image[payload_at(*geometry, &image, *at)]);
            let header = &mut image[*at..][..HEADER];
            header[8..12].copy_from_slice(&checksum.to_le_bytes());
            let checksum = crc32fast::hash(&header[..12]);
            header[12..].copy_from_slice(&checksum.to_le_bytes());
        }
    }
    let chip = Simulator::new(*geometry, image, 1);
    let rig = Rig::mount_flash(&chip, MIN_MEMORY).or_else(|_| {
        Flash::salvage(chip.chip()?, &mut vec![0; geometry.memory()])?;
        Rig::mount_flash(&chip, MIN_MEMORY)
    });
    rig.inspect(exercise).is_ok()
}

/// The newest frames of each kind: their headers, and the payloads that are the layer's own.
fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (choice, Sample { image, frames, .. }) in (0..).zip(&*SAMPLES) {
        for kind in 0..8 {
            let of_kind = frames.iter().rev().filter(|(at, _)| image[*at] & 7 == kind);
            for (at, payload) in of_kind.take(12) {
                let own = (!SECTORS.contains(&kind)).then(|| payload.clone());
                for place in [own, Some(*at..at + 8)].into_iter().flatten() {
                    seeds.push([vec![choice], patch(image, place)].concat());
                }
            }
        }
    }
    seeds
}
