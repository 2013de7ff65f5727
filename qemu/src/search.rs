//! Finding programs on the host.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result};

/// Looks on `PATH`, and names the Debian package if the program is not there.
pub fn find(name: &str, package: &str) -> Result<PathBuf> {
    on_path(name).with_context(|| format!("{name} is not on PATH (Debian package: {package})"))
}

/// Looks beside this program first, so that a build is tested with its own parts.
pub fn find_ours(name: &str) -> Result<PathBuf> {
    find_near(&env::current_exe()?, name)
}

/// Looks beside `neighbour`, and then on `PATH`.
pub fn find_near(neighbour: &Path, name: &str) -> Result<PathBuf> {
    let beside = std::path::absolute(neighbour)?.with_file_name(name);
    (is_program(&beside).then_some(beside).or_else(|| on_path(name)))
        .with_context(|| format!("{name} is neither beside {} nor on PATH", neighbour.display()))
}

fn on_path(name: &str) -> Option<PathBuf> {
    env::split_paths(&env::var_os("PATH")?)
        .map(|folder| folder.join(name))
        .find(|path| is_program(path))
}

pub fn is_program(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
}
