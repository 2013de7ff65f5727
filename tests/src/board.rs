//! The emulated board, run as a user runs it. Any failure here is a panic.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use rustix::process::Signal;

use crate::programs::{Running, checkout, program, succeed, wait_until};

/// `osd-board` in `folder`, where it keeps `board.img` and `board.tty`. The first call brings the
/// firmware up to date.
pub fn launcher(folder: &Path) -> Command {
    static FIRMWARE: LazyLock<String> =
        LazyLock::new(|| succeed(&mut Command::new(checkout().join("firmware/board/build"))));
    let mut command = program("osd-board");
    command.current_dir(folder).env("OSD_FIRMWARE", FIRMWARE.trim_end_matches('\n'));
    command
}

/// A running board. Dropping it cuts the power.
pub struct Board {
    process: Running,
    /// What to give `Osd::open`.
    pub device: PathBuf,
    log: PathBuf,
}

impl Board {
    /// Returns when the board answers.
    pub fn start(folder: &Path, arguments: &[&str]) -> Self {
        let log = folder.join("board.log");
        let mut command = launcher(folder);
        command.args(arguments).stderr(File::create(&log).unwrap());
        let device = format!("serial:{}", folder.join("board.tty").display()).into();
        let mut board = Self { process: Running::start(&mut command), device, log };
        wait_until("the board is ready", || {
            assert!(board.process.0.try_wait().unwrap().is_none(), "it ended:\n{}", board.log());
            board.log().contains("ready at")
        });
        board
    }

    /// The decoded log so far.
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// Shuts the board down, which must go well, and returns its whole log.
    pub fn stop(mut self) -> String {
        self.process.signal(Signal::TERM);
        assert!(self.process.wait().success(), "{}", self.log());
        self.log()
    }
}
