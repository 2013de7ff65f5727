//! The guest's files, as a cpio archive.
//!
//! It is made afresh for each run, into a file without a name: that is as quick as checking a
//! cached one against its sources would be, and leaves nothing to go stale.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, BufWriter, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use cpio::newc::{self, Builder};
use osd_vm::{find, find_ours};

use super::kernel::Kernel;
use super::modules;
use super::programs::{Libraries, loaded_length, sg3_utils};
use crate::guest;

/// The archive must fit into the guest's memory below 2 GiB.
const MAX_COPIED: u64 = 1 << 30;
const FILE: u32 = 0o100_000;
const FOLDER: u32 = 0o040_000;

/// The `--copy` files, checked.
pub struct Copies {
    paths: Vec<PathBuf>,
    pub names: Vec<OsString>,
    pub bytes: u64,
}

impl Copies {
    pub fn check(paths: &[PathBuf]) -> Result<Self> {
        let mut copies = Self { paths: paths.to_vec(), names: Vec::new(), bytes: 0 };
        for path in paths {
            copies.count(path).with_context(|| format!("cannot copy {}", path.display()))?;
        }
        Ok(copies)
    }

    fn count(&mut self, path: &Path) -> Result<()> {
        let file = fs::metadata(path)?;
        ensure!(file.is_file(), "it is not a regular file");
        // The files of /proc claim to be empty.
        let hides_size = file.len() == 0 && File::open(path)?.read(&mut [0])? > 0;
        ensure!(!hides_size, "it does not tell its size; copy it to a regular file first");
        let name = path.file_name().context("it has no name")?.to_owned();
        ensure!(!self.names.contains(&name), "another file has the same name");
        self.names.push(name);
        self.bytes += file.len();
        ensure!(self.bytes <= MAX_COPIED, "the limit for all files together is 1 GiB");
        Ok(())
    }
}

pub fn build(kernel: &Kernel, copies: &Copies) -> Result<File> {
    let (init, busybox) = (std::env::current_exe()?, find("busybox", "busybox-static")?);
    let mut programs = sg3_utils()?;
    programs.extend([find("lsscsi", "lsscsi")?, find_ours("osdctl")?]);
    // A guest is of use without the file system, so neither it nor FUSE is required.
    programs.extend(find_ours("wofs").ok());
    let libraries = Libraries::of([&init, &busybox].into_iter().chain(&programs))?;

    let mut archive = Archive {
        file: BufWriter::new(tempfile::tempfile().context("cannot create a temporary file")?),
        entries: BTreeSet::new(),
    };
    archive.install(guest::INIT.as_ref(), &init)?;
    archive.install(guest::BUSYBOX.as_ref(), &busybox)?;
    let programs = programs.iter().map(|path| (guest::PROGRAMS, path));
    for (folder, path) in
        programs.chain(libraries.by_name.iter().map(|path| (guest::LIBRARIES, path)))
    {
        archive.install(&Path::new(folder).join(path.file_name().unwrap_or_default()), path)?;
    }
    for loader in &libraries.by_path {
        archive.install(loader, loader)?;
    }
    if let Some(folder) = &kernel.modules {
        let wanted = [&guest::DRIVERS.map(|(module, _)| module)[..], &["fuse"]].concat();
        for (position, module) in modules::resolve(folder, &wanted)?.iter().enumerate() {
            let path = format!("{}/{position:03}-{}.ko", guest::MODULES, module.name);
            archive.add(
                path.as_ref(),
                FILE | 0o644,
                module.bytes.len() as u64,
                &mut &module.bytes[..],
            )?;
        }
    }
    // Numbers stand in for the names, which need not be UTF-8.
    for (number, path) in copies.paths.iter().enumerate() {
        archive.copy(format!("{}/{number}", guest::COPIES).as_ref(), path, |_| None)?;
    }
    Ok(newc::trailer(archive.file)?.into_inner()?)
}

struct Archive {
    file: BufWriter<File>,
    entries: BTreeSet<PathBuf>,
}

impl Archive {
    /// Leaves out a program's debug information, which can be most of the guest's memory.
    fn install(&mut self, path: &Path, source: &Path) -> Result<()> {
        self.copy(path, source, loaded_length)
    }

    fn copy(&mut self, path: &Path, source: &Path, needed: fn(&File) -> Option<u64>) -> Result<()> {
        let mut copy = || {
            let mut file = File::open(source)?;
            let metadata = file.metadata()?;
            let len = needed(&file).unwrap_or(u64::MAX).min(metadata.len());
            self.add(path, FILE | metadata.permissions().mode() & 0o777, len, &mut file)
        };
        copy().with_context(|| format!("cannot copy {}", source.display()))
    }

    /// Adds an entry, after the folders above it: the kernel creates none by itself.
    fn add(&mut self, path: &Path, mode: u32, len: u64, contents: &mut dyn Read) -> Result<()> {
        let Some(parent) = path.parent().filter(|_| self.entries.insert(path.to_owned())) else {
            return Ok(());
        };
        self.add(parent, FOLDER | 0o755, 0, &mut io::empty())?;
        let name = path.to_str().context("its path is not UTF-8")?.trim_start_matches('/');
        let header = Builder::new(name).ino(self.entries.len() as u32).mode(mode);
        let mut entry = header.write(&mut self.file, len.try_into()?);
        let copied = io::copy(&mut contents.take(len), &mut entry)?;
        ensure!(copied == len, "it shrank while being read");
        entry.finish()?;
        Ok(())
    }
}
