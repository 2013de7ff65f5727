//! Files that people type, however their editor saved them.

use std::path::Path;

use anyhow::{Context, Result, bail};

use crate::files::Source;
use crate::session::Session;

const MAX_SIZE: u64 = 256 << 20;
/// What a spreadsheet exports for a formula that failed. As a comment it would drop a row unseen.
const CELL_ERRORS: [&str; 7] = ["#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!"];

/// Parses each line that is neither blank nor a `#` comment. Each item comes with its place, and
/// an error names that.
pub fn parse<T>(
    path: &Path,
    session: &Session,
    mut parse_line: impl FnMut(&str) -> Result<T>,
) -> Result<Vec<(usize, T)>> {
    let mut source = Source::open(path, session)?;
    let bytes = source.next(MAX_SIZE + 1)?;
    if bytes.len() as u64 > MAX_SIZE {
        bail!("{} is larger than {} MiB", source.name, MAX_SIZE >> 20);
    }
    let mut items = Vec::new();
    for (index, line) in decode(&bytes).replace("\r\n", "\n").split(['\n', '\r']).enumerate() {
        // Joining files leaves byte-order marks at the start of later lines too.
        let line = line.trim_start_matches('\u{feff}').trim();
        if says_nothing(line) {
            continue;
        }
        let parsed = if line.contains(['\0', char::REPLACEMENT_CHARACTER]) {
            Err(anyhow::anyhow!("this is not UTF-8; save the file as UTF-8"))
        } else {
            parse_line(line)
        };
        let number = index + 1;
        items.push((number, parsed.with_context(|| format!("{}, line {number}", source.name))?));
    }
    if items.is_empty() {
        bail!("{} lists nothing", source.name);
    }
    Ok(items)
}

/// A comment, a blank line, or a spreadsheet's empty row.
fn says_nothing(line: &str) -> bool {
    match line.starts_with('#') {
        true => !CELL_ERRORS.iter().any(|error| line.starts_with(error)),
        false => line.chars().all(|c| c.is_whitespace() || ",;".contains(c)),
    }
}

/// UTF-8, unless a byte-order mark says UTF-16. What is neither becomes U+FFFD.
fn decode(bytes: &[u8]) -> String {
    let unit = match bytes {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes).into_owned(),
    };
    let (pairs, odd) = bytes.as_chunks();
    let units: Vec<_> = pairs.iter().copied().map(unit).collect();
    String::from_utf16_lossy(&units) + if odd.is_empty() { "" } else { "\u{fffd}" }
}
