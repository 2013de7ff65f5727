//! A slow link between the clients and the device, for experiments.

use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// What an idle link saves up. It lets a transfer overlap with the work at either end, as the
/// buffers of a network do.
const BURST_BYTES: usize = 1 << 20;

/// A token bucket, for both directions together.
pub struct Link {
    bits_per_second: f64,
    /// When all bytes so far will have been paid for.
    paid: Mutex<Instant>,
}

impl Link {
    /// A link of this rate.
    pub fn new(bits_per_second: f64) -> Self {
        Self { bits_per_second, paid: Mutex::new(Instant::now()) }
    }

    /// Returns once the bytes have crossed.
    pub fn carry(&self, bytes: usize) {
        thread::sleep(self.delay(bytes, Instant::now()));
    }

    fn delay(&self, bytes: usize, now: Instant) -> Duration {
        let time =
            |bytes: usize| Duration::from_secs_f64(bytes as f64 * 8.0 / self.bits_per_second);
        let mut paid = self.paid.lock();
        *paid = now.max(*paid) + time(bytes);
        paid.saturating_duration_since(now + time(BURST_BYTES))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn after_the_burst_each_byte_takes_its_time() {
        let link = Link::new(8.0 * BURST_BYTES as f64);
        let at = |seconds| Instant::now() + Duration::from_secs(seconds);
        let (now, later) = (at(1), at(100));
        let delays =
            [now, now, now, later, later].map(|now| link.delay(BURST_BYTES, now).as_secs());
        assert_eq!(delays, [0, 1, 2, 0, 1]);
    }
}
