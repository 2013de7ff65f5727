//! The file behind the board's flash chip.

use std::fs::{File, Permissions, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use osd_protocol::handover::FLASH_SIZE;

static ERASED: [u8; 64 << 10] = [0xff; _];
const BLOCKS: usize = FLASH_SIZE as usize / ERASED.len();

pub struct Chip {
    /// Locked as the daemon locks an image.
    pub file: File,
    pub is_blank: bool,
}

/// Opens the image, or creates a blank one.
pub fn attach(path: &Path) -> Result<Chip> {
    let attach = || {
        if path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            create(path)?;
        }
        let file = File::options().read(true).write(true).open(path)?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => bail!("it is in use"),
            locked => locked?,
        }
        let size = file.metadata()?.len();
        ensure!(
            size == u64::from(FLASH_SIZE),
            "it has {size} bytes, and the board's chip {FLASH_SIZE}"
        );
        Ok(Chip { is_blank: is_blank(&file)?, file })
    };
    attach().with_context(|| format!("cannot use {}", path.display()))
}

/// The file gets its name only once it is whole.
fn create(path: &Path) -> Result<()> {
    let path = std::path::absolute(path)?;
    let folder =
        path.parent().filter(|folder| folder.is_dir()).context("there is no such folder")?;
    let mut builder = tempfile::Builder::new();
    builder.prefix(".osd-new-").permissions(Permissions::from_mode(0o600));
    let mut file = builder.tempfile_in(folder)?;
    (0..BLOCKS).try_for_each(|_| file.write_all(&ERASED))?;
    file.persist_noclobber(&path)?;
    Ok(())
}

fn is_blank(mut file: &File) -> io::Result<bool> {
    let mut block = ERASED;
    for _ in 0..BLOCKS {
        file.read_exact(&mut block)?;
        if block != ERASED {
            return Ok(false);
        }
    }
    Ok(true)
}
