//! Full size, which gives the figures, or tiny, which only shows that the benchmarks still run.

use std::sync::atomic::{AtomicBool, Ordering};

static TINY: AtomicBool = AtomicBool::new(false);

/// Holds for the whole process, so it comes before any measuring.
pub fn set_tiny(tiny: bool) {
    TINY.store(tiny, Ordering::Relaxed);
}

pub fn sized<T>(full: T, tiny: T) -> T {
    if TINY.load(Ordering::Relaxed) { tiny } else { full }
}

/// The bytes of an image. Formatting writes the whole journal, which grows with it.
pub fn image(full_gib: u64) -> u64 {
    sized(full_gib << 30, 128 << 20)
}
