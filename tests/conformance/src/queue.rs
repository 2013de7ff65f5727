//! Many commands in flight.

use anyhow::{Context, Result};
use osd_initiator::protocol::record::{Records, Versioning};
use osd_initiator::{Cause, Error, Io, Osd};

use crate::kit::*;

const COMMANDS: u64 = 40;
const SIZE: usize = 700;

/// Runs a command for each tag, with that tag's noise in its buffer. Returns what each read.
fn run_all(osd: &mut Osd, io: impl Fn(u64) -> Io) -> Result<Vec<Vec<u8>>> {
    let (mut queue, mut tags) = (osd.queue(8, SIZE)?, 0..COMMANDS);
    let mut read = vec![None; COMMANDS as usize];
    loop {
        while queue.in_flight() < queue.depth()
            && let Some(tag) = tags.next()
        {
            queue.buffer()?.copy_from_slice(&noise(tag, SIZE));
            queue.submit(tag, io(tag))?;
        }
        let Some(completed) = queue.complete()? else { break };
        let earlier = read[completed.tag as usize].replace(completed.result?.data.to_vec());
        assert!(earlier.is_none(), "command {} has completed twice", completed.tag);
    }
    read.into_iter().collect::<Option<_>>().context("a command never completed")
}

pub fn many_in_flight(osd: &mut Osd) -> Result<()> {
    let expected: Vec<_> = (0..COMMANDS).map(|tag| noise(tag, SIZE)).collect();
    osd.create(FILE)?;
    run_all(osd, |tag| Io::write(FILE, tag * SIZE as u64, SIZE).fua())?;
    assert!(contents(osd, FILE)? == expected.concat());
    assert!(run_all(osd, |tag| Io::read(FILE, tag * SIZE as u64, SIZE))? == expected);

    let record = |first| Records { object: 1, fork: 2, first, last: first };
    run_all(osd, |tag| Io::write_records(P, record(tag), Versioning::Auto, SIZE))?;
    assert!(run_all(osd, |tag| Io::read_record(P, 1, 2, tag))? == expected);

    osd.set_length(FILE, 0)?;
    run_all(osd, |_| Io::append(FILE, SIZE))?;
    let appended = contents(osd, FILE)?;
    assert_eq!(appended.len(), COMMANDS as usize * SIZE);
    assert!(expected.iter().all(|piece| appended.chunks(SIZE).any(|it| it == piece)));
    Ok(())
}

pub fn refusals_leave_the_queue_running(osd: &mut Osd) -> Result<()> {
    osd.put(FILE, &b"short"[..], None)?;
    let mut queue = osd.queue(2, SIZE)?;
    assert!(matches!(queue.submit(0, Io::read(FILE, 0, SIZE + 1)), Err(Error::TooLarge { .. })));
    queue.submit(1, Io::read(OTHER, 0, SIZE))?;
    queue.submit(2, Io::read(FILE, 0, SIZE))?;
    assert!(matches!(queue.submit(3, Io::flush()), Err(Error::Invalid(_))));
    refused(queue.complete_oldest()?.context("no first")?.result, Cause::NoSuchObject);
    assert_eq!(queue.complete_oldest()?.context("no second")?.result?.data, b"short");

    queue.buffer()?[0] = b'!';
    queue.submit(4, Io::append(FILE, 1))?;
    drop(queue);
    assert_eq!(contents(osd, FILE)?, b"short!");
    Ok(())
}
