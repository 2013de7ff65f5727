//! Logical units, and what a target answers for one that it does not have (SPC-4).

use osd_core::Completion;
use osd_protocol::inquiry::INQUIRY;
use osd_protocol::{Cause, SenseData};

const REQUEST_SENSE: u8 = 0x03;
const REPORT_LUNS: u8 = 0xa0;
/// The first byte of INQUIRY data where a logical unit can never be.
const NO_DEVICE: u8 = 0x7f;

/// A logical unit.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Lun {
    /// Number 0.
    #[default]
    Osd,
    /// Any other.
    Absent,
}

impl Lun {
    /// Reads the first bytes of a LUN field (SAM-4), whose others are zeros.
    pub fn of(field: &[u8]) -> Self {
        match field {
            // Drivers use peripheral (00h) or flat (40h) addressing.
            [0 | 0x40, rest @ ..] if rest.iter().all(|byte| *byte == 0) => Self::Osd,
            _ => Self::Absent,
        }
    }
}

/// `at_osd` runs the command on the unit that is there.
pub fn answer_for_absent(
    cdb: &[u8],
    data_in: &mut [u8],
    at_osd: impl FnOnce(&mut [u8]) -> Completion,
) -> Completion {
    match *cdb {
        [REPORT_LUNS, ..] => at_osd(data_in),
        [INQUIRY, 0, ..] => {
            let completion = at_osd(data_in);
            if let Some(peripheral) = data_in.first_mut() {
                *peripheral = NO_DEVICE;
            }
            completion
        }
        [REQUEST_SENSE, _, _, _, allocation, ..] => {
            let sense = SenseData::from(Cause::NoSuchLun);
            let sense = sense.bytes();
            let len = sense.len().min(allocation.into()).min(data_in.len());
            data_in[..len].copy_from_slice(&sense[..len]);
            Completion::new(len, None)
        }
        _ => Completion::new(0, Some(Cause::NoSuchLun.into())),
    }
}
