//! Debian's cloud kernel, fetched once into the user's cache. This takes no privileges.

use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};

use super::programs::output;

const META_PACKAGE: &str = "linux-image-cloud-amd64";

/// The path of the kernel image, inside its unpacked package.
pub fn kernel() -> Result<PathBuf> {
    let cache = cache_folder()?;
    let lock = fs::create_dir_all(&cache).and_then(|()| File::open(&cache));
    let lock = lock.with_context(|| format!("cannot use the cache {}", cache.display()))?;
    lock.lock()?;
    let package = match entry(&cache, "kernel-") {
        Some(package) => package,
        None => fetch(&cache)?,
    };
    entry(&package.join("boot"), "vmlinuz-")
        .with_context(|| format!("{} holds no kernel; remove it", package.display()))
}

fn cache_folder() -> Result<PathBuf> {
    let chosen = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let base = chosen.or_else(|| Some(env::home_dir()?.join(".cache")));
    Ok(base.context("neither XDG_CACHE_HOME nor HOME is set")?.join("osd-vm"))
}

/// A package gets its name, which is its hash, only once it is unpacked whole.
fn fetch(cache: &Path) -> Result<PathBuf> {
    let work = cache.join("incoming");
    let _ = fs::remove_dir_all(&work);
    fs::create_dir(&work)?;

    let depends = output(Command::new("apt-cache").args(["depends", META_PACKAGE]))?;
    let depends = String::from_utf8_lossy(&depends);
    let mut names = depends.split_whitespace();
    let name = (names.find(|word| word.starts_with("linux-image-") && *word != META_PACKAGE))
        .with_context(|| format!("apt does not know {META_PACKAGE}"))?;
    output(Command::new("apt-get").args(["download", name]).current_dir(&work))?;
    let package = entry(&work, name).context("apt-get downloaded nothing")?;
    let unpacked = work.join("unpacked");
    output(Command::new("dpkg-deb").arg("-x").args([&package, &unpacked]))?;

    let cached = cache.join(format!("kernel-{:x}", Sha256::digest(fs::read(&package)?)));
    fs::rename(unpacked, &cached)?;
    fs::remove_dir_all(work)?;
    Ok(cached)
}

fn entry(folder: &Path, prefix: &str) -> Option<PathBuf> {
    let mut entries = fs::read_dir(folder).ok()?.flatten();
    let found =
        entries.find(|entry| entry.file_name().as_encoded_bytes().starts_with(prefix.as_bytes()));
    found.map(|entry| entry.path())
}
