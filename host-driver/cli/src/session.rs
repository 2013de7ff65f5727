//! The device that a run of the program works on.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use osd_initiator::{Error, Options, Osd, Timestamps};
use osd_program::path_in_variable;

use crate::credentials::{self, KeyFile};

/// The heading in the help for the options that every command takes.
pub const GLOBAL: &str = "Global options";

#[derive(Args)]
#[command(next_help_heading = GLOBAL)]
pub struct DeviceOptions {
    /// A daemon's socket, /dev/sgN, pci:ADDRESS, serial:PATH or an image [default: $OSD_DEVICE,
    /// else the only OSD on the SCSI bus]
    #[arg(short, long, global = true)]
    device: Option<PathBuf>,
    /// Sign commands with a credential from `grant` [default: $OSD_CREDENTIAL]
    #[arg(long, global = true, value_name = "FILE")]
    credential: Option<PathBuf>,
    /// Sign commands with the master key from `secure`, unless a credential is given [default:
    /// $OSD_KEYS]
    #[arg(long, global = true, value_name = "FILE")]
    keys: Option<PathBuf>,
    /// Seconds to wait for a command; checks, copies, queries and gathering get 60 times as long
    #[arg(long, global = true, value_name = "SECONDS", default_value_t = 30,
        value_parser = clap::value_parser!(u32).range(1..))]
    timeout: u32,
    /// Which commands update timestamps
    #[arg(long, global = true, value_name = "WHEN", default_value = "on-change")]
    timestamps: When,
}

#[derive(Clone, Copy, ValueEnum)]
enum When {
    OnChange,
    Always,
    Never,
}

/// Opens the device when it is first needed, so that wrong usage is reported without one.
pub struct Session {
    given: DeviceOptions,
    osd: Option<Osd>,
    changed: bool,
}

impl Session {
    pub fn new(mut given: DeviceOptions) -> Self {
        given.device = given.device.or_else(|| path_in_variable("OSD_DEVICE"));
        given.credential = given.credential.or_else(|| path_in_variable("OSD_CREDENTIAL"));
        given.keys = given.keys.or_else(|| path_in_variable("OSD_KEYS"));
        Self { given, osd: None, changed: false }
    }

    pub fn path(&self) -> Result<PathBuf> {
        match &self.given.device {
            Some(path) => Ok(path.into()),
            None => osd_initiator::discover().context("name a device with -d or $OSD_DEVICE"),
        }
    }

    pub fn options(&self) -> Options {
        let mut options = Options::default();
        options.timeout = Duration::from_secs(self.given.timeout.into());
        options.long_timeout = 60 * options.timeout;
        options.timestamps = match self.given.timestamps {
            When::OnChange => Timestamps::OnChange,
            When::Always => Timestamps::Always,
            When::Never => Timestamps::Never,
        };
        options
    }

    /// The master key's file, if one was named.
    pub fn key_file(&self) -> Option<KeyFile> {
        self.given.keys.as_deref().map(KeyFile::new)
    }

    fn connect(&self) -> Result<Osd> {
        let credential = self.given.credential.as_deref().map(credentials::read).transpose()?;
        let mut osd = Osd::open_with(self.path()?, self.options())?;
        match (credential, self.key_file()) {
            (Some(credential), _) => osd.set_credential(Some(credential))?,
            (None, Some(file)) => drop(file.unlock(&mut osd)?),
            (None, None) => {}
        }
        Ok(osd)
    }

    /// The device with no credential yet, for the commands that manage its keys.
    pub fn unsigned(&mut self) -> Result<&mut Osd> {
        let osd = Osd::open_with(self.path()?, self.options())?;
        Ok(self.osd.insert(osd))
    }

    /// The device, for looking at.
    pub fn osd(&mut self) -> Result<&mut Osd> {
        let osd = match self.osd.take() {
            Some(osd) => osd,
            None => self.connect()?,
        };
        Ok(self.osd.insert(osd))
    }

    /// The device, for a change that [`Self::finish`] is to flush.
    pub fn change(&mut self) -> Result<&mut Osd> {
        self.changed = true;
        self.osd()
    }

    /// Refuses more `items` than a list in a command holds, before any file of theirs is read.
    pub fn check_count(&mut self, count: usize, items: &str) -> Result<()> {
        if count > 1 {
            let most = self.osd()?.limits().max_attributes;
            ensure!(count <= most, "too many {items} for one command (the limit is {most})");
        }
        Ok(())
    }

    /// Opens the device in a way of the caller's. An image's lock is released first.
    pub fn open_by(&mut self, open: impl FnOnce() -> Result<Osd, Error>) -> Result<(), Error> {
        self.osd = None;
        self.osd = Some(open()?);
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        let Some(mut osd) = self.osd.take() else { return Ok(()) };
        if self.changed {
            osd.flush().context("the change was made, but may not be durable")?;
        }
        Ok(osd.close()?)
    }
}
