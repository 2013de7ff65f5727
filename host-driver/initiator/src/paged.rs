//! Lists of any length, fetched a page at a time.

use std::time::Instant;
use std::{fmt, vec};

use osd_protocol::vendor::Cursor;

use crate::{Error, Osd, Result};

/// The allocation for a page, where the transport allows it.
const PAGE_SIZE: usize = 256 << 10;

pub(crate) const NO_PROGRESS: Error = Error::BadReply("a list does not move on");

/// Some items, and whether more may follow.
pub(crate) type Page<T> = Result<(Vec<T>, bool)>;

type Fetch<T> = Box<dyn FnMut(&mut Osd) -> Page<T> + Send>;

/// An iterator that asks the device for a page whenever it runs out. It ends after an error.
///
/// Each page is atomic, the whole is not: what exists throughout is listed exactly once.
#[must_use = "nothing is sent until it is iterated"]
pub struct Paged<'a, T> {
    osd: &'a mut Osd,
    items: vec::IntoIter<T>,
    fetch: Option<Fetch<T>>,
}

impl<'a, T> Paged<'a, T> {
    pub(crate) fn new(
        osd: &'a mut Osd,
        fetch: impl FnMut(&mut Osd) -> Page<T> + Send + 'static,
    ) -> Self {
        Self { osd, items: Vec::new().into_iter(), fetch: Some(Box::new(fetch)) }
    }

    /// The device, for other commands between two items.
    pub fn osd(&mut self) -> &mut Osd {
        self.osd
    }
}

impl<T> Iterator for Paged<'_, T> {
    type Item = Result<T>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut started = None;
        loop {
            if let Some(item) = self.items.next() {
                return Some(Ok(item));
            }
            let mut fetch = self.fetch.take()?;
            // A page may be empty, but not every page for ever.
            if started.get_or_insert_with(Instant::now).elapsed() > self.osd.long_timeout {
                return Some(Err(Error::TimedOut(self.osd.long_timeout)));
            }
            match fetch(self.osd) {
                Ok((items, more)) => {
                    self.items = items.into_iter();
                    self.fetch = more.then_some(fetch);
                }
                Err(error) => return Some(Err(error)),
            }
        }
    }
}

impl<T> fmt::Debug for Paged<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Paged").finish_non_exhaustive()
    }
}

impl Osd {
    pub(crate) fn page_size(&self) -> usize {
        self.room_in().min(PAGE_SIZE)
    }
}

/// Moves `from` to `next`, which must be higher, and tells whether there is a next page.
pub(crate) fn advance(from: &mut u64, next: Option<u64>) -> Result<bool> {
    match next {
        Some(next) if next <= *from => return Err(NO_PROGRESS),
        Some(next) => *from = next,
        None => {}
    }
    Ok(next.is_some())
}

/// Follows opaque cursors, and notices if they go round in a circle (Brent's method).
#[derive(Default)]
pub(crate) struct Trail {
    pub(crate) cursor: Cursor,
    landmark: Cursor,
    steps: u64,
}

impl Trail {
    /// Tells whether there is a next page.
    pub(crate) fn advance(&mut self, next: Option<Cursor>) -> Result<bool> {
        let Some(next) = next else { return Ok(false) };
        if next == self.landmark {
            return Err(NO_PROGRESS);
        }
        self.steps += 1;
        if self.steps.is_power_of_two() {
            self.landmark = next.clone();
        }
        self.cursor = next;
        Ok(true)
    }
}
