//! A serial NOR chip at the level of its commands, after ISSI's IS25WP series.

use std::vec::Vec;

use embedded_hal::spi::{ErrorKind, ErrorType, Operation, SpiDevice};

use super::Simulator;
use super::array::{Array, Change};
use crate::ChipError;
use crate::spi::{
    BLOCK, BUSY, ERASE_BLOCK, ERASE_SECTOR, PAGE, PROGRAM, READ, READ_ID, READ_STATUS, SECTOR,
    WRITE_ENABLE, WRITE_ENABLED,
};

const MAKER_AND_TYPE: [u8; 2] = [0x9d, 0x70];

/// The pins of a simulated serial NOR chip. It knows the commands that [`SpiNor`](crate::SpiNor)
/// sends, and takes no full-duplex transfers.
pub struct SpiChip {
    simulator: Simulator,
    state: State,
}

#[derive(Default)]
struct State {
    write_enabled: bool,
    /// The reads of the status that will still find the chip busy.
    busy: u8,
}

impl SpiChip {
    pub(super) fn new(simulator: Simulator) -> Self {
        Self { simulator, state: State::default() }
    }
}

impl ErrorType for SpiChip {
    type Error = ErrorKind;
}

impl SpiDevice for SpiChip {
    fn transaction(&mut self, operations: &mut [Operation<'_, u8>]) -> Result<(), ErrorKind> {
        let mut array = self.simulator.array();
        if !array.on {
            self.state = State::default();
            return Err(ErrorKind::Other);
        }
        let (mut sent, mut reply) = (Vec::new(), None);
        for operation in operations {
            match operation {
                Operation::Write(bytes) if reply.is_none() => sent.extend_from_slice(bytes),
                Operation::Read(bytes) if reply.is_none() => reply = Some(&mut **bytes),
                Operation::DelayNs(_) => {}
                _ => array
                    .require(false, 0, "a command is not writes and then a read")
                    .map_err(|_| ErrorKind::Other)?,
            }
        }
        let result = self.state.run(&mut array, &sent, reply.unwrap_or_default());
        if !array.on {
            self.state = State::default();
        }
        match result {
            // Nothing in the common status register tells of a failure.
            Ok(()) | Err(ChipError::BlockFailed) => Ok(()),
            Err(ChipError::Bus) => Err(ErrorKind::Other),
        }
    }
}

impl State {
    fn run(&mut self, array: &mut Array, sent: &[u8], reply: &mut [u8]) -> Result<(), ChipError> {
        let Some((&code, rest)) = sent.split_first() else { return Ok(()) };
        if code == READ_STATUS {
            let flag = |set: bool, flag: u8| if set { flag } else { 0 };
            reply.fill(flag(self.busy > 0, BUSY) | flag(self.write_enabled, WRITE_ENABLED));
            self.busy = self.busy.saturating_sub(1);
            return Ok(());
        }
        array.require(self.busy == 0, 0, "a command comes while the chip is busy")?;
        match code {
            READ_ID => {
                let id = MAKER_AND_TYPE.into_iter().chain([array.geometry.size().ilog2() as u8]);
                reply.iter_mut().zip(id.cycle()).for_each(|(byte, id)| *byte = id);
                Ok(())
            }
            WRITE_ENABLE => {
                self.write_enabled = true;
                Ok(())
            }
            _ => self.run_addressed(array, code, rest, reply),
        }
    }

    fn run_addressed(
        &mut self,
        array: &mut Array,
        code: u8,
        rest: &[u8],
        reply: &mut [u8],
    ) -> Result<(), ChipError> {
        let known = [READ, PROGRAM, ERASE_SECTOR, ERASE_BLOCK]
            .into_iter()
            .find(|codes| codes.contains(&code));
        let width = known.map(|codes| if code == codes[0] { 3 } else { 4 });
        let (Some(command), Some((address, data))) =
            (known, width.and_then(|width| rest.split_at_checked(width)))
        else {
            return array.require(false, 0, "a command is unknown or lacks its address");
        };
        let address = address.iter().fold(0, |address, byte| address << 8 | u64::from(*byte));
        if command == READ {
            array.require(data.is_empty(), address, "a read has bytes behind its address")?;
            return array.read(address, reply);
        }
        let enabled = core::mem::take(&mut self.write_enabled);
        array.require(enabled, address, "a program or erase lacks WRITE ENABLE")?;
        if command == PROGRAM {
            let room = u64::from(PAGE) - address % u64::from(PAGE);
            array.require(
                (1..=room).contains(&(data.len() as u64)),
                address,
                "a program is empty or wraps round its page",
            )?;
            self.busy = 1;
            return array.change(address, Change::Program(data));
        }
        let size = if command == ERASE_SECTOR { SECTOR } else { BLOCK };
        let exact = data.is_empty() && address.is_multiple_of(size.into());
        array.require(exact, address, "an erase is not of a whole sector or block")?;
        self.busy = 3;
        array.change(address, Change::Erase(size as usize))
    }
}
