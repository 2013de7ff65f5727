//! Task management (SAM-4).

use super::{Lun, Session};

/// A task management function. Each concerns the commands of its own client.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Function {
    /// ABORT TASK with this tag; without one, ABORT TASK SET or CLEAR TASK SET.
    Abort(Option<u64>),
    /// QUERY TASK with this tag, or QUERY TASK SET.
    Query(Option<u64>),
    /// LOGICAL UNIT RESET.
    ResetUnit,
    /// I_T NEXUS RESET, which needs no logical unit.
    ResetNexus,
    /// Any other.
    Unsupported,
}

/// The answer to a [`Function`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Managed {
    /// FUNCTION COMPLETE: no such task is left.
    Complete,
    /// FUNCTION SUCCEEDED: the task is still there.
    Succeeded,
    /// FUNCTION REJECTED.
    Rejected,
    /// INCORRECT LOGICAL UNIT NUMBER.
    IncorrectLun,
}

impl Session {
    /// Carries out a function. It gives nothing while commands that it aborts are still to be
    /// answered, and must then be called again.
    pub fn manage(&mut self, lun: Lun, function: Function) -> Option<Managed> {
        let tag = match (lun, function) {
            (_, Function::ResetNexus) | (Lun::Osd, Function::ResetUnit) => None,
            (Lun::Absent, _) => return Some(Managed::IncorrectLun),
            (_, Function::Unsupported) => return Some(Managed::Rejected),
            (_, Function::Query(tag)) if self.has(tag) => return Some(Managed::Succeeded),
            (_, Function::Query(_)) => return Some(Managed::Complete),
            (_, Function::Abort(tag)) => tag,
        };
        self.abort(tag);
        if self.has(tag) {
            return None;
        }
        if matches!(function, Function::ResetUnit | Function::ResetNexus) {
            self.reset();
        }
        Some(Managed::Complete)
    }
}
