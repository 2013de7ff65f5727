//! The bytes of user objects.

use anyhow::Result;
use osd_initiator::{Cause, Form, Osd};

use crate::kit::*;

pub fn reads_and_writes(osd: &mut Osd) -> Result<()> {
    osd.create_and_write(FILE, 2, b"abc")?;
    assert_eq!(osd.append(FILE, b"de")?, 5);
    assert_eq!(contents(osd, FILE)?, b"\0\0abcde");
    assert_eq!(osd.read(FILE, 7, &mut [0; 4])?, 0);
    refused(osd.read(FILE, 8, &mut [0; 4]), Cause::StartBeyondEnd);
    refused(osd.clear(FILE, u64::MAX, 2), Cause::RangeOverflow);

    let (far, mut around) = (1 << 60, [1; 4]);
    osd.write(FILE, far, b"yz")?;
    assert_eq!((osd.read(FILE, far - 2, &mut around)?, &around), (4, b"\0\0yz"));
    osd.set_length(FILE, 2 * far)?;
    let holes = all(osd.map(FILE, 0))?.into_iter().filter(|stretch| stretch.hole);
    assert_eq!(holes.map(|hole| hole.length).sum::<u64>(), 2 * far - 7);
    Ok(())
}

pub fn transfers_beyond_one_command(osd: &mut Osd) -> Result<()> {
    let data = noise(1, osd.limits().max_data + 4099);
    osd.put(FILE, &data[..], None)?;
    assert!(contents(osd, FILE)? == data);
    osd.put(FILE, &[][..], None)?;
    assert_eq!(osd.length(FILE)?, 0);
    osd.write(FILE, 1, &data)?;
    let mut back = vec![0; data.len()];
    assert_eq!(osd.read(FILE, 1, &mut back)?, data.len());
    assert!(back == data);
    Ok(())
}

pub fn random_edits(osd: &mut Osd) -> Result<()> {
    let (mut random, mut model) = (fastrand::Rng::with_seed(1), noise(1, 20_000));
    osd.put(FILE, &model[..], None)?;
    for step in 0..60 {
        let (start, data) = (random.usize(..=model.len()), noise(step, random.usize(1..3000)));
        let (offset, length) = (start as u64, data.len() as u64);
        let covered = start..model.len().min(start + data.len());
        match step % 5 {
            0 => osd.write(FILE, offset, &data).map(|()| drop(model.splice(covered, data)))?,
            1 | 2 => {
                osd.insert(FILE, offset, &data).map(|()| drop(model.splice(start..start, data)))?
            }
            3 => osd.cut(FILE, offset, length).map(|()| drop(model.drain(covered)))?,
            _ => {
                osd.clear(FILE, offset, length)?;
                model.splice(covered, vec![0; data.len()]);
            }
        }
        assert_eq!(osd.length(FILE)?, model.len() as u64, "step {step}");
    }
    assert!(contents(osd, FILE)? == model);
    osd.set_length(FILE, 100)?;
    assert_eq!(contents(osd, FILE)?, model[..100]);
    Ok(())
}

pub fn ranges(osd: &mut Osd) -> Result<()> {
    let ranges: Vec<_> = (0..50).map(|index| index * 66..index * 66 + 64).collect();
    osd.create(FILE)?;
    for (seed, form) in (0..).zip([Form::Strided, Form::List, Form::Continuation]) {
        let data = noise(seed, 50 * 64);
        osd.write_ranges(FILE, &ranges, &data, form)?;
        assert!(contents(osd, FILE)? == data.chunks(64).collect::<Vec<_>>().join(&[0, 0][..]));
        let mut back = vec![0; data.len()];
        assert_eq!(osd.read_ranges(FILE, &ranges, &mut back, form)?, data.len());
        assert!(back == data, "{form:?}");
    }
    osd.write_ranges(FILE, &[0..3, 1..2], b"abcX", Form::List)?;
    assert_eq!(contents(osd, FILE)?[..3], *b"aXc", "the later segment wins");
    Ok(())
}

/// Two objects that grow in turn each stay in one piece, because the device knows their sizes.
pub fn preallocation(osd: &mut Osd) -> Result<()> {
    const STEP: usize = 4096;
    for id in [FILE, OTHER] {
        osd.create(id)?;
        osd.inform_size(id, 4 * STEP as u64)?;
    }
    for (seed, id) in (0..8).zip([FILE, OTHER].into_iter().cycle()) {
        osd.append(id, &noise(seed, STEP))?;
    }
    for id in [FILE, OTHER] {
        osd.close_object(id)?;
        let extents = all(osd.extents(id))?;
        assert_eq!(extents.iter().map(|extent| extent.bytes).sum::<u64>(), 4 * STEP as u64);
        let joined =
            extents.is_sorted_by(|one, next| one.address.map(|at| at + one.bytes) == next.address);
        assert!(joined, "{extents:?}");
    }
    Ok(())
}
