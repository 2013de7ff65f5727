//! Directories, tables and checkpoints, with clients that race and die and devices that lose power.

mod checkpoints;
mod directories;
mod limits;
mod table;

use std::sync::Arc;

use osd_tests::cluster::{Client, Fate};

const CONTAINER: u64 = 0x2_0000;
const DEVICE_SIZE: usize = 8 << 20;

/// Runs `scenario` with an incident before the first command, then the second, and so on, until it
/// ends without one. It gets a client and the number of commands to let pass.
fn at_every_command(mut scenario: impl FnMut(&Arc<Client>, usize)) {
    for commands in 0.. {
        let client = Client::new();
        scenario(&client, commands);
        if !client.call_off() {
            return assert!(commands > 0);
        }
    }
}

fn killed() -> Fate {
    Fate::Killed
}
