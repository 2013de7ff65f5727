//! The host's programs: what they need in a guest, and what they say when run.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use osd_vm::{find, is_program};

/// All programs of sg3_utils.
pub fn sg3_utils() -> Result<Vec<PathBuf>> {
    let inquiry = find("sg_inq", "sg3-utils")?;
    let entries = fs::read_dir(inquiry.parent().unwrap_or(&inquiry))?.flatten();
    let ours = entries
        .filter(|entry| entry.file_name().to_str().is_some_and(|name| name.starts_with("sg_")));
    Ok(ours.map(|entry| entry.path()).filter(|path| is_program(path)).collect())
}

/// Where the last segment of a 64-bit ELF file ends. Nothing behind that is needed to run it.
pub fn loaded_length(file: &File) -> Option<u64> {
    let field = |offset, size: usize| {
        let mut bytes = [0; 8];
        file.read_exact_at(&mut bytes[..size], offset).ok().map(|()| u64::from_le_bytes(bytes))
    };
    field(0, 6).filter(|magic| magic.to_le_bytes().starts_with(b"\x7fELF\x02\x01"))?;
    let (table, entry_size, entries) = (field(0x20, 8)?, field(0x36, 2)?, field(0x38, 2)?);
    (0..entries).try_fold(table.checked_add(entries * entry_size)?, |end, index| {
        let entry = table + index * entry_size;
        Some(
            end.max(
                field(entry.checked_add(8)?, 8)?.checked_add(field(entry.checked_add(32)?, 8)?)?,
            ),
        )
    })
}

/// The shared objects that some programs need.
#[derive(Debug, Default, PartialEq)]
pub struct Libraries {
    /// Found by file name.
    pub by_name: BTreeSet<PathBuf>,
    /// The dynamic loaders, which must be at the same path in the guest.
    pub by_path: BTreeSet<PathBuf>,
}

impl Libraries {
    pub fn of<'a>(programs: impl Iterator<Item = &'a PathBuf>) -> Result<Self> {
        // ldd fails if any program is static, and lists the others all the same.
        let listing = Command::new("ldd").args(programs).output().context("cannot run ldd")?;
        Self::parse(&String::from_utf8_lossy(&listing.stdout))
    }

    fn parse(listing: &str) -> Result<Self> {
        let mut libraries = Self::default();
        for line in listing.lines().filter_map(|line| line.strip_prefix('\t')) {
            ensure!(!line.ends_with("not found"), "a library is missing: {line}");
            let entry = line.rsplit_once(" (").map_or("", |(entry, _address)| entry);
            let (name, path) = entry.split_once(" => ").unwrap_or((entry, ""));
            if name.starts_with('/') {
                libraries.by_path.insert(name.into());
            } else if !path.is_empty() {
                libraries.by_name.insert(path.into());
            }
        }
        Ok(libraries)
    }
}

/// Runs a tool and returns its output. Its complaints become the error.
pub fn output(command: &mut Command) -> Result<Vec<u8>> {
    let name = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {name}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    let complaint = Vec::from_iter(complaint.split_whitespace()).join(" ");
    ensure!(output.status.success(), "{name} failed: {complaint}");
    Ok(output.stdout)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_program_runs_without_what_follows_its_segments() {
        let (folder, whole) = (tempfile::tempdir().unwrap(), std::env::current_exe().unwrap());
        let length = loaded_length(&File::open(&whole).unwrap()).unwrap();
        assert!(length < fs::metadata(&whole).unwrap().len());
        let script = r#"head -c "$0" "$1" >short; chmod +x short; ./short --list"#;
        let mut shell = Command::new("sh");
        shell.current_dir(&folder).args(["-ec", script, &length.to_string()]).arg(whole);
        assert!(String::from_utf8(output(&mut shell).unwrap()).unwrap().contains("its_segments"));
        assert_eq!(loaded_length(&File::open("/proc/self/status").unwrap()), None);
    }

    #[test]
    fn a_listing_gives_libraries_and_loaders() {
        let listing = "/bin/a:\n\tlinux-vdso.so.1 (0x1)\n\tlibc.so.6 => /my libs/libc.so.6 (0x2)\n\
            \t/lib64/ld.so.2 => /usr/lib/ld.so.2 (0x3)\n/bin/b:\n\tstatically linked\n";
        let libraries = Libraries::parse(listing).unwrap();
        assert_eq!(libraries.by_name, ["/my libs/libc.so.6".into()].into());
        assert_eq!(libraries.by_path, ["/lib64/ld.so.2".into()].into());
        assert!(Libraries::parse("\tlibz.so.1 => not found\n").is_err());
    }
}
