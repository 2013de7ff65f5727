//! What the cases share. Each starts on a device that holds only the partition [`P`].

use std::fmt::Debug;
use std::io::Read;

use anyhow::Result;
use osd_initiator::protocol::FIRST_ID;
use osd_initiator::{Cause, ObjectId, Osd};

pub const P: u64 = FIRST_ID;
pub const FILE: ObjectId = ObjectId::new(P, FIRST_ID);
pub const OTHER: ObjectId = ObjectId::new(P, FIRST_ID + 1);

#[track_caller]
pub fn refused<T: Debug>(result: osd_initiator::Result<T>, cause: Cause) {
    assert_eq!(result.as_ref().err().and_then(|error| error.cause()), Some(cause), "{result:?}");
}

pub fn all<T>(items: impl Iterator<Item = osd_initiator::Result<T>>) -> Result<Vec<T>> {
    Ok(items.collect::<Result<_, _>>()?)
}

pub fn contents(osd: &mut Osd, id: ObjectId) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    osd.object(id).read_to_end(&mut bytes)?;
    Ok(bytes)
}

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
