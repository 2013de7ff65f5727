//! One SCSI command from a request queue (VIRTIO 1.2, section 5.6.6.1).

use std::mem::offset_of;

use osd_image::{Completion, Job, MAX_TRANSFER, Request, Step};
use osd_protocol::CHECK_CONDITION;
use osd_protocol::inquiry::INQUIRY;
use osd_protocol::{Cause, Sense, SenseData};
use virtio_bindings::virtio_scsi::{
    VIRTIO_SCSI_S_BAD_TARGET, VIRTIO_SCSI_S_FAILURE, VIRTIO_SCSI_S_OK,
    virtio_scsi_cmd_req as RequestHeader, virtio_scsi_cmd_resp as ResponseHeader,
};

use super::chain::Chain;
use super::nexus::{Addressee, Nexus};
use super::scattered::Scattered;

const REQUEST_HEADER: usize = size_of::<RequestHeader>();
const RESPONSE_HEADER: usize = size_of::<ResponseHeader>();

const REQUEST_SENSE: u8 = 0x03;
const REPORT_LUNS: u8 = 0xa0;
/// The first byte of INQUIRY data where a logical unit can never be.
const NO_DEVICE: u8 = 0x7f;

/// Private copies of a command's data, which the guest cannot change under the firmware. They
/// grow to the largest transfer seen.
#[derive(Default)]
pub struct Buffers {
    data_out: Vec<u8>,
    data_in: Vec<u8>,
}

/// A command that has run and delivered its data. Only its response header is still to write.
pub struct Reply<'a> {
    header: Scattered<'a>,
    response: u32,
    residual: usize,
    completion: Completion,
}

impl Reply<'_> {
    pub fn needs_flush(&self) -> bool {
        self.completion.needs_flush
    }

    pub fn fail(&mut self, sense: Sense) {
        self.completion.sense = Some(sense.into());
    }

    /// Writes the header, and returns the length for the used ring.
    pub fn write(self) -> usize {
        let mut header = [0; RESPONSE_HEADER];
        let mut put = |at: usize, bytes: &[u8]| header[at..][..bytes.len()].copy_from_slice(bytes);
        put(offset_of!(ResponseHeader, response), &[self.response as u8]);
        // A chain holds less than 4 GiB.
        put(offset_of!(ResponseHeader, resid), &(self.residual as u32).to_le_bytes());
        if let Some(sense) = self.completion.sense {
            let sense = sense.bytes();
            put(offset_of!(ResponseHeader, status), &[CHECK_CONDITION]);
            put(offset_of!(ResponseHeader, sense_len), &(sense.len() as u32).to_le_bytes());
            put(offset_of!(ResponseHeader, sense), sense);
        }
        self.header.write(0, &header) + self.completion.data_in_len
    }
}

#[expect(clippy::large_enum_variant, reason = "the large one is the usual one")]
pub enum Started<'a> {
    Done(Reply<'a>),
    /// It needs functions, and then room for this much data-in.
    Waiting(Job, usize),
}

fn data_in_size(chain: &Chain<'_>) -> usize {
    chain.writable.len().saturating_sub(RESPONSE_HEADER)
}

/// Delivers the data of a command that has ended. `staged` is empty if that is in place already.
pub fn deliver<'a>(chain: &Chain<'a>, completion: Completion, staged: &[u8]) -> Reply<'a> {
    chain.writable.write(RESPONSE_HEADER, staged.get(..completion.data_in_len).unwrap_or_default());
    let (header, residual) =
        (chain.writable.prefix(RESPONSE_HEADER), data_in_size(chain) - completion.data_in_len);
    Reply { header, response: VIRTIO_SCSI_S_OK, residual, completion }
}

