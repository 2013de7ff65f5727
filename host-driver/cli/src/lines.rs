//! Files that people type, however their editor saved them.

use std::path::Path;

use anyhow::{Context, Result, bail};

use crate::files::Source;
use crate::session::Session;
use crate::text;

/// Room for a batch's 8 MiB in hex. The ranges of such a file take up to four times as much.
const MAX_SIZE: u64 = 32 << 20;
/// What a spreadsheet exports for a formula that failed. As a comment it would drop a row unseen.
const CELL_ERRORS: [&str; 7] = ["#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!"];

/// Parses each line that is neither blank nor a `#` comment. The parser also gets the line's
/// number, which an error names.
pub fn parse<T>(
    path: &Path,
    session: &Session,
    mut parse_line: impl FnMut(usize, &str) -> Result<T>,
) -> Result<Vec<T>> {
    let mut source = Source::open(path, session)?;
    let Some(text) = source.whole(MAX_SIZE)?.map(|bytes| text::decode(&bytes)) else {
        bail!("{} is larger than {} MiB", source.name, MAX_SIZE >> 20);
    };
    let mut items = Vec::new();
    for (number, line) in (1..).zip(text.split('\n').map(str::trim)) {
        if says_nothing(line) {
            continue;
        }
        let parsed = if line.contains(text::NOT_TEXT) {
            Err(anyhow::anyhow!("this is not UTF-8; save the file as UTF-8"))
        } else {
            parse_line(number, line)
        };
        items.push(parsed.with_context(|| format!("{}, line {number}", source.name))?);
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
