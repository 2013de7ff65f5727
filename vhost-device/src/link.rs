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

/// Reads a rate such as `1G`, `2.5Gbit` or `100 Mb/s`, in powers of 1000.
pub fn parse_rate(text: &str) -> Result<f64, &'static str> {
    const EXPECTED: &str = "expected bits a second from 1M up, such as 100M or 1G";
    let bare = ["bit/s", "b/s", "bps", "bit"].iter().find_map(|unit| text.strip_suffix(unit));
    let bare = bare.unwrap_or(text).to_ascii_lowercase();
    let units = [("k", 1e3), ("m", 1e6), ("g", 1e9), ("", 1.0)];
    let (digits, unit) = units
        .iter()
        .find_map(|(name, unit)| Some((bare.strip_suffix(name)?, unit)))
        .ok_or(EXPECTED)?;
    let rate = digits.trim().parse::<f64>().map_err(|_| EXPECTED)? * unit;
    Some(rate).filter(|rate| (1e6..=1e15).contains(rate)).ok_or(EXPECTED)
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

    #[test]
    fn rates_are_in_bits_and_powers_of_ten() {
        let rates =
            ["1G", "2.5gbit", "100 Mb/s", "1000000", "1GB/s", "9k", "nan", ""].map(parse_rate);
        let expected = [Some(1e9), Some(2.5e9), Some(1e8), Some(1e6), None, None, None, None];
        assert_eq!(rates.map(Result::ok), expected);
    }
}