pub fn start<'a>(chain: &mut Chain<'a>, nexus: &mut Nexus, buffers: &mut Buffers) -> Started<'a> {
    let data_out_len = chain.readable.len().saturating_sub(REQUEST_HEADER);
    let data_in_size = data_in_size(chain);
    let refuse = |response, sense: Option<Sense>| {
        Started::Done(Reply {
            response,
            residual: data_out_len + data_in_size,
            ..deliver(chain, sense.map(Completion::from).unwrap_or_default(), &[])
        })
    };

    if let Err(fault) = chain.check(REQUEST_HEADER, RESPONSE_HEADER) {
        nexus.report(fault);
        return refuse(VIRTIO_SCSI_S_FAILURE, None);
    }
    let mut header = [0; REQUEST_HEADER];
    chain.readable.read(0, &mut header);
    let addressee = Addressee::of(&header[..offset_of!(RequestHeader, tag)]);
    if addressee == Addressee::OtherTarget {
        return refuse(VIRTIO_SCSI_S_BAD_TARGET, None);
    }
    let largest = data_out_len.max(data_in_size);
    if largest > MAX_TRANSFER {
        nexus.report(format_args!(
            "a transfer of {largest} bytes exceeds the limit of {MAX_TRANSFER}"
        ));
        let sense = Sense::new(Cause::TransferTooLarge).with_detail(MAX_TRANSFER as u64);
        return refuse(VIRTIO_SCSI_S_OK, Some(sense));
    }

    // Checks and checksums need bytes that hold still, so data-out is always copied.
    let data_out = first(&mut buffers.data_out, data_out_len);
    chain.readable.read(REQUEST_HEADER, data_out);
    let cdb = &header[offset_of!(RequestHeader, cdb)..];
    // What a read sends is only its envelope, which never gets to the disk.
    let shares = addressee == Addressee::Osd && Request::may_share_data_in(cdb, data_out);
    nexus.pace(if shares { 0 } else { data_out_len });
    let execute =
        |data_in: &mut [u8]| nexus.device.begin(Request::new(nexus.id, cdb, data_out, data_in));

    let in_place = shares.then(|| chain.writable.lend_from(RESPONSE_HEADER, execute)).flatten();
    let (step, staged) = match in_place {
        Some(step) => (step, &[][..]),
        None => {
            let data_in = first(&mut buffers.data_in, data_in_size);
            match addressee {
                Addressee::Osd => (execute(data_in), &*data_in),
                _ => (at_absent_lun(cdb, data_in, execute), &*data_in),
            }
        }
    };
    match step {
        Step::Done(completion) => Started::Done(deliver(chain, completion, staged)),
        Step::Waiting(job) => Started::Waiting(job, data_in_size),
    }
}

/// The three commands that a target must answer at a LUN that it does not have (SPC-4).
fn at_absent_lun(cdb: &[u8], data_in: &mut [u8], at_lun_0: impl FnOnce(&mut [u8]) -> Step) -> Step {
    match *cdb {
        [REPORT_LUNS, ..] => at_lun_0(data_in),
        [INQUIRY, 0, ..] => {
            let step = at_lun_0(data_in);
            if let Some(peripheral) = data_in.first_mut() {
                *peripheral = NO_DEVICE;
            }
            step
        }
        [REQUEST_SENSE, _, _, _, allocation, ..] => {
            let sense = SenseData::from(Cause::NoSuchLun);
            let sense = sense.bytes();
            let len = sense.len().min(allocation.into()).min(data_in.len());
            data_in[..len].copy_from_slice(&sense[..len]);
            Step::Done(ended(len, None))
        }
        _ => Step::Done(ended(0, Some(Cause::NoSuchLun))),
    }
}

fn ended(data_in_len: usize, cause: Option<Cause>) -> Completion {
    Completion::new(data_in_len, cause.map(SenseData::from))
}

fn first(buffer: &mut Vec<u8>, len: usize) -> &mut [u8] {
    if buffer.len() < len {
        *buffer = vec![0; len.next_power_of_two().min(MAX_TRANSFER)];
    }
    &mut buffer[..len]
}
