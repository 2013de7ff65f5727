//! Standard output, as text or JSON. Whatever comes from a device stays text in both.

use std::fmt::{Display, Write as _};
use std::io::{self, BufWriter, StdoutLock, Write};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use indicatif::BinaryBytes;
use serde_json::{Value, json};

const CANNOT_WRITE: &str = "cannot write to standard output";
/// The last millisecond of the year 9999, where RFC 3339 ends.
const LATEST_TIME: u64 = 253_402_300_799_999;

/// What a command has to say once its work is durable.
pub struct Report {
    json: Option<Value>,
    text: String,
}

impl Report {
    /// The command has used standard output itself.
    pub const NONE: Self = Self { json: None, text: String::new() };

    pub fn new(json: Value, text: impl Into<String>) -> Self {
        Self { json: Some(json), text: text.into() }
    }

    /// Says nothing, except in JSON.
    pub fn quiet(json: Value) -> Self {
        Self::new(json, "")
    }
}

pub struct Output {
    pub json: bool,
    out: BufWriter<StdoutLock<'static>>,
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self { json, out: BufWriter::new(io::stdout().lock()) }
    }

    pub fn report(&mut self, report: Report) -> Result<()> {
        match report.json {
            Some(json) if self.json => self.print(format_args!("{}\n", ascii(&json))),
            _ if report.text.is_empty() => Ok(()),
            _ => self.print(format_args!("{}\n", report.text.trim_end())),
        }
    }

    /// Prints items as they arrive: as lines under `heading`, or as one JSON array.
    pub fn list<T>(
        &mut self,
        heading: &str,
        items: impl Iterator<Item = osd_initiator::Result<T>>,
        json: impl Fn(&T) -> Value,
        text: impl Fn(&T) -> String,
    ) -> Result<Report> {
        let mut first = true;
        for item in items {
            let item = item?;
            if self.json {
                let opening = if first { "[" } else { ",\n " };
                self.print(format_args!("{opening}{}", ascii(&json(&item))))?;
            } else {
                if first && !heading.is_empty() {
                    self.print(format_args!("{}\n", heading.trim_end()))?;
                }
                self.print(format_args!("{}\n", text(&item).trim_end()))?;
            }
            first = false;
        }
        if self.json {
            self.print(if first { "[]\n" } else { "]\n" })?;
        }
        Ok(Report::NONE)
    }

    pub fn flush(&mut self) -> Result<()> {
        self.out.flush().context(CANNOT_WRITE)
    }

    fn print(&mut self, text: impl Display) -> Result<()> {
        write!(self.out, "{text}").context(CANNOT_WRITE)
    }
}

/// Writes a line to standard error. If that is closed, nobody is left to tell.
pub fn note(message: impl Display) {
    let _ = writeln!(io::stderr(), "{message}");
}

/// JSON in printable ASCII: `serde_json` lets through controls that a terminal obeys.
pub fn ascii(json: &Value) -> String {
    let mut text = String::new();
    for unit in json.to_string().encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ b' '..=b'~') => text.push(byte.into()),
            _ => write!(text, "\\u{unit:04x}").expect("a string takes any text"),
        }
    }
    text
}

/// Escapes control characters, invisible ones and bytes that are not UTF-8.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text += &chunk.valid().escape_debug().to_string().replace("\\\"", "\"").replace("\\'", "'");
        text += &chunk.invalid().escape_ascii().to_string();
    }
    text
}

/// Lines of a label and a value, with the values in one column.
pub fn aligned(rows: impl IntoIterator<Item = (impl AsRef<str>, String)>) -> String {
    let rows: Vec<_> = rows.into_iter().collect();
    let width = rows.iter().map(|(label, _)| label.as_ref().len()).max().unwrap_or(0);
    let line = |(label, value): &(_, _)| format!("{:width$}  {value}", AsRef::<str>::as_ref(label));
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// The exact number, and a rounded one that is easier to read.
pub fn size(bytes: u64) -> String {
    if bytes < 1024 { bytes.to_string() } else { format!("{bytes} ({})", BinaryBytes(bytes)) }
}

pub fn time(milliseconds: u64) -> String {
    match milliseconds {
        0 => "never".into(),
        1..=LATEST_TIME => {
            humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(milliseconds))
                .to_string()
        }
        _ => format!("{milliseconds} ms after 1970"),
    }
}

/// "1 object", "2 objects".
pub fn counted(count: impl Into<u128>, noun: &str) -> String {
    let count = count.into();
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A count of records can be 2^64, which JSON's integers stop just short of.
pub fn wide(count: u128) -> Value {
    u64::try_from(count).map_or(json!(count as f64), Value::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_harmless_text_is_left_as_it_is() {
        assert_eq!(printable("Zoë's \"日記\"".as_bytes()), "Zoë's \"日記\"");
        assert_eq!(printable("\x1b[2J\n\u{9b}\u{202e}".as_bytes()), r"\u{1b}[2J\n\u{9b}\u{202e}");
        assert_eq!(printable(b"a\xff\\xff"), r"a\xff\\xff");
    }

    #[test]
    fn json_is_ascii_and_keeps_its_meaning() {
        let value = json!({ "name": "é\u{9b}\u{7f}😀\n" });
        let text = ascii(&value);
        assert_eq!(text, r#"{"name":"\u00e9\u009b\u007f\ud83d\ude00\n"}"#);
        assert_eq!(serde_json::from_str::<Value>(&text).unwrap(), value);
    }

    #[test]
    fn every_time_can_be_shown() {
        assert_eq!(time(86_400_001), "1970-01-02T00:00:00.001Z");
        assert_eq!(time(LATEST_TIME), "9999-12-31T23:59:59.999Z");
        assert_eq!(time((1 << 48) - 1), "281474976710655 ms after 1970");
    }
}
