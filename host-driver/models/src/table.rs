//! A column table: shards are objects, columns are forks, and a row is one record in each.

use std::collections::HashSet;
use std::io;

use osd_initiator::protocol::record::{Condition, Records, Scope, Versioning};
use osd_initiator::{Batch, Cause, Osd};
use serde::{Deserialize, Serialize};

use crate::error::ensure;
use crate::record::split;
use crate::{Error, Fork, Label, Result, Version, in_parallel};

const KIND: &str = "table 1";
const MAX_COLUMNS: usize = 1000;
const MAX_SHARDS: u16 = 4096;

#[derive(Serialize, Deserialize)]
struct Schema {
    columns: Vec<String>,
    shards: u16,
}

impl Schema {
    fn check(&self, devices: usize) -> Result<()> {
        let Self { columns, shards } = self;
        ensure((1..=MAX_COLUMNS).contains(&columns.len()), "a table has 1 to 1000 columns")?;
        let distinct = columns.iter().collect::<HashSet<_>>().len();
        ensure(distinct == columns.len(), "two columns have the same name")?;
        let possible = devices.max(1)..=MAX_SHARDS.into();
        ensure(possible.contains(&(*shards).into()), "a table has from one shard a device to 4096")
    }
}

/// A row as it was at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Row {
    /// One for each column. A cell may be empty.
    pub cells: Vec<Vec<u8>>,
    /// New after each write.
    pub version: Version,
}

/// Rows with 64-bit keys, over several devices. Key `k` lies in shard `k % shards`, and the shards
/// are dealt out to the devices in turn. A row is read and written whole, by one command.
pub struct Table {
    devices: Vec<Osd>,
    container: u64,
    schema: Schema,
}

impl Table {
    /// Makes an empty table in a container that holds nothing else.
    pub fn create(
        mut devices: Vec<Osd>,
        container: u64,
        columns: &[&str],
        shards: u16,
    ) -> Result<Self> {
        let schema = Schema { columns: columns.iter().map(|&name| name.into()).collect(), shards };
        schema.check(devices.len())?;
        Label::create(&mut devices, container, KIND, &schema)?;
        Ok(Self { devices, container, schema })
    }

    /// Opens a table, given its devices in the order of [`Self::create`].
    pub fn open(mut devices: Vec<Osd>, container: u64) -> Result<Self> {
        let schema: Schema = Label::open(&mut devices, container, KIND, "table")?;
        schema.check(devices.len())?;
        Ok(Self { devices, container, schema })
    }

    /// The names of the columns.
    pub fn columns(&self) -> &[String] {
        &self.schema.columns
    }

    /// Reads a row.
    pub fn get(&mut self, key: u64) -> Result<Option<Row>> {
        let mut batch = Batch::new();
        for cell in self.cells(key) {
            batch.read(cell, Condition::None);
        }
        let answers = self.run(key, &batch)?;
        let version = Version(answers[0].outcome.version);
        let cells = answers.into_iter().map(|answer| answer.data).collect();
        Ok((version.0 != 0).then_some(Row { cells, version }))
    }

    /// Writes a row, whatever was there.
    pub fn put(&mut self, key: u64, cells: &[impl AsRef<[u8]>]) -> Result<Version> {
        self.write(key, cells, Versioning::None)
    }

    /// Writes a row if it has the version `expected`, or with `None` if there is no such row.
    /// Otherwise fails with [`Error::Stale`].
    pub fn put_if(
        &mut self,
        key: u64,
        expected: Option<Version>,
        cells: &[impl AsRef<[u8]>],
    ) -> Result<Version> {
        let expected = expected.map_or(0, |version| version.0);
        self.write(key, cells, |next| Versioning::Equal { expected, next })
    }

    /// Removes a row, and tells whether there was one.
    pub fn remove(&mut self, key: u64) -> Result<bool> {
        let mut batch = Batch::new();
        for cell in self.cells(key) {
            batch.reset(Scope::Records(cell), Condition::None);
        }
        Ok(self.run(key, &batch)?[0].outcome.count > 0)
    }

    /// Shows `visit` the key and the cell of each row, and reads no other column.
    ///
    /// The devices are scanned at once, each by its own thread. A row that exists throughout is
    /// visited once. An error from `visit` ends the scan of that device, and is returned.
    pub fn scan(
        &mut self,
        column: &str,
        visit: impl Fn(u64, &[u8]) -> io::Result<()> + Sync,
    ) -> Result<()> {
        let column = self.columns().iter().position(|name| name == column);
        let column = column.ok_or(Error::NotFound("column"))?;
        let (container, shards, step) = (self.container, self.schema.shards, self.devices.len());
        let shards = u64::from(shards);
        let scans = in_parallel(self.devices.iter_mut().enumerate(), |(device, osd)| {
            (device as u64..shards).step_by(step).try_for_each(|shard| {
                let (fork, mut malformed) = (fork(shard, column), None);
                let records = fork.records(0, (u64::MAX - shard) / shards);
                let visited =
                    osd.visit_records(container, records, Condition::None, |run, bytes| {
                        // No two rows share a version, and such a run can have 2^64 records.
                        if run.length == 0 && run.first != run.last {
                            malformed = Some(fork.key(run.first).malformed());
                            return Err(io::ErrorKind::InvalidData.into());
                        }
                        split(run, bytes).try_for_each(|(record, cell)| {
                            visit(record.wrapping_mul(shards).wrapping_add(shard), cell)
                        })
                    });
                visited.map(drop).map_err(|error| malformed.unwrap_or(Error::Device(error)))
            })
        });
        scans.into_iter().collect()
    }

    /// Makes every write so far survive power loss.
    pub fn flush(&mut self) -> Result<()> {
        Ok(in_parallel(&mut self.devices, Osd::flush).into_iter().collect::<Result<_, _>>()?)
    }

    fn write(
        &mut self,
        key: u64,
        cells: &[impl AsRef<[u8]>],
        versioning: impl Fn(u64) -> Versioning,
    ) -> Result<Version> {
        ensure(cells.len() == self.columns().len(), "a row has one cell for each column")?;
        let (mut batch, version) = (Batch::new(), Version::fresh());
        for (records, cell) in self.cells(key).zip(cells) {
            batch.write(records, versioning(version.0), cell.as_ref());
        }
        self.run(key, &batch).map(|_| version)
    }

    fn cells(&self, key: u64) -> impl Iterator<Item = Records> + use<> {
        let shards = u64::from(self.schema.shards);
        let columns = 0..self.columns().len();
        columns.map(move |column| fork(key % shards, column).key(key / shards).records())
    }

    fn run(&mut self, key: u64, batch: &Batch) -> Result<Vec<osd_initiator::Answer>> {
        let device = (key % u64::from(self.schema.shards)) as usize % self.devices.len();
        self.devices[device].batch(self.container, batch).map_err(|error| match error.cause() {
            Some(Cause::VersionConflict) => Error::Stale,
            _ => error.into(),
        })
    }
}

/// Object 0 holds the label.
fn fork(shard: u64, column: usize) -> Fork {
    Fork { object: shard + 1, fork: column as u64 }
}
