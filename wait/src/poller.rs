//! Looking for the other side's next move for a moment, before going to sleep.

use std::thread;
use std::time::{Duration, Instant};

/// Covers a queue full of commands and their flush on a fast disk.
const WINDOW: Duration = Duration::from_millis(1);
/// At worst, one wait in 2^10 is polled.
const MAX_DOUBT: u32 = 10;

/// Polls for as long as that pays. Each poll in vain makes it skip more of the next ones, so rare
/// requests or a crowded machine cost next to nothing.
#[derive(Debug, Default)]
pub struct Poller {
    doubt: u32,
    to_skip: u32,
}

impl Poller {
    /// Returns whether `ready` came true.
    pub fn poll(&mut self, mut ready: impl FnMut() -> bool) -> bool {
        if ready() {
            return true;
        }
        if self.to_skip > 0 {
            self.to_skip -= 1;
            return false;
        }
        let started = Instant::now();
        while started.elapsed() < WINDOW {
            if ready() {
                self.doubt = self.doubt.saturating_sub(1);
                return true;
            }
            // The other side may be on the same core, or waiting for this very processor.
            (0..16).for_each(|_| std::hint::spin_loop());
            thread::yield_now();
        }
        self.to_skip = (1 << self.doubt) - 1;
        self.doubt = MAX_DOUBT.min(self.doubt + 2);
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn polls_in_vain_become_rare() {
        let (mut poller, mut polled) = (Poller::default(), 0);
        for _ in 0..10_000 {
            let skips = poller.to_skip > 0;
            let mut looks = 0;
            assert!(!poller.poll(|| {
                looks += 1;
                false
            }));
            assert!(!skips || looks == 1);
            polled += usize::from(!skips);
        }
        assert_eq!(polled, 15);
    }
}
