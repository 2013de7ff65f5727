//! The commands of every SCSI device, by which a host finds and identifies it.

use osd_protocol::inquiry::{
    DEVICE_TYPE, INQUIRY, LIMITS_PAGE, PRODUCT, SERIAL_PAGE, TOKEN_PAGE, VENDOR, WEAR_PAGE, Wear,
};
use osd_protocol::{Cause, Writer};
use osd_store::Statistics;
use zerocopy::IntoBytes;

use crate::limits::TransferLimits;
use crate::refusal::{Result, ensure, invalid_field};

const TEST_UNIT_READY: u8 = 0x00;
const REQUEST_SENSE: u8 = 0x03;
const REPORT_LUNS: u8 = 0xa0;

const SUPPORTED_PAGES: u8 = 0x00;

const IDENTIFICATION_PAGE: u8 = 0x83;

pub const REVISION: &[u8; 4] = b"0001";

/// The device's serial number as text.
pub fn serial_text(serial: [u8; 8]) -> [u8; 16] {
    let digit = |index: usize| serial[index / 2] >> (4 - index % 2 * 4) & 0xf;
    core::array::from_fn(|index| b"0123456789ABCDEF"[usize::from(digit(index))])
}

/// Answers a discovery command, returning the length of the reply.
pub fn answer(
    cdb: &[u8],
    statistics: &Statistics,
    token: [u8; 16],
    limits: TransferLimits,
    data_in: &mut [u8],
) -> Result<usize> {
    let allocation = match *cdb {
        [TEST_UNIT_READY, _, _, _, _, _, ..] => 0,
        [REQUEST_SENSE, _, _, _, length, _, ..] => length.into(),
        [INQUIRY, _, _, high, low, _, ..] => u16::from_be_bytes([high, low]).into(),
        [REPORT_LUNS, _, _, _, _, _, a, b, c, d, _, _, ..] => {
            u32::from_be_bytes([a, b, c, d]) as usize
        }
        _ => return Err(Cause::UnknownOperation.into()),
    };
    let room = allocation.min(data_in.len());
    let out = &mut Writer::new(&mut data_in[..room]);
    match cdb[0] {
        // Sense travels with each status, so none is ever pending.
        REQUEST_SENSE if cdb[1] & 1 == 1 => out.put(&[0x72, 0, 0, 0, 0, 0, 0, 0]),
        REQUEST_SENSE => {
            out.put(&[0x70, 0, 0, 0, 0, 0, 0, 10]);
            out.zeros(10);
        }
        INQUIRY if cdb[1] & 1 == 1 => vital_product_data(cdb[2], statistics, token, limits, out)?,
        INQUIRY => {
            ensure(cdb[2] == 0, invalid_field(2))?;
            standard_data(out);
        }
        REPORT_LUNS => {
            // Report 1 asks for the well-known units, of which there are none.
            ensure(cdb[2] <= 2, invalid_field(2))?;
            let length: u32 = if cdb[2] == 1 { 0 } else { 8 };
            out.put(&length.to_be_bytes());
            out.zeros(4 + length as usize);
        }
        _ => {}
    }
    Ok(out.filled())
}

fn standard_data(out: &mut Writer<'_>) {
    const LENGTH: usize = 96;
    const SPC_4: u8 = 6;
    const HIERARCHICAL_FORMAT_2: u8 = 0x12;
    const COMMAND_QUEUING: u8 = 0x02;
    /// SAM-4, SPC-4 and OSD-2 revision 5.
    const STANDARDS: [u16; 3] = [0x0080, 0x0460, 0x0446];
    out.put(&[
        DEVICE_TYPE,
        0,
        SPC_4,
        HIERARCHICAL_FORMAT_2,
        LENGTH as u8 - 5,
        0,
        0,
        COMMAND_QUEUING,
    ]);
    out.put(VENDOR);
    out.put(PRODUCT);
    out.put(REVISION);
    out.zeros(58 - out.position());
    out.put(STANDARDS.map(u16::to_be_bytes).as_flattened());
    out.zeros(LENGTH - out.position());
}

fn vital_product_data(
    page: u8,
    statistics: &Statistics,
    token: [u8; 16],
    limits: TransferLimits,
    out: &mut Writer<'_>,
) -> Result<()> {
    const ASCII: u8 = 2;
    const T10_VENDOR_ID: u8 = 1;
    let serial = serial_text(statistics.serial);
    out.put(&[DEVICE_TYPE, page, 0, 0]);
    match page {
        SUPPORTED_PAGES => {
            out.put(&[SUPPORTED_PAGES, SERIAL_PAGE, IDENTIFICATION_PAGE, TOKEN_PAGE, LIMITS_PAGE]);
            out.put(statistics.wear.map(|_| WEAR_PAGE).as_slice());
        }
        SERIAL_PAGE => out.put(&serial),
        IDENTIFICATION_PAGE => {
            out.put(&[ASCII, T10_VENDOR_ID, 0, (VENDOR.len() + serial.len()) as u8]);
            out.put(VENDOR);
            out.put(&serial);
        }
        TOKEN_PAGE => out.put(&token),
        LIMITS_PAGE => out.put(limits.page().as_bytes()),
        WEAR_PAGE => out.put(wear_page(statistics.wear.ok_or(invalid_field(2))?).as_bytes()),
        _ => return Err(invalid_field(2).into()),
    }
    out.patch(2, &(out.position() as u16 - 4).to_be_bytes());
    Ok(())
}

fn wear_page(wear: osd_store::Wear) -> Wear {
    Wear {
        nand: wear.nand.into(),
        read_only: wear.read_only.into(),
        reserved: [0; 2],
        block_size: wear.block_size.into(),
        blocks: wear.blocks.into(),
        bad_blocks: wear.bad_blocks.into(),
        spare_blocks: wear.spare_blocks.into(),
        least_erases: wear.least_erases.into(),
        most_erases: wear.most_erases.into(),
        total_erases: wear.total_erases.into(),
        written: wear.written.into(),
        programmed: wear.programmed.into(),
        repaired_bits: wear.repaired_bits.into(),
    }
}
