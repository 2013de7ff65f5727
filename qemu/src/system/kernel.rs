//! Choosing the guest's kernel and finding its modules.

use std::ffi::CStr;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::debian;

pub struct Kernel {
    pub image: PathBuf,
    /// Without modules, the drivers must be built in.
    pub modules: Option<PathBuf>,
}

impl Kernel {
    pub fn choose(image: Option<&Path>, modules: Option<&Path>) -> Result<Self> {
        let image = match image {
            Some(image) => image.to_owned(),
            None => (debian::kernel().or_else(|error| running().ok_or(error)))
                .context("found no kernel for the guest; run apt-get update, or give --kernel")?,
        };
        let release =
            release(&image).with_context(|| format!("cannot boot {}", image.display()))?;
        if let Some(folder) = modules {
            ensure!(folder.is_dir(), "{} is not a folder", folder.display());
        }
        let modules = modules.map(Path::to_owned).or_else(|| modules_of(&image, &release?));
        Ok(Self { image, modules })
    }
}

/// The host's own kernel, where the user may read it.
fn running() -> Option<PathBuf> {
    let system = rustix::system::uname();
    let release = system.release().to_str().ok()?;
    let places = [format!("/boot/vmlinuz-{release}"), format!("/lib/modules/{release}/vmlinuz")];
    places.into_iter().map(PathBuf::from).find(|path| File::open(path).is_ok())
}

/// Reads the release from the x86 boot header. An ELF kernel has no such header.
fn release(image: &Path) -> Result<Option<String>> {
    // QEMU opens it again, and would find a pipe drained.
    ensure!(image.metadata()?.is_file(), "it is not a regular file");
    let mut start = Vec::new();
    File::open(image)?.take(0x11000).read_to_end(&mut start)?;
    if start.starts_with(b"\x7fELF") {
        return Ok(None);
    }
    let header = start.get(0x202..0x210).filter(|header| header.starts_with(b"HdrS"));
    let header = header.context("it is not a Linux kernel for x86")?;
    let offset = 0x200 + usize::from(u16::from_le_bytes([header[12], header[13]]));
    let version = start.get(offset..).and_then(|rest| CStr::from_bytes_until_nul(rest).ok());
    Ok(version.and_then(|text| Some(text.to_str().ok()?.split(' ').next()?.to_owned())))
}

/// Looks under each folder above the image, which finds unpacked and installed packages alike.
fn modules_of(image: &Path, release: &str) -> Option<PathBuf> {
    let image = image.canonicalize().ok()?;
    let places =
        |root: &Path| ["lib/modules", "usr/lib/modules"].map(|base| root.join(base).join(release));
    image.ancestors().flat_map(places).find(|folder| folder.is_dir())
}
