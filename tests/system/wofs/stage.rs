//! A file system on three daemons, and shell scripts that mount it.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use osd_tests::programs::{Daemon, host_can_mount, program, succeed};
use tempfile::{TempDir, tempdir};

pub const SOCKETS: [&str; 3] = ["a/osd.sock", "b/osd.sock", "c/osd.sock"];

/// What every script starts with. `attach FOLDER OPTION...` mounts, and sets `$server`. The
/// long lease outlasts any stall of the machine.
const PRELUDE: &str = r#"
    trap 'for folder in $attached; do umount -l $folder || fusermount3 -uz $folder || :; done' EXIT
    pause() { sleep 0.1; test $((pauses = ${pauses:-0} + 1)) -lt 3000; }
    attach() {
        folder=$PWD/$1; shift
        mkdir -p "$folder"
        case " $* " in *" --lease "*) ;; *) set -- --lease 1h "$@" ;; esac
        wofs mount "$@" $DEVICES "$folder" &
        server=$! attached="$attached $folder"
        until grep -q " $folder fuse" /proc/mounts; do kill -0 $server; pause; done
    }
    detach() { umount "$1" || fusermount3 -u "$1"; }
    fails() { if "$@"; then exit 1; fi; }
"#;

pub struct Stage {
    pub daemons: Vec<Daemon>,
    pub folder: TempDir,
}

impl Stage {
    pub fn new() -> Self {
        Self::with_devices_of("256M")
    }

    pub fn with_devices_of(size: &str) -> Self {
        let folder = tempdir().unwrap();
        let daemons = ["a", "b", "c"].map(|name| {
            fs::create_dir(folder.path().join(name)).unwrap();
            Daemon::start(&folder.path().join(name), &["--size", size, "--memory", "8M"])
        });
        let stage = Self { daemons: daemons.into(), folder };
        succeed(stage.wofs("mkfs").args(SOCKETS));
        stage
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn wofs(&self, command: &str) -> Command {
        let mut wofs = program("wofs");
        wofs.current_dir(&self.folder).arg(command);
        wofs
    }

    /// Runs a script in a folder that has `files`, with `programs` on its path: on this machine if
    /// it can mount, and otherwise in a guest.
    pub fn run(&self, files: &[&str], programs: &[PathBuf], script: &str) {
        let mut command = if host_can_mount() {
            let ours = PathBuf::from(program("wofs").get_program());
            let folders = programs.iter().chain([&ours]).map(|path| path.parent().unwrap().into());
            let path = env::var_os("PATH").unwrap();
            let mut shell = Command::new("sh");
            shell.env("PATH", env::join_paths(folders.chain(env::split_paths(&path))).unwrap());
            shell.env(
                "DEVICES",
                self.daemons
                    .iter()
                    .map(|it| it.socket.to_str().unwrap())
                    .collect::<Vec<_>>()
                    .join(" "),
            );
            shell.current_dir(&self.folder).arg("-exc").arg(format!("{PRELUDE}{script}"));
            shell
        } else {
            self.guest(files, programs, script)
        };
        succeed(&mut command);
    }

    /// As [`Self::run`], always in a guest.
    pub fn guest(&self, files: &[&str], programs: &[PathBuf], script: &str) -> Command {
        let mut command = program("osd-vm");
        command.current_dir(&self.folder);
        command.args(SOCKETS.iter().flat_map(|socket| ["--socket", socket]));
        let copies = files.iter().map(PathBuf::from).chain(programs.iter().cloned());
        for copy in copies.chain(libraries(programs)) {
            command.arg("--copy").arg(copy);
        }
        let setting = "DEVICES=$(echo /dev/sg?); export PATH=$PWD:$PATH LD_LIBRARY_PATH=/lib:$PWD";
        command.args(["--", "sh", "-exc", &format!("{setting}{PRELUDE}{script}")]);
        command
    }
}

fn libraries(programs: &[PathBuf]) -> BTreeSet<PathBuf> {
    let listings =
        programs.iter().map(|path| Command::new("ldd").arg(path).output().unwrap().stdout);
    let listings = String::from_utf8(listings.flatten().collect()).unwrap();
    let paths = listings.lines().filter_map(|line| line.split_once(" => ")?.1.split(" (").next());
    paths.map(PathBuf::from).collect()
}

pub fn on_path(name: &str) -> Option<PathBuf> {
    env::split_paths(&env::var_os("PATH")?).map(|folder| folder.join(name)).find(|it| it.is_file())
}

/// The exerciser from crates.io, built on first use. The `fsx` of xfstests has other flags.
pub fn fsx() -> PathBuf {
    let root = Path::new(env!("CARGO_TARGET_TMPDIR")).join("fsx");
    if !root.join("bin/fsx").exists() {
        let mut install = Command::new(env!("CARGO"));
        install.env("CARGO_PROFILE_DEV_DEBUG", "false");
        succeed(install.args(["install", "--locked", "--debug", "fsx@0.3.2", "--root"]).arg(&root));
    }
    root.join("bin/fsx")
}
