//! Which of a client's commands wait for which.
//!
//! SCSI lets commands in flight together run in any order, but the chunks of an upload are of use
//! only in theirs. So a change waits for the client's earlier changes of the same object, and
//! meanwhile gets its own transfers under way. Other commands wait for those changes only while
//! that is a matter of moments.

use osd_core::hosting::Footprint;

struct Change {
    number: usize,
    age: u64,
    footprint: Footprint,
    is_slow: bool,
}

/// The changes that have not taken effect yet.
#[derive(Default)]
pub struct Order(Vec<Change>);

impl Order {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Notes a command that has to wait, if it is a change.
    pub fn add(&mut self, number: usize, age: u64, footprint: Option<Footprint>, is_slow: bool) {
        match (self.0.iter_mut().find(|change| change.number == number), footprint) {
            (Some(change), _) => change.is_slow = is_slow,
            (None, Some(footprint)) if footprint.changes => {
                self.0.push(Change { number, age, footprint, is_slow });
            }
            _ => {}
        }
    }

    /// Returns whether the command was among them.
    #[inline]
    pub fn remove(&mut self, number: usize) -> bool {
        let place = self.0.iter().position(|change| change.number == number);
        place.map(|place| self.0.remove(place)).is_some()
    }

    /// Whether a command must wait for one that is older.
    pub fn holds_back(&self, age: u64, footprint: Footprint) -> bool {
        let mut older = self.0.iter().filter(|it| it.age < age);
        (footprint.changes || !older.clone().any(|change| change.is_slow))
            && older.any(|change| change.footprint.meets(footprint))
    }
}
