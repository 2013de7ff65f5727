//! A reader and a writer of 4 KiB, each with a connection and an object of its own.

use std::thread;
use std::time::Duration;

use osd_initiator::{ObjectId, Osd};
use osd_tests::programs::Daemon;
use osd_tests::simulation::object;

use super::connect;
use crate::beside::{Probe, read_4k, waits};
use crate::figures::{Figures, time};
use crate::size::sized;

pub const READ: ObjectId = object(0);
const WRITTEN: ObjectId = object(1);
const DATA: &[u8] = &[1; 4096];

pub struct Bystanders<'a> {
    figures: &'a Figures,
    reader: Osd,
    writer: Osd,
}

impl<'a> Bystanders<'a> {
    pub fn join(figures: &'a Figures, daemon: &Daemon) -> Self {
        let [reader, mut writer] = [(); 2].map(|()| connect(daemon));
        [READ, WRITTEN].into_iter().for_each(|id| _ = writer.put(id, DATA, None).unwrap());
        Self { figures, reader, writer }
    }

    pub fn read_beside(&mut self, name: &str, command: impl FnOnce() + Send) {
        report(self.figures, name, [&mut || read_4k(&mut self.reader, READ)], command);
    }

    pub fn read_and_write_beside(&mut self, name: &str, command: impl FnOnce() + Send) {
        let read = &mut || read_4k(&mut self.reader, READ);
        let write = &mut || self.writer.write(WRITTEN, 0, DATA).unwrap();
        report(self.figures, name, [read, write], command);
    }
}

fn report<const N: usize>(
    figures: &Figures,
    name: &str,
    probes: [Probe<'_>; N],
    command: impl FnOnce() + Send,
) {
    let mut seconds = 0.0;
    let waits = waits(probes, || {
        // The probes are under way when the command comes, and meet the work that it leaves behind.
        thread::sleep(Duration::from_millis(sized(50, 2)));
        seconds = time(command);
        thread::sleep(Duration::from_millis(sized(1000, 2)));
    });
    for (client, waits) in ["reader", "writer"].iter().zip(waits) {
        figures.report(&format!("{client}_wait_ms_{name}"), waits.last().unwrap() * 1e3);
    }
    figures.report(&format!("command_ms_{name}"), seconds * 1e3);
}
