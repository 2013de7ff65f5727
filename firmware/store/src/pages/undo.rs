//! Undoing a transaction's changes of pages, from memory alone.
//!
//! A page that the transaction changes in place leaves a *note*: the few bytes that a patch
//! replaced, how to revert the change, or else a copy of the page in a spare frame. A page that it gives birth to is simply
//! dropped. So an undo reads nothing, and cannot fail.

use zerocopy::native_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{Frame, Pages, Pointer, carve};
use crate::Medium;
use crate::error::{Need, Result};

/// The bytes of a patch: a link of the tree, or a summary of the space map.
pub const PATCH: usize = 32;

/// What the open transaction has done to a frame. The values from 1 to `MOST_PATCHES` count patches.
pub mod state {
    pub const UNTOUCHED: u8 = 0;
    /// After so many, a copy is cheaper.
    pub const MOST_PATCHES: u8 = 8;
    /// It holds the copy of a page, and is in no list.
    pub const IMAGE: u8 = 254;
    /// Its page was copied or is new, so further changes need no note.
    pub const COVERED: u8 = 255;

    /// Whether the frame must stay in memory.
    pub fn pins(state: u8) -> bool {
        state != UNTOUCHED && state != COVERED
    }
}

const BORN: u8 = 0;
const COPIED: u8 = 1;
const PATCHED: u8 = 2;
const RETIRED: u8 = 3;
const REVERTIBLE: u8 = 4;

/// Takes back a change of a page, given where that was made.
pub type Revert = fn(&mut [u8], usize);

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Note {
    kind: u8,
    block: U64,
    /// The frame with the copy.
    image: U32,
    at: U16,
    bytes: [u8; PATCH],
}

pub struct Undo<'m> {
    notes: &'m mut [Note],
    count: usize,
    pinned: usize,
    /// Pages of this epoch and later ones need no notes. It is 0 while none are taken.
    unnoted_from: u64,
    /// The last checkpoint is as good as the notes, so they may be given up.
    dispensable: bool,
    /// There is only one kind of revertible change.
    revert: Revert,
}

impl<'m> Undo<'m> {
    /// The bytes for notes, out of `memory`.
    pub fn size_for(memory: usize) -> usize {
        (memory >> 13).clamp(64, 8192) * size_of::<Note>()
    }

    pub fn new(memory: &'m mut [u8]) -> Self {
        let (notes, _) = carve(memory, memory.len() / size_of::<Note>());
        Self { notes, count: 0, pinned: 0, unnoted_from: 0, dispensable: false, revert: |_, _| {} }
    }
}

