//! `wofs insert` and `wofs cut`, through a mount or without one. Both sync before they end.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use wofs::{Ino, MAX_CHANGE, Options, Wofs, ioctl};

use crate::{Place, about, open};

pub fn insert(place: &Place, source: &Path, options: Options) -> Result<()> {
    let data: Box<dyn Read> = if source == "-" {
        Box::new(io::stdin())
    } else {
        let file = File::open(source).with_context(about(source))?;
        ensure!(file.metadata()?.len() <= MAX_CHANGE, "one insert brings at most 8 GiB");
        Box::new(file)
    };
    if !place.devices.is_empty() {
        return directly(place, options, |wofs, file| wofs.insert(file, place.offset, data));
    }
    on_mount(place, |file| {
        let path = place.file.canonicalize()?;
        let folder = path.parent().unwrap_or(&path);
        let mut scratch = tempfile::tempfile_in(folder).context("cannot make a file beside it")?;
        io::copy(&mut data.take(MAX_CHANGE + 1), &mut scratch)
            .with_context(|| format!("cannot copy {}", source.display()))?;
        Ok(ioctl::insert(file, place.offset, &scratch)?)
    })
}

pub fn cut(place: &Place, length: u64, options: Options) -> Result<()> {
    if !place.devices.is_empty() {
        return directly(place, options, |wofs, file| wofs.cut(file, place.offset, length));
    }
    on_mount(place, |file| Ok(ioctl::cut(file, place.offset, length)?))
}

fn directly(
    place: &Place,
    options: Options,
    change: impl FnOnce(&Wofs, Ino) -> wofs::Result<()>,
) -> Result<()> {
    let wofs = open(&place.devices, options)?;
    let found = wofs.resolve(place.file.as_os_str().as_bytes());
    found.and_then(|found| change(&wofs, found.ino)).with_context(about(&place.file))?;
    Ok(wofs.close()?)
}

fn on_mount(place: &Place, change: impl FnOnce(&File) -> Result<()>) -> Result<()> {
    let attempt = || {
        ensure!(place.file.metadata()?.is_file(), "not a regular file");
        let file = File::options().write(true).open(&place.file)?;
        // Cutting nothing shows what kind of file system it is.
        match ioctl::cut(&file, 0, 0) {
            Err(error) if error.raw_os_error() == Some(libc::ENOTTY) => {
                bail!("not on a Wofs mount")
            }
            probed => probed?,
        }
        let size = file.metadata()?.len();
        ensure!(place.offset <= size, "the offset is beyond the end of the file ({size} bytes)");
        change(&file)?;
        Ok(file.sync_all()?)
    };
    attempt().with_context(about(&place.file))
}
