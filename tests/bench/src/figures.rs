//! Timing, medians and output.

use std::time::Instant;

pub struct Figures {
    pub json: bool,
}

impl Figures {
    pub fn report(&self, name: &str, value: f64) {
        if self.json {
            println!("{}", serde_json::json!({ "name": name, "value": value }));
        } else {
            println!("{name:<40} {value:>14.*}", if value < 1000.0 { 4 } else { 0 });
        }
    }
}

/// The seconds that `work` takes.
pub fn time(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

/// Takes `rounds` samples of several quantities in turn, and returns the median of each.
pub fn medians<const N: usize>(rounds: usize, sample: impl FnMut(usize) -> [f64; N]) -> [f64; N] {
    let samples: Vec<_> = (0..rounds).map(sample).collect();
    std::array::from_fn(|index| median(samples.iter().map(|sample| sample[index]).collect()))
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// A folder on the disk that the build is on: `/tmp` may be RAM.
pub fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in(std::env::current_exe().unwrap().parent().unwrap()).unwrap()
}
