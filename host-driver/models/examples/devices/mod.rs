//! The devices that an example runs on.

use std::env;
use std::error::Error;
use std::path::PathBuf;

use osd_initiator::{Options, Osd};
use tempfile::TempDir;

/// Opens the devices named on the command line. With none, makes three scratch images, which last
/// as long as the folder.
pub fn open() -> Result<(TempDir, Vec<Osd>), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    let named: Vec<_> = env::args_os().skip(1).filter(|_| !cfg!(test)).map(PathBuf::from).collect();
    let scratch =
        |name| Osd::format_image(folder.path().join(name), Some(64 << 20), Options::default());
    let devices: Result<_, _> = if named.is_empty() {
        ["a", "b", "c"].into_iter().map(scratch).collect()
    } else {
        named.iter().map(Osd::open).collect()
    };
    Ok((folder, devices?))
}

#[test]
fn the_example_runs() {
    super::main().unwrap();
}
