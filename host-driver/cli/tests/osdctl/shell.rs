//! A directory with an image, in which to run `osdctl`.

use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::{env, fs};

use serde_json::Value;
use tempfile::TempDir;

const OSDCTL: &str = env!("CARGO_BIN_EXE_osdctl");

pub struct Shell(TempDir);

impl Shell {
    pub fn empty() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// `osd.img` is formatted, and `$O` holds the ten digits, as does the file `digits`.
    pub fn new() -> Self {
        let shell = Self::empty();
        shell.save("digits", "0123456789");
        shell.ok("format --size 32M");
        shell.ok("put $O digits");
        shell
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn save(&self, name: &str, data: impl AsRef<[u8]>) {
        fs::write(self.path(name), data).unwrap();
    }

    pub fn load(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(self.path("")).unwrap();
        let mut names: Vec<_> =
            entries.map(|e| e.unwrap().file_name().display().to_string()).collect();
        names.sort();
        names
    }

    /// In `line`, `$P` is a partition and `$O` an object in it.
    pub fn command(&self, line: &str) -> Command {
        let line = line.replace("$O", "$P/0x10000").replace("$P", "0x10000");
        let mut command = self.program(OSDCTL);
        command.args(shlex::split(&line).unwrap());
        command
    }

    fn program(&self, name: &str) -> Command {
        let mut command = Command::new(name);
        command.current_dir(self.0.path()).env_remove("OSD_KEYS").env_remove("OSD_CREDENTIAL");
        command.env("OSD_DEVICE", "osd.img").stdin(Stdio::null());
        command
    }

    /// Runs `script` in `sh`, where no process gets more than 1 GiB of memory. Its standard error
    /// must hold `message`, and is returned.
    #[track_caller]
    pub fn script(&self, script: &str, status: i32, message: &str) -> String {
        let (ours, path) = (Path::new(OSDCTL).parent().unwrap(), env::var_os("PATH").unwrap());
        let path = env::join_paths([ours.into()].into_iter().chain(env::split_paths(&path)));
        let mut shell = self.program("sh");
        shell.env("PATH", path.unwrap()).env("P", "0x10000").env("O", "0x10000/0x10000");
        let output = shell.args(["-ec", &format!("ulimit -d 1048576; {script}")]).output();
        let (found, said) = complaint(&output.unwrap());
        assert!(found == Some(status) && said.contains(message), "{script}: {found:?}, {said}");
        said
    }

    pub fn run(&self, line: &str) -> Output {
        self.command(line).output().unwrap()
    }

    /// Standard output of a command that must succeed without a message.
    #[track_caller]
    pub fn bytes(&self, line: &str) -> Vec<u8> {
        let output = self.run(line);
        assert_eq!(complaint(&output), (Some(0), String::new()), "{line}");
        output.stdout
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        String::from_utf8(self.bytes(line)).unwrap()
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("--json {line}"))).unwrap()
    }

    #[track_caller]
    pub fn fails(&self, line: &str, status: i32, message: &str) {
        let (found, said) = complaint(&self.run(line));
        assert!(found == Some(status) && said.contains(message), "{line}: {found:?}, {said}");
    }

    /// Flips a bit of the image, `offset` bytes into the first extent of `object`.
    pub fn damage(&self, object: &str, offset: u64) {
        let address = self.json(&format!("map {object}"))[0]["address"].as_u64().unwrap();
        let mut image = self.load("osd.img");
        image[(address + offset) as usize] ^= 1;
        self.save("osd.img", image);
    }
}

pub fn complaint(output: &Output) -> (Option<i32>, String) {
    (output.status.code(), String::from_utf8_lossy(&output.stderr).into())
}

/// One field of each item of a JSON array.
pub fn column(items: &Value, field: &str) -> Value {
    items.as_array().unwrap().iter().map(|item| item[field].clone()).collect()
}

pub fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}
