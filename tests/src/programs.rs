//! The project's programs, run as a user runs them. Any failure here is a panic.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::OnceLock;
use std::time::{Duration, Instant};
use std::{env, thread};

use osd_initiator::{Options, Osd};
use rustix::process::{Pid, Signal, kill_process};

/// Only a hang takes this long, however slow the machine.
const PATIENCE: Duration = Duration::from_secs(300);

/// The top of the source tree.
pub fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// A command that no setting of the user's leads to a device of theirs.
pub fn tool(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.stdin(Stdio::null()).env_remove("OSD_DEVICE");
    command.env_remove("OSD_KEYS").env_remove("OSD_CREDENTIAL");
    command
}

/// A command for one of our programs, built in the same profile as the caller.
pub fn program(name: &str) -> Command {
    static FOLDER: OnceLock<PathBuf> = OnceLock::new();
    tool(FOLDER.get_or_init(build).join(name))
}

/// A connection whose commands no slow machine makes time out.
pub fn open(device: impl AsRef<Path>) -> Osd {
    let mut options = Options::default();
    options.timeout = PATIENCE;
    Osd::open_with(device, options).unwrap()
}

/// Only a mount can tell. Setting `OSD_MOUNT_IN_GUEST` tries the other way on any machine.
pub fn host_can_mount() -> bool {
    static ANSWER: OnceLock<bool> = OnceLock::new();
    *ANSWER.get_or_init(|| {
        struct Empty;
        impl fuser::Filesystem for Empty {}
        let folder = tempfile::tempdir().unwrap();
        let can = env::var_os("OSD_MOUNT_IN_GUEST").is_none()
            && fuser::Session::new(Empty, folder.path(), &fuser::Config::default()).is_ok();
        if !can {
            // Unlike `eprintln!`, this shows when tests pass.
            writeln!(io::stderr(), "note: FUSE is mounted only in guests here").ok();
        }
        can
    })
}

/// Cargo does not build one package's programs for the tests of another. So when Cargo started
/// us, we ask it to. Otherwise they must lie beside us.
fn build() -> PathBuf {
    let executable = env::current_exe().unwrap();
    let folder = executable.ancestors().skip(1).find(|folder| !folder.ends_with("deps")).unwrap();
    if let Some(cargo) = env::var_os("CARGO") {
        let mut build = Command::new(cargo);
        build.current_dir(checkout()).args(["build", "--locked", "--workspace"]);
        build.args(["--bin", "vhost-device-osd", "--bin", "osdctl", "--bin", "osd-vm"]);
        build.args(["--bin", "wofs", "--bin", "osd-board", "--bin", "osd-conformance"]);
        if cfg!(feature = "wasmtime") {
            build.args(["--features", "osd-tests/wasmtime,vhost-device-osd/wasmtime"]);
        }
        if !folder.ends_with("debug") {
            build.arg("--profile").arg(folder.file_name().unwrap());
        }
        succeed(build.arg("--target-dir").arg(folder.parent().unwrap()));
    }
    folder.to_owned()
}

fn run_to_status(command: &mut Command, status: i32) -> Output {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [stdout, stderr] = [&output.stdout, &output.stderr]
        .map(|bytes| String::from_utf8_lossy(&bytes[bytes.len().saturating_sub(4000)..]));
    assert_eq!(output.status.code(), Some(status), "{command:?}\n{stdout}\n{stderr}");
    output
}

/// Runs a command that must succeed, and returns its standard output.
pub fn succeed(command: &mut Command) -> String {
    String::from_utf8_lossy(&run_to_status(command, 0).stdout).into_owned()
}

/// Runs a command that must exit with status 1 and give `reason` on standard error.
pub fn refuse(command: &mut Command, reason: &str) {
    let output = run_to_status(command, 1);
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(message.contains(reason), "{command:?} did not say {reason:?}, but:\n{message}");
}

/// Returns once `condition` holds.
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < PATIENCE, "waited in vain until {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

/// Bytes that depend only on `seed`, and that no compression or hole can stand in for.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A child process that is killed when dropped.
pub struct Running(pub Child);

impl Running {
    /// Starts `command`.
    pub fn start(command: &mut Command) -> Self {
        Self(command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}")))
    }

    /// Sends a signal.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    /// Waits for the process to end.
    pub fn wait(&mut self) -> ExitStatus {
        wait_until("a process ends", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A running `vhost-device-osd`. Dropping it is a SIGKILL.
pub struct Daemon {
    /// The process.
    pub process: Running,
    /// Its socket.
    pub socket: PathBuf,
    /// Its image.
    pub image: PathBuf,
    log: PathBuf,
}

impl Daemon {
    /// Starts a daemon in `folder`, on the image `osd.img` and the socket `osd.sock` there, with
    /// more `arguments`. Returns when it serves.
    pub fn start(folder: &Path, arguments: &[&str]) -> Self {
        let folder = std::path::absolute(folder).unwrap();
        let [socket, image, log] = ["osd.sock", "osd.img", "osd.log"].map(|name| folder.join(name));
        let mut command = program("vhost-device-osd");
        command.arg("--socket-path").arg(&socket).arg("--image").arg(&image).args(arguments);
        command.current_dir(folder).stderr(File::create(&log).unwrap());
        let mut daemon = Self { process: Running::start(&mut command), socket, image, log };
        daemon.wait_for_log("listening on");
        daemon
    }

    /// What the daemon has reported so far.
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// Returns once the daemon, which must keep running, has reported `text`.
    pub fn wait_for_log(&mut self, text: &str) {
        wait_until(&format!("the daemon says {text:?}"), || {
            assert!(self.process.0.try_wait().unwrap().is_none(), "it ended:\n{}", self.log());
            self.log().contains(text)
        });
    }

    /// Shuts the daemon down with SIGTERM, which must go well.
    pub fn stop(mut self) {
        self.process.signal(Signal::TERM);
        assert!(self.process.wait().success(), "{}", self.log());
    }
}
