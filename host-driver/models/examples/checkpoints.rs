//! Checkpoints four ranks both ways: `cargo run -p osd-models --example checkpoints [DEVICE...]`.

mod devices;

use osd_models::{Checkpoints, Error, Layout, Part};

const PARTITION: u64 = 0xc4_0000;
const RANKS: u32 = 4;
const STATE: u64 = 3 << 20;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (_folder, devices) = devices::open()?;
    let count = devices.len();
    let mut checkpoints = Checkpoints::create(devices, PARTITION)?;
    let parts = (0..RANKS as usize).map(|index| Part { device: index % count, size: STATE });
    let parts: Vec<_> = parts.collect();
    let layouts = [Layout::NToN(parts.clone()), Layout::NTo1 { ranks: RANKS, block: 512, parts }];
    let state = |rank| vec![b'a' + rank as u8; STATE as usize];

    for (step, layout) in (1..).zip(&layouts) {
        let draft = checkpoints.begin(layout)?;
        // In a real job each rank does this in its own process, after `Checkpoints::open`.
        for rank in 0..RANKS {
            assert!(matches!(checkpoints.publish(draft, step), Err(Error::Incomplete(_))));
            checkpoints.write(draft, rank, &state(rank))?;
        }
        checkpoints.publish(draft, step)?;
    }

    for step in checkpoints.list()? {
        let checkpoint = checkpoints.get(step)?;
        assert!(checkpoints.read(&checkpoint, 2)? == state(2));
        let mut sample = [0; 8];
        checkpoints.read_at(&checkpoint, 508, &mut sample)?;
        println!("checkpoint {step} has {} at offset 508", sample.escape_ascii());
    }
    Ok(())
}
