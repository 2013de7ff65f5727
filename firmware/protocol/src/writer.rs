//! Filling a reply whose allocation may be too short.

/// Appends to a buffer, drops what does not fit, and counts all of it.
///
/// SCSI replies are cut to the allocation length without an error, yet state their full size.
#[derive(Debug)]
pub struct Writer<'a> {
    buffer: &'a mut [u8],
    position: usize,
}

impl<'a> Writer<'a> {
    /// Starts at the beginning of `buffer`.
    pub fn new(buffer: &'a mut [u8]) -> Self {
        Self { buffer, position: 0 }
    }

    /// The bytes appended so far, those dropped included.
    pub fn position(&self) -> usize {
        self.position
    }

    /// The bytes that are in the buffer.
    #[inline]
    pub fn filled(&self) -> usize {
        self.position.min(self.buffer.len())
    }

    /// The bytes that still fit.
    #[inline]
    pub fn room(&self) -> usize {
        self.buffer.len() - self.filled()
    }

    /// Goes back to an earlier position.
    pub fn rewind(&mut self, position: usize) {
        self.position = self.position.min(position);
    }

    /// Appends `length` bytes and returns those of them that fit, for the caller to fill.
    #[inline]
    pub fn advance(&mut self, length: usize) -> &mut [u8] {
        let start = self.filled();
        self.position = self.position.saturating_add(length);
        let end = self.filled();
        &mut self.buffer[start..end]
    }

    /// Appends `bytes`.
    #[inline]
    pub fn put(&mut self, bytes: &[u8]) {
        let target = self.advance(bytes.len());
        target.copy_from_slice(&bytes[..target.len()]);
    }

    /// Appends `length` zeros.
    pub fn zeros(&mut self, length: usize) {
        self.advance(length).fill(0);
    }

    /// Overwrites bytes appended earlier, such as a length that is known only now.
    pub fn patch(&mut self, position: usize, bytes: &[u8]) {
        for (target, byte) in self.buffer.iter_mut().skip(position).zip(bytes) {
            *target = *byte;
        }
    }
}
