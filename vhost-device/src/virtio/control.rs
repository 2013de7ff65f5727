//! The control queue: task management and notification requests (VIRTIO 1.2, section 5.6.6.2).

use std::mem::offset_of;

use osd_image::target::{Function, Lun, Managed, Session};
use virtio_bindings::virtio_scsi::{
    VIRTIO_SCSI_S_BAD_TARGET, VIRTIO_SCSI_S_FAILURE, VIRTIO_SCSI_S_FUNCTION_REJECTED,
    VIRTIO_SCSI_S_FUNCTION_SUCCEEDED, VIRTIO_SCSI_S_INCORRECT_LUN, VIRTIO_SCSI_S_OK,
    VIRTIO_SCSI_T_AN_QUERY, VIRTIO_SCSI_T_AN_SUBSCRIBE, VIRTIO_SCSI_T_TMF,
    VIRTIO_SCSI_T_TMF_ABORT_TASK, VIRTIO_SCSI_T_TMF_ABORT_TASK_SET,
    VIRTIO_SCSI_T_TMF_CLEAR_TASK_SET, VIRTIO_SCSI_T_TMF_I_T_NEXUS_RESET,
    VIRTIO_SCSI_T_TMF_LOGICAL_UNIT_RESET, VIRTIO_SCSI_T_TMF_QUERY_TASK,
    VIRTIO_SCSI_T_TMF_QUERY_TASK_SET, virtio_scsi_ctrl_an_req as NotificationRequest,
    virtio_scsi_ctrl_an_resp as NotificationResponse, virtio_scsi_ctrl_tmf_req as TaskRequest,
    virtio_scsi_ctrl_tmf_resp as TaskResponse,
};

use super::chain::{Chain, Malformed};
use super::command;
use super::complaints::Complaints;

const FUNCTION_COMPLETE: u32 = VIRTIO_SCSI_S_OK;

pub enum Request {
    Manage(Lun, Function),
    /// It needs nothing of the session: the length of its response, and the code.
    Decided(usize, u32),
}

impl Request {
    pub fn read(chain: &Chain, complaints: &mut Complaints) -> Self {
        let (response_len, request) = match u32::from_le_bytes(field(chain, 0)) {
            VIRTIO_SCSI_T_TMF => (size_of::<TaskResponse>(), task_management(chain)),
            VIRTIO_SCSI_T_AN_QUERY | VIRTIO_SCSI_T_AN_SUBSCRIBE => {
                (size_of::<NotificationResponse>(), notifications(chain))
            }
            unknown => {
                complaints.report(format_args!("a control request has the unknown type {unknown}"));
                return Self::Decided(1, VIRTIO_SCSI_S_FAILURE);
            }
        };
        request.unwrap_or_else(|fault| {
            complaints.report(fault);
            Self::Decided(response_len, VIRTIO_SCSI_S_FAILURE)
        })
    }

    /// Gives the response, or nothing while commands that it aborts are still to be answered.
    pub fn carry_out(&self, session: &mut Session) -> Option<Vec<u8>> {
        let (len, code) = match *self {
            Self::Decided(len, code) => (len, code),
            Self::Manage(lun, function) => match session.manage(lun, function)? {
                Managed::Complete => (1, FUNCTION_COMPLETE),
                Managed::Succeeded => (1, VIRTIO_SCSI_S_FUNCTION_SUCCEEDED),
                Managed::Rejected => (1, VIRTIO_SCSI_S_FUNCTION_REJECTED),
                Managed::IncorrectLun => (1, VIRTIO_SCSI_S_INCORRECT_LUN),
            },
        };
        // Both responses end with the code. The zeros before it say that no event is supported.
        Some([vec![0; len - 1], vec![code as u8]].concat())
    }
}

fn task_management(chain: &Chain) -> Result<Request, Malformed> {
    chain.check(size_of::<TaskRequest>(), size_of::<TaskResponse>())?;
    let tag = Some(u64::from_le_bytes(field(chain, offset_of!(TaskRequest, tag))));
    let function = match u32::from_le_bytes(field(chain, offset_of!(TaskRequest, subtype))) {
        VIRTIO_SCSI_T_TMF_ABORT_TASK => Function::Abort(tag),
        VIRTIO_SCSI_T_TMF_ABORT_TASK_SET | VIRTIO_SCSI_T_TMF_CLEAR_TASK_SET => {
            Function::Abort(None)
        }
        VIRTIO_SCSI_T_TMF_QUERY_TASK => Function::Query(tag),
        VIRTIO_SCSI_T_TMF_QUERY_TASK_SET => Function::Query(None),
        VIRTIO_SCSI_T_TMF_LOGICAL_UNIT_RESET => Function::ResetUnit,
        VIRTIO_SCSI_T_TMF_I_T_NEXUS_RESET => Function::ResetNexus,
        _ => Function::Unsupported,
    };
    Ok(match command::lun(&field::<8>(chain, offset_of!(TaskRequest, lun))) {
        Some(lun) => Request::Manage(lun, function),
        None => Request::Decided(size_of::<TaskResponse>(), VIRTIO_SCSI_S_BAD_TARGET),
    })
}

fn notifications(chain: &Chain) -> Result<Request, Malformed> {
    chain.check(size_of::<NotificationRequest>(), size_of::<NotificationResponse>())?;
    let code = match command::lun(&field::<8>(chain, offset_of!(NotificationRequest, lun))) {
        Some(Lun::Osd) => VIRTIO_SCSI_S_OK,
        Some(Lun::Absent) => VIRTIO_SCSI_S_INCORRECT_LUN,
        None => VIRTIO_SCSI_S_BAD_TARGET,
    };
    Ok(Request::Decided(size_of::<NotificationResponse>(), code))
}

fn field<const N: usize>(chain: &Chain, offset: usize) -> [u8; N] {
    let mut bytes = [0; N];
    chain.readable.read(offset, &mut bytes);
    bytes
}