impl<M: Medium + ?Sized> Pages<'_, M> {
    /// Starts taking notes. A `large` transaction freezes the tree first, so that only the space
    /// map needs any.
    pub fn start_notes(&mut self, large: bool, dispensable: bool) {
        self.node_epoch += u64::from(large);
        self.undo.unnoted_from = if large { self.node_epoch } else { u64::MAX };
        self.undo.dispensable = dispensable;
    }

    /// Lets the changes stand.
    pub fn drop_notes(&mut self) {
        for index in 0..core::mem::take(&mut self.undo.count) {
            let Note { kind, block, image, .. } = self.undo.notes[index];
            match (kind, self.find(block.get())) {
                (RETIRED, _) => self.forget(block.get()),
                (_, Some(frame)) => self.frames[frame].state = state::UNTOUCHED,
                (_, None) => {}
            }
            if kind == COPIED {
                self.release(image.get() as usize);
            }
        }
        (self.undo.pinned, self.undo.unnoted_from) = (0, 0);
    }

    /// Undoes the changes. Returns false if the notes were given up.
    #[must_use]
    pub fn undo(&mut self) -> bool {
        for index in (0..core::mem::take(&mut self.undo.count)).rev() {
            let Note { kind, block, image, at, bytes } = self.undo.notes[index];
            if matches!(kind, BORN | COPIED) {
                self.forget(block.get());
            }
            if kind == COPIED {
                self.link(image.get() as usize, block.get());
            }
            let Some(frame) = self.find(block.get()).filter(|_| kind != RETIRED) else { continue };
            if kind == PATCHED {
                self.page(frame)[usize::from(at.get())..][..PATCH].copy_from_slice(&bytes);
            } else if kind == REVERTIBLE {
                (self.undo.revert)(self.page(frame), at.get().into());
            }
            // The medium may have been given the changed page meanwhile.
            self.set_dirty(frame, true);
            self.frames[frame].state = state::UNTOUCHED;
        }
        self.undo.pinned = 0;
        match core::mem::take(&mut self.undo.unnoted_from) {
            0 => return false,
            u64::MAX => {}
            frozen => self.forget_since(frozen),
        }
        true
    }

    pub(super) fn note_birth(&mut self, page: Pointer) -> Result<()> {
        if page.epoch() < self.undo.unnoted_from && self.make_room_for_note(0)? {
            self.note(BORN, page.block());
        }
        Ok(())
    }

    pub(super) fn mark_newborn(&mut self, frame: usize) {
        if self.frames[frame].epoch.get() < self.undo.unnoted_from {
            self.frames[frame].state = state::COVERED;
        }
    }

    /// Returns whether the page must stay until the transaction ends.
    pub(super) fn note_retirement(&mut self, page: Pointer) -> Result<bool> {
        let noted = page.epoch() < self.undo.unnoted_from && self.make_room_for_note(0)?;
        if noted {
            self.note(RETIRED, page.block());
        }
        Ok(noted)
    }

    #[inline]
    pub(super) fn keep_image(&mut self, frame: usize) -> Result<()> {
        if self.needs_note(frame) { self.copy_page(frame) } else { Ok(()) }
    }

    /// Notes a change at `at`: a patch, unless it comes with a way to `revert` it.
    #[inline]
    pub(super) fn keep_small(
        &mut self,
        frame: usize,
        at: usize,
        revert: Option<Revert>,
    ) -> Result<()> {
        if !self.needs_note(frame) {
            return Ok(());
        }
        let patches = self.frames[frame].state;
        if patches == state::MOST_PATCHES || self.undo.count > self.undo.notes.len() / 2 {
            return self.copy_page(frame);
        }
        if self.make_room_for_note((patches == 0).into())? {
            self.frames[frame].state += 1;
            let mut bytes = [0; PATCH];
            match revert {
                Some(revert) => self.undo.revert = revert,
                None => bytes.copy_from_slice(&self.page(frame)[at..at + PATCH]),
            }
            let kind = if revert.is_some() { REVERTIBLE } else { PATCHED };
            let note = self.note(kind, self.frames[frame].block.get());
            (note.at, note.bytes) = ((at as u16).into(), bytes);
        }
        Ok(())
    }

    #[inline]
    fn needs_note(&self, frame: usize) -> bool {
        let frame = &self.frames[frame];
        frame.epoch.get() < self.undo.unnoted_from && frame.state != state::COVERED
    }

    fn copy_page(&mut self, frame: usize) -> Result<()> {
        // The copy takes over the pin of a patched page.
        if self.make_room_for_note((self.frames[frame].state == state::UNTOUCHED).into())? {
            let image = self.duplicate(frame)?;
            self.frames[image] = Frame { state: state::IMAGE, ..Frame::new_zeroed() };
            self.frames[frame].state = state::COVERED;
            self.note(COPIED, self.frames[frame].block.get()).image = (image as u32).into();
        }
        Ok(())
    }

    /// Returns false if there is none, and no more notes are needed.
    #[inline]
    fn make_room_for_note(&mut self, pins: usize) -> Result<bool> {
        self.undo.pinned += pins;
        if self.undo.count < self.undo.notes.len() && self.undo.pinned <= self.frames.len() / 2 {
            return Ok(true);
        }
        if !self.undo.dispensable {
            return Err(Need::Undo.into());
        }
        self.drop_notes();
        Ok(false)
    }

    #[inline]
    fn note(&mut self, kind: u8, block: u64) -> &mut Note {
        let note = &mut self.undo.notes[self.undo.count];
        self.undo.count += 1;
        (note.kind, note.block) = (kind, block.into());
        note
    }
}
