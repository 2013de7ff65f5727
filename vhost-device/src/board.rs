//! A board on a serial line in place of an image. Each client gets a channel of its own.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use osd_image::target::Remote;
use osd_image::{Completion, Request};
use osd_protocol::{Cause, Sense};
use osd_serial::SerialLine;
use tracing::{error, info};

const GREETING_TIME: Duration = Duration::from_secs(30);
/// The longest commands copy or check the whole chip.
const COMMAND_TIME: Duration = Duration::from_secs(300);

pub struct Board {
    path: PathBuf,
    /// `None` from a failure until the board answers again.
    line: Option<SerialLine>,
}

impl Board {
    pub fn open(path: &Path) -> Result<Self> {
        let line = SerialLine::open(path, GREETING_TIME).context("cannot reach the board")?;
        Ok(Self { path: path.into(), line: Some(line) })
    }

    fn ask<T>(&mut self, work: impl FnOnce(&mut SerialLine) -> osd_serial::Result<T>) -> Option<T> {
        let result = work(self.line.as_mut()?);
        if let Err(error) = &result {
            error!("lost the board: {error}");
            self.line = None;
        }
        result.ok()
    }
}

impl Remote for Board {
    /// The board has flushed what needs it. A command that the line fails under is not sent
    /// again, since it may have run.
    fn execute(&mut self, request: Request<'_>) -> Completion {
        if self.line.is_none() {
            self.line = SerialLine::open(&self.path, GREETING_TIME).ok();
            self.line.iter().for_each(|_| info!("the board is back"));
        }
        let Request { nexus, cdb, data_out, data_in, .. } = request;
        match self
            .ask(|line| line.execute_on(nexus as u32, cdb, &[data_out], data_in, COMMAND_TIME))
        {
            Some(it) => Completion::new(it.data_in_len, it.sense),
            None => Sense::new(Cause::MediumFailed).into(),
        }
    }

    fn disconnect(&mut self, nexus: u64) {
        self.ask(|line| line.disconnect(nexus as u32, GREETING_TIME));
    }
}
