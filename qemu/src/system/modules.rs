//! Kernel modules and the order to load them in.
//!
//! An unpacked package has no `modules.dep`, so dependencies come from the modules themselves.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use walkdir::WalkDir;

use super::programs::output;

/// Each ending of a module's file, and the program that unpacks it.
const FORMATS: [(&str, Option<&str>); 4] =
    [(".ko", None), (".ko.xz", Some("xz")), (".ko.zst", Some("zstd")), (".ko.gz", Some("gzip"))];

pub struct Module {
    pub name: String,
    pub bytes: Vec<u8>,
}

type Index = HashMap<String, (PathBuf, Option<&'static str>)>;

/// The wanted modules, unpacked, each after those that it needs. One that has no file is left
/// out: it may be built in, which the guest checks.
pub fn resolve(folder: &Path, wanted: &[&str]) -> Result<Vec<Module>> {
    let mut index = Index::new();
    for file in WalkDir::new(folder).into_iter().flatten() {
        for (ending, unpacker) in FORMATS {
            if let Some(name) = file.file_name().to_string_lossy().strip_suffix(ending) {
                index.insert(name.replace('-', "_"), (file.path().to_owned(), unpacker));
            }
        }
    }
    let mut ordered = Vec::new();
    for name in wanted {
        add(name, &mut index, &mut ordered)?;
    }
    Ok(ordered)
}

fn add(name: &str, index: &mut Index, ordered: &mut Vec<Module>) -> Result<()> {
    let Some((name, (path, unpacker))) = index.remove_entry(&name.replace('-', "_")) else {
        return Ok(());
    };
    let bytes = match unpacker {
        Some(program) => output(Command::new(program).arg("-dc").arg(&path)),
        None => fs::read(&path).map_err(Into::into),
    };
    let bytes = bytes.with_context(|| format!("cannot read {}", path.display()))?;
    // The module's description is a series of `key=value` strings.
    let depends = bytes.split(|&byte| byte == 0).find_map(|text| text.strip_prefix(b"depends="));
    for dependency in String::from_utf8_lossy(depends.unwrap_or_default()).split(',') {
        add(dependency, index, ordered)?;
    }
    ordered.push(Module { name, bytes });
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn modules_come_unpacked_once_and_after_their_dependencies() {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir(folder.path().join("deep")).unwrap();
        for (file, depends, packer) in [
            ("top.ko", "mid-layer,base,built_in", None),
            ("deep/mid-layer.ko", "base", Some("xz")),
            ("deep/base.ko", "", Some("gzip")),
            ("unwanted.ko", "base", None),
        ] {
            let path = folder.path().join(file);
            fs::write(&path, format!("ELF\0depends={depends}\0")).unwrap();
            if let Some(packer) = packer {
                output(Command::new(packer).arg(path)).unwrap();
            }
        }
        let modules = resolve(folder.path(), &["top", "base", "absent"]).unwrap();
        let names: Vec<_> = modules.iter().map(|module| &module.name).collect();
        assert_eq!(names, ["base", "mid_layer", "top"]);
        assert!(modules.iter().all(|module| module.bytes.starts_with(b"ELF")));
    }
}
