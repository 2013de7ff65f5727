//! One SCSI command from a request queue (VIRTIO 1.2, section 5.6.6.1).

use std::mem::offset_of;

use osd_image::target::{Answer, Lun, Session, Submission};
use osd_image::{Completion, MAX_TRANSFER};
use osd_protocol::{CHECK_CONDITION, Cause, Sense};
use virtio_bindings::virtio_scsi::{
    VIRTIO_SCSI_S_ABORTED, VIRTIO_SCSI_S_BAD_TARGET, VIRTIO_SCSI_S_FAILURE, VIRTIO_SCSI_S_OK,
    virtio_scsi_cmd_req as RequestHeader, virtio_scsi_cmd_resp as ResponseHeader,
};

use super::chain::Chain;
use super::complaints::Complaints;
use super::scattered::Scattered;

const REQUEST_HEADER: usize = size_of::<RequestHeader>();
const RESPONSE_HEADER: usize = size_of::<ResponseHeader>();

/// The logical unit in a LUN field, unless that is of another target.
pub fn lun(field: &[u8]) -> Option<Lun> {
    field.strip_prefix(&[1, 0]).map(Lun::of)
}

/// Gives a command to the session, and returns its number there. If the command is refused, the
/// error is the length for the used ring.
///
/// # Safety
///
/// The chain's memory must stay mapped until the session has answered the command.
#[allow(unsafe_code)]
#[inline]
pub unsafe fn submit(
    chain: &Chain<'_>,
    session: &mut Session,
    complaints: &mut Complaints,
) -> Result<usize, usize> {
    let data_out_len = chain.readable.len().saturating_sub(REQUEST_HEADER);
    let data_in_len = chain.writable.len().saturating_sub(RESPONSE_HEADER);
    let refuse = |response, completion| {
        Err(respond(&chain.writable, response, data_out_len + data_in_len, completion))
    };

    if let Err(fault) = chain.check(REQUEST_HEADER, RESPONSE_HEADER) {
        complaints.report(fault);
        return refuse(VIRTIO_SCSI_S_FAILURE, Completion::default());
    }
    let mut header = [0; REQUEST_HEADER];
    chain.readable.read(0, &mut header);
    let (field, rest) = header.split_at(offset_of!(RequestHeader, tag));
    let Some(lun) = lun(field) else {
        return refuse(VIRTIO_SCSI_S_BAD_TARGET, Completion::default());
    };
    let largest = data_out_len.max(data_in_len);
    if largest > MAX_TRANSFER {
        complaints.report(format_args!(
            "a transfer of {largest} bytes exceeds the limit of {MAX_TRANSFER}"
        ));
        let sense = Sense::new(Cause::TransferTooLarge).with_detail(MAX_TRANSFER as u64);
        return refuse(VIRTIO_SCSI_S_OK, sense.into());
    }

    let tag = rest.first_chunk().copied().map_or(0, u64::from_le_bytes);
    let cdb = &header[offset_of!(RequestHeader, cdb)..];
    let submission = Submission { lun, tag, cdb, data_out_len, data_in_len };
    let fill = |data_out: &mut [u8]| chain.readable.read(REQUEST_HEADER, data_out);
    let window = || chain.writable.window_from(RESPONSE_HEADER);
    // SAFETY: the caller keeps the memory mapped. All else in this process reaches it by volatile
    // copies, which are no different from the guest's own accesses.
    Ok(unsafe { session.submit_in_place(&submission, fill, window) })
}

/// Writes the answer to a command, and returns the length for the used ring.
#[inline]
pub fn deliver(writable: &Scattered<'_>, answer: &Answer<'_>) -> usize {
    let residual = writable.len() - RESPONSE_HEADER - answer.completion.data_in_len;
    if answer.completion.sense.is_some_and(|sense| sense.cause == Cause::Aborted) {
        return respond(writable, VIRTIO_SCSI_S_ABORTED, residual, Completion::default());
    }
    writable.write(RESPONSE_HEADER, answer.data_in);
    respond(writable, VIRTIO_SCSI_S_OK, residual, answer.completion)
}

#[inline]
fn respond(writable: &Scattered<'_>, code: u32, residual: usize, completion: Completion) -> usize {
    let mut header = [0; RESPONSE_HEADER];
    let mut put = |at: usize, bytes: &[u8]| header[at..][..bytes.len()].copy_from_slice(bytes);
    put(offset_of!(ResponseHeader, response), &[code as u8]);
    // A chain holds less than 4 GiB.
    put(offset_of!(ResponseHeader, resid), &(residual as u32).to_le_bytes());
    if let Some(sense) = completion.sense {
        let sense = sense.bytes();
        put(offset_of!(ResponseHeader, status), &[CHECK_CONDITION]);
        put(offset_of!(ResponseHeader, sense_len), &(sense.len() as u32).to_le_bytes());
        put(offset_of!(ResponseHeader, sense), sense);
    }
    writable.write(0, &header) + completion.data_in_len
}
