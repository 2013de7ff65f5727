//! What `ci/fuzz` feeds with arbitrary bytes. A target panics or hangs if it finds a fault.

mod commands;
mod disk;
mod flash;
mod functions;
mod serial;
mod stage;

/// One family of parsers.
pub struct Target {
    /// Its name for `ci/fuzz`.
    pub name: &'static str,
    /// Returns whether the input got past the first checks.
    pub run: fn(&[u8]) -> bool,
    /// Valid inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// All of them.
pub const TARGETS: [Target; 7] = [
    commands::COMMANDS,
    commands::DDTS,
    commands::BATCHES,
    functions::MANIFESTS,
    serial::SERIAL,
    disk::DISK,
    flash::FLASH,
];

/// Parts of an input lie between these, since a length in front would not survive mutation.
const SEPARATOR: &[u8] = b"\xfe|\xed|";
const MAX_PARTS: usize = 12;

fn parts(mut input: &[u8]) -> Vec<&[u8]> {
    let mut parts = Vec::new();
    while let Some(end) = input.windows(SEPARATOR.len()).position(|it| it == SEPARATOR) {
        parts.push(&input[..end]);
        input = &input[end + SEPARATOR.len()..];
    }
    parts.push(input);
    parts.truncate(MAX_PARTS);
    parts
}
