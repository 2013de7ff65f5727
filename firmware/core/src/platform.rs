//! What the device needs from its surroundings, besides a medium.

use osd_protocol::Sense;

/// Clock, randomness and an optional listener.
pub trait Platform {
    /// Milliseconds since 1970. It may jump.
    fn now(&mut self) -> u64;
    /// A number that clients cannot predict.
    fn random(&mut self) -> u64;
    /// Hears of each OSD command once it has run.
    fn observe(&mut self, _exchange: &Exchange<'_>) {}
}

/// An OSD command, out of its envelope, and its reply.
#[derive(Clone, Copy, Debug)]
pub struct Exchange<'a> {
    /// The connection that it came on.
    pub nexus: u64,
    /// The 236-byte CDB.
    pub cdb: &'a [u8],
    /// The command's data-out buffer.
    pub data_out: &'a [u8],
    /// The size of its data-in buffer.
    pub data_in_size: usize,
    /// What it put there.
    pub data_in: &'a [u8],
    /// The sense data, unless the status is GOOD.
    pub sense: Option<&'a Sense>,
}
