//! Right checksums for a changed image with small blocks, as `docs/format.md` defines them.

use std::ops::Range;

/// The size of a block.
pub const BLOCK: usize = 1024;
/// Where the journal starts.
pub const JOURNAL: usize = 8192;

fn number<const N: usize>(image: &[u8], at: usize) -> [u8; N] {
    *image[at..].first_chunk().unwrap()
}

fn crc(seed: u32, parts: &[&[u8]]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(seed);
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}

fn page_checksum(image: &[u8], block: usize) -> [u8; 4] {
    let seed = u64::from_le_bytes(number(image, 32)) ^ block as u64;
    crc((seed ^ seed >> 32) as u32, &[&image[block * BLOCK..][4..BLOCK]]).to_le_bytes()
}

/// The blocks that are sound pages.
pub fn pages_of(image: &[u8]) -> Vec<usize> {
    let is_page = |block: &usize| number(image, block * BLOCK) == page_checksum(image, *block);
    (0..image.len() / BLOCK).filter(is_page).collect()
}

/// Makes a block a sound page.
pub fn sign_page(image: &mut [u8], block: usize) {
    let checksum = page_checksum(image, block);
    image[block * BLOCK..][..4].copy_from_slice(&checksum);
}

/// Makes the first superblock sound, and the second its copy.
pub fn sign_superblocks(image: &mut [u8]) {
    let checksum = crc(0, &[&image[..508]]);
    image[508..512].copy_from_slice(&checksum.to_le_bytes());
    image.copy_within(..512, 4096);
}

/// Makes a chain of the fragments in a journal of `size` bytes, and returns their places.
pub fn sign_journal(image: &mut [u8], size: usize) -> Vec<Range<usize>> {
    const SEAL: u32 = 3;
    let epoch = u64::from_le_bytes(number(image, 48)).wrapping_add(1).to_le_bytes();
    let mut chain = crc(u32::from_le_bytes(number(image, 32)), &[&epoch]);
    let (mut at, mut fragments) = (JOURNAL, Vec::new());
    loop {
        let word = u32::from_le_bytes(number(image, at));
        let (kind, end) = (word >> 30, at + 8 + (word << 2 >> 2) as usize);
        if kind == SEAL && at + 8 < JOURNAL + size {
            at += 8;
        } else if kind == 0 || end > JOURNAL + size {
            return fragments;
        } else {
            chain = crc(chain, &[&word.to_le_bytes(), &image[at + 8..end]]);
            image[at + 4..at + 8].copy_from_slice(&chain.to_le_bytes());
            fragments.push(at..end);
            at = end.next_multiple_of(4);
        }
    }
}
