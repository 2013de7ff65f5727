//! The log of what one client's driver does wrong.

use std::fmt::Display;

use tracing::warn;

/// After this many, faults are logged ever more rarely, so that a guest cannot fill the log.
const FAULTS_LOGGED: u64 = 32;

pub struct Complaints {
    client: u64,
    faults: u64,
}

impl Complaints {
    pub fn new(client: u64) -> Self {
        Self { client, faults: 0 }
    }

    pub fn report(&mut self, fault: impl Display) {
        self.faults += 1;
        if self.faults <= FAULTS_LOGGED || self.faults.is_power_of_two() {
            warn!("client {}, fault {}: {fault}", self.client, self.faults);
        }
    }
}
