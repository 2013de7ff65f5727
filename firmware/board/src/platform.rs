//! The board's time, randomness and log, as the device sees them.

use chacha20::ChaCha20Rng;
use chacha20::rand_core::{Rng, SeedableRng};
use osd_core::{Event, Level, Platform};
use osd_protocol::handover::Handover;

use crate::machine;

/// The machine has neither a calendar nor a source of entropy. Both come from the launcher.
pub struct Board {
    /// What to add to the timer's milliseconds, modulo 2^64.
    epoch: u64,
    generator: ChaCha20Rng,
}

impl Board {
    pub fn new(handover: &Handover) -> Self {
        Self { epoch: handover.time.get(), generator: ChaCha20Rng::from_seed(handover.seed) }
    }
}

impl Platform for Board {
    fn now(&mut self) -> u64 {
        self.epoch.wrapping_add(machine::microseconds() / 1000)
    }

    fn set_clock(&mut self, now: u64) -> bool {
        self.epoch = now.wrapping_sub(machine::microseconds() / 1000);
        true
    }

    fn random(&mut self) -> u64 {
        self.generator.next_u64()
    }

    fn report(&mut self, event: &Event) {
        match event.level() {
            Level::Error => defmt::error!("{}", event),
            Level::Warning => defmt::warn!("{}", event),
            Level::Information => defmt::info!("{}", event),
            _ => defmt::debug!("{}", event),
        }
    }
}
