//! One client's standing with the device.

use std::fmt::Display;

use tracing::warn;

use crate::device::Device;

/// After this many, faults are logged ever more rarely, so that a guest cannot fill the log.
const FAULTS_LOGGED: u64 = 32;

/// A client waits for the disk once in so many bytes, so one that writes little hardly ever does.
const PACE: usize = 1 << 20;

pub struct Nexus {
    pub device: Device,
    /// The number by which the device and the log know this client.
    pub id: u64,
    faults: u64,
    unpaced: usize,
}

impl Nexus {
    pub fn new(device: Device, id: u64) -> Self {
        Self { device, id, faults: 0, unpaced: 0 }
    }

    /// Call it before running a command that brings this many bytes.
    pub fn pace(&mut self, bytes: usize) {
        self.unpaced += bytes;
        if self.unpaced >= PACE {
            self.unpaced = 0;
            self.device.pace();
        }
    }

    /// Drops the client's parked commands and unfinished puts.
    pub fn reset(&self) {
        self.device.with(|image| image.disconnect(self.id));
    }

    /// Logs something that the client's driver did wrong.
    pub fn report(&mut self, fault: impl Display) {
        self.faults += 1;
        if self.faults <= FAULTS_LOGGED || self.faults.is_power_of_two() {
            warn!("client {}, fault {}: {fault}", self.id, self.faults);
        }
    }
}

/// What a virtio-scsi LUN field points at.
#[derive(Clone, Copy, PartialEq)]
pub enum Addressee {
    Osd,
    OtherLun,
    OtherTarget,
}

impl Addressee {
    pub fn of(lun: &[u8]) -> Self {
        match lun {
            // Drivers use peripheral (00h) or flat (40h) addressing.
            [1, 0, 0 | 0x40, 0, 0, 0, 0, 0] => Self::Osd,
            [1, 0, ..] => Self::OtherLun,
            _ => Self::OtherTarget,
        }
    }
}
