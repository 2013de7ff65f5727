//! Timing, medians and output.

use std::env;
use std::time::Instant;

use crate::size::sized;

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

/// Takes `rounds` samples of several quantities in turn, and returns the median of each. A tiny
/// run takes one.
pub fn medians<const N: usize>(rounds: usize, sample: impl FnMut(usize) -> [f64; N]) -> [f64; N] {
    let samples: Vec<_> = (0..sized(rounds, 1)).map(sample).collect();
    std::array::from_fn(|index| median(samples.iter().map(|sample| sample[index]).collect()))
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// A folder on the disk that the build is on: `/tmp` may be RAM. A tiny run does not mind
/// that, and must work where the build's path is too long for a socket.
pub fn scratch() -> tempfile::TempDir {
    let build = env::current_exe().unwrap().parent().unwrap().to_owned();
    tempfile::tempdir_in(sized(build, env::temp_dir())).unwrap()
}
