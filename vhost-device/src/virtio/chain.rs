//! A descriptor chain as two runs of bytes, one in each direction.
//!
//! The descriptors are read once, so a guest that rewrites them afterwards changes nothing.

use virtio_queue::DescriptorChain;
use vm_memory::GuestMemoryMmap;

use super::scattered::Scattered;

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Malformed {
    #[error("a descriptor chain loops, leaves its table or has a bad indirect table")]
    Unterminated,
    #[error("a descriptor points outside the guest's memory")]
    OutsideMemory,
    #[error("a readable descriptor follows a writable one")]
    ReadableAfterWritable,
    #[error("a request is shorter than its header")]
    ShortRequest,
    #[error("a request leaves no room for the response header")]
    ShortResponse,
}

pub struct Chain<'a> {
    pub readable: Scattered<'a>,
    /// In a malformed chain, the part before the fault, which may still take an error response.
    pub writable: Scattered<'a>,
    fault: Option<Malformed>,
}

impl<'a> Chain<'a> {
    pub fn new(
        descriptors: DescriptorChain<&GuestMemoryMmap>,
        memory: &'a GuestMemoryMmap,
    ) -> Self {
        let (mut readable, mut writable) = (Scattered::default(), Scattered::default());
        let mut fault = None;
        // The iterator stops without a word at a link that it cannot follow.
        let mut terminated = false;
        let (mut writing, mut writable_intact) = (false, true);
        for descriptor in descriptors {
            terminated = !descriptor.has_next();
            let (address, len) = (descriptor.addr(), descriptor.len() as usize);
            if descriptor.is_write_only() {
                writing = true;
                writable_intact = writable_intact && writable.push(memory, address, len);
                if !writable_intact {
                    fault.get_or_insert(Malformed::OutsideMemory);
                }
            } else if writing {
                fault.get_or_insert(Malformed::ReadableAfterWritable);
            } else if fault.is_none() && !readable.push(memory, address, len) {
                fault = Some(Malformed::OutsideMemory);
            }
        }
        if !terminated {
            fault = Some(Malformed::Unterminated);
        }
        Self { readable, writable, fault }
    }

    /// Passes a well-formed chain that has room for both headers.
    pub fn check(&self, request_header: usize, response_header: usize) -> Result<(), Malformed> {
        match self.fault {
            Some(fault) => Err(fault),
            None if self.readable.len() < request_header => Err(Malformed::ShortRequest),
            None if self.writable.len() < response_header => Err(Malformed::ShortResponse),
            None => Ok(()),
        }
    }
}
