//! Files a letter: `cargo run -p osd-models --example directories [DEVICE]`.

mod devices;

use osd_models::{Directory, Error, Fork, transact};

const CONTAINER: u64 = 0xd1_0000;
const INBOX: Directory = Directory::new(Fork { object: 1, fork: 1 });
const ARCHIVE: Directory = Directory::new(Fork { object: 2, fork: 1 });

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (_folder, mut devices) = devices::open()?;
    let osd = &mut devices[0];

    let first = transact(osd, CONTAINER, |t| INBOX.create(t, b"letter", b"first"))?;
    let again = transact(osd, CONTAINER, |t| INBOX.create(t, b"letter", b"second"));
    assert!(matches!(again, Err(Error::Exists(_))));

    // Both directories change in one batch.
    transact(osd, CONTAINER, |t| {
        INBOX.rename(t, b"letter", ARCHIVE, b"old letter")?;
        INBOX.create(t, b"letter", b"second")
    })?;
    let stale = transact(osd, CONTAINER, |t| INBOX.update(t, &first, b"first, corrected"));
    assert!(matches!(stale, Err(Error::Stale)));

    for (title, directory) in [("inbox", INBOX), ("archive", ARCHIVE)] {
        for entry in transact(osd, CONTAINER, |t| directory.list(t))? {
            println!("{title}/{}: {}", entry.name.escape_ascii(), entry.value.escape_ascii());
            transact(osd, CONTAINER, |t| directory.remove(t, &entry.name))?;
        }
    }
    Ok(osd.flush()?)
}
