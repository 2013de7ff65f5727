//! A descriptor chain as two runs of bytes, one in each direction.
//!
//! The descriptors are read once, so a guest that rewrites them afterwards changes nothing.

use virtio_queue::DescriptorChain;
use vm_memory::{Address, Bytes, GuestAddress, GuestMemory, GuestMemoryMmap, Permissions};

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
        let (mut readable, mut writable) = (Scattered::new(memory), Scattered::new(memory));
        let mut fault = None;
        // The iterator stops without a word at a link that it cannot follow.
        let mut terminated = false;
        let (mut writing, mut writable_intact) = (false, true);
        for descriptor in descriptors {
            terminated = !descriptor.has_next();
            let (address, len) = (descriptor.addr(), descriptor.len() as usize);
            let inside = len == 0 || memory.check_range(address, len, Permissions::ReadWrite);
            if !inside {
                fault.get_or_insert(Malformed::OutsideMemory);
            }
            if descriptor.is_write_only() {
                writing = true;
                writable_intact &= inside;
                if writable_intact {
                    writable.push(address, len);
                }
            } else if writing {
                fault.get_or_insert(Malformed::ReadableAfterWritable);
            } else if fault.is_none() {
                readable.push(address, len);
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

/// Pieces of guest memory, each known to exist, that read as one buffer.
pub struct Scattered<'a> {
    memory: &'a GuestMemoryMmap,
    pieces: Vec<(GuestAddress, usize)>,
    len: usize,
}

impl<'a> Scattered<'a> {
    fn new(memory: &'a GuestMemoryMmap) -> Self {
        let pieces = Vec::new();
        Self { memory, pieces, len: 0 }
    }

    fn push(&mut self, address: GuestAddress, len: usize) {
        if len > 0 {
            self.pieces.push((address, len));
            self.len += len;
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// At most the first `len` bytes.
    pub fn prefix(&self, len: usize) -> Self {
        let mut prefix = Self::new(self.memory);
        self.each_piece(0, len, |address, range| prefix.push(address, range.len()));
        prefix
    }

    /// Fills `bytes` from `offset` on, as far as the buffer reaches.
    pub fn read(&self, offset: usize, bytes: &mut [u8]) {
        self.each_piece(offset, bytes.len(), |address, range| {
            // This cannot fail: the piece was checked against the same memory table.
            let _ = self.memory.read_slice(&mut bytes[range], address);
        });
    }

    /// Writes `bytes` at `offset`, as far as the buffer reaches, and returns how many fitted.
    pub fn write(&self, offset: usize, bytes: &[u8]) -> usize {
        self.each_piece(offset, bytes.len(), |address, range| {
            // This cannot fail either.
            let _ = self.memory.write_slice(&bytes[range], address);
        })
    }

    /// Visits the pieces of `len` bytes at `offset`, each with its place among those bytes.
    fn each_piece(
        &self,
        mut offset: usize,
        len: usize,
        mut visit: impl FnMut(GuestAddress, std::ops::Range<usize>),
    ) -> usize {
        let mut done = 0;
        for &(address, size) in &self.pieces {
            if done == len {
                break;
            }
            let skipped = offset.min(size);
            offset -= skipped;
            let count = (size - skipped).min(len - done);
            if count > 0 {
                visit(address.unchecked_add(skipped as u64), done..done + count);
                done += count;
            }
        }
        done
    }
}
