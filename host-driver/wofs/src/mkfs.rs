//! Making an empty file system.

use osd_initiator::{Cause, Osd};
use osd_models::{Label, transact};

use crate::device::{blame, explain};
use crate::error::ensure;
use crate::format::KIND;
use crate::{Device, Error, Ino, Kind, NewInode, Options, Result, Wofs, inode};

impl Wofs {
    /// Makes an empty file system, whose top directory belongs to the caller.
    ///
    /// It takes one partition of each device. If a device has that partition, nothing is changed.
    pub fn make(devices: Vec<Device>, options: &Options) -> Result<()> {
        Self::make_on(devices, options, false)
    }

    /// As [`Self::make`], but first removes the partition from each device, with all that is in it.
    pub fn force_make(devices: Vec<Device>, options: &Options) -> Result<()> {
        Self::make_on(devices, options, true)
    }

    fn make_on(mut devices: Vec<Device>, options: &Options, force: bool) -> Result<()> {
        ensure(!devices.is_empty(), Error::Invalid("a file system needs a device"))?;
        let few_enough = devices.len() <= Label::MAX_DEVICES;
        ensure(few_enough, Error::Invalid("a file system has at most 1024 devices"))?;
        let partition = options.partition;
        ensure(partition >= osd_initiator::protocol::FIRST_ID, RESERVED)?;
        let mut connections: Vec<_> =
            devices.iter_mut().map(Device::connect).collect::<Result<_>>()?;
        let names: Vec<_> = devices.iter().map(|device| device.name.clone()).collect();
        for (osd, name) in connections.iter_mut().zip(&names).filter(|_| force) {
            match osd.force_remove_partition(partition) {
                Err(error) if error.cause() == Some(Cause::NoSuchPartition) => {}
                removed => removed.map_err(|error| blame(name, error.into()))?,
            }
        }

        let mut created = 0;
        let made = connections.iter_mut().zip(&names).try_for_each(|(osd, name)| {
            create_partition(osd, partition, name).map(|()| created += 1)
        });
        let made = made.and_then(|()| {
            add_root(&mut connections[0], partition).map_err(|error| blame(&names[0], error))?;
            Label::create(&mut connections, partition, KIND, &names).map_err(|error| match error {
                osd_models::Error::WrongDevices(faults) => explain(&faults, &devices, Vec::new()),
                other => blame("one of the devices", other.into()),
            })
        });
        for osd in connections[..created].iter_mut().filter(|_| made.is_err()) {
            // The first error is the one that explains the failure.
            let _ = osd.force_remove_partition(partition);
        }
        made
    }
}

const RESERVED: Error = Error::Invalid("partitions start at 0x10000");

fn create_partition(osd: &mut Osd, partition: u64, name: &str) -> Result<()> {
    osd.create_partition(partition).map(drop).map_err(|error| match error.cause() {
        Some(Cause::PartitionExists) => Error::WrongDevices(format!(
            "{name} has partition {partition:#x} already, or is listed twice"
        )),
        _ => blame(name, error.into()),
    })
}

fn add_root(osd: &mut Osd, partition: u64) -> Result<()> {
    let root = NewInode::new(Kind::Directory, 0o755);
    transact(osd, partition, |transaction| {
        inode::add(transaction, Ino::ROOT, Ino::ROOT, &root);
        Ok(())
    })
}
