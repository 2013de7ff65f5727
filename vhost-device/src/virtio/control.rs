//! The control queue: task management and notification requests (VIRTIO 1.2, section 5.6.6.2).
//!
//! A request is answered only after every command that was queued before it. So there is never
//! a task left to abort or to find.

use std::mem::offset_of;

use virtio_bindings::virtio_scsi::{
    VIRTIO_SCSI_S_BAD_TARGET, VIRTIO_SCSI_S_FAILURE, VIRTIO_SCSI_S_FUNCTION_REJECTED,
    VIRTIO_SCSI_S_INCORRECT_LUN, VIRTIO_SCSI_S_OK, VIRTIO_SCSI_T_AN_QUERY,
    VIRTIO_SCSI_T_AN_SUBSCRIBE, VIRTIO_SCSI_T_TMF, VIRTIO_SCSI_T_TMF_ABORT_TASK,
    VIRTIO_SCSI_T_TMF_ABORT_TASK_SET, VIRTIO_SCSI_T_TMF_CLEAR_TASK_SET,
    VIRTIO_SCSI_T_TMF_I_T_NEXUS_RESET, VIRTIO_SCSI_T_TMF_LOGICAL_UNIT_RESET,
    VIRTIO_SCSI_T_TMF_QUERY_TASK, VIRTIO_SCSI_T_TMF_QUERY_TASK_SET,
    virtio_scsi_ctrl_an_req as NotificationRequest,
    virtio_scsi_ctrl_an_resp as NotificationResponse, virtio_scsi_ctrl_tmf_req as TaskRequest,
    virtio_scsi_ctrl_tmf_resp as TaskResponse,
};

use super::chain::{Chain, Malformed};
use super::nexus::{Addressee, Nexus};

const FUNCTION_COMPLETE: u32 = VIRTIO_SCSI_S_OK;

/// Answers a request, and returns the length for the used ring.
pub fn answer(chain: &Chain, nexus: &mut Nexus) -> usize {
    let (response_len, result) = match word(chain, 0) {
        VIRTIO_SCSI_T_TMF => (size_of::<TaskResponse>(), manage_tasks(chain, nexus)),
        VIRTIO_SCSI_T_AN_QUERY | VIRTIO_SCSI_T_AN_SUBSCRIBE => {
            (size_of::<NotificationResponse>(), query_notifications(chain))
        }
        unknown => {
            nexus.report(format_args!("a control request has the unknown type {unknown}"));
            (1, Ok(VIRTIO_SCSI_S_FAILURE))
        }
    };
    let code = result.unwrap_or_else(|fault| {
        nexus.report(fault);
        VIRTIO_SCSI_S_FAILURE
    });
    // Both responses end with the code. The zeros before it say that no event is supported.
    let response = [0, 0, 0, 0, code as u8];
    chain.writable.write(0, &response[response.len() - response_len..])
}

fn manage_tasks(chain: &Chain, nexus: &Nexus) -> Result<u32, Malformed> {
    chain.check(size_of::<TaskRequest>(), size_of::<TaskResponse>())?;
    let function = word(chain, offset_of!(TaskRequest, subtype));
    Ok(match (addressee(chain, offset_of!(TaskRequest, lun)), function) {
        (Addressee::OtherTarget, _) => VIRTIO_SCSI_S_BAD_TARGET,
        (_, VIRTIO_SCSI_T_TMF_I_T_NEXUS_RESET)
        | (Addressee::Osd, VIRTIO_SCSI_T_TMF_LOGICAL_UNIT_RESET) => {
            nexus.reset();
            FUNCTION_COMPLETE
        }
        (Addressee::OtherLun, _) => VIRTIO_SCSI_S_INCORRECT_LUN,
        (
            Addressee::Osd,
            VIRTIO_SCSI_T_TMF_ABORT_TASK
            | VIRTIO_SCSI_T_TMF_ABORT_TASK_SET
            | VIRTIO_SCSI_T_TMF_CLEAR_TASK_SET
            | VIRTIO_SCSI_T_TMF_QUERY_TASK
            | VIRTIO_SCSI_T_TMF_QUERY_TASK_SET,
        ) => FUNCTION_COMPLETE,
        (Addressee::Osd, _) => VIRTIO_SCSI_S_FUNCTION_REJECTED,
    })
}

fn query_notifications(chain: &Chain) -> Result<u32, Malformed> {
    chain.check(size_of::<NotificationRequest>(), size_of::<NotificationResponse>())?;
    Ok(match addressee(chain, offset_of!(NotificationRequest, lun)) {
        Addressee::Osd => VIRTIO_SCSI_S_OK,
        Addressee::OtherLun => VIRTIO_SCSI_S_INCORRECT_LUN,
        Addressee::OtherTarget => VIRTIO_SCSI_S_BAD_TARGET,
    })
}

fn word(chain: &Chain, offset: usize) -> u32 {
    let mut bytes = [0; 4];
    chain.readable.read(offset, &mut bytes);
    u32::from_le_bytes(bytes)
}

fn addressee(chain: &Chain, offset: usize) -> Addressee {
    let mut lun = [0; 8];
    chain.readable.read(offset, &mut lun);
    Addressee::of(&lun)
}
