//! Standard output, as text or JSON. Whatever comes from a device stays text in both.

use std::fmt::{self, Display, Write as _};
use std::io::{self, BufWriter, StdoutLock, Write};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use indicatif::BinaryBytes;
use osd_program::{note, say};
use serde_json::{Value, json};

pub const STANDARD_OUTPUT: &str = "standard output";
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
            _ => self.print(format_args!("{}\n", report.text.trim_end_matches('\n'))),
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
        let mut list = self.begin_list(heading);
        for item in items {
            let item = item?;
            list.push(|| json(&item), || text(&item))?;
        }
        list.end()
    }

    /// As [`Self::list`], for items that no one iterator gives.
    pub fn begin_list<'a>(&'a mut self, heading: &'a str) -> List<'a> {
        List { out: self, heading, is_empty: true }
    }

    /// Tells the user something that is no failure, on standard error.
    pub fn note(&self, message: impl Display) {
        match self.json {
            true => note(ascii(&json!({ "note": message.to_string() }))),
            false => say("osdctl", message),
        }
    }

    pub fn flush(&mut self) -> Result<()> {
        to_standard_output(self.out.flush())
    }

    fn print(&mut self, text: impl Display) -> Result<()> {
        to_standard_output(write!(self.out, "{text}"))
    }
}

pub struct List<'a> {
    out: &'a mut Output,
    heading: &'a str,
    is_empty: bool,
}

impl List<'_> {
    pub fn push(
        &mut self,
        json: impl FnOnce() -> Value,
        text: impl FnOnce() -> String,
    ) -> Result<()> {
        let is_first = std::mem::take(&mut self.is_empty);
        if self.out.json {
            let opening = if is_first { "[" } else { ",\n " };
            return self.out.print(format_args!("{opening}{}", ascii(&json())));
        }
        if is_first && !self.heading.is_empty() {
            self.out.print(format_args!("{}\n", self.heading.trim_end()))?;
        }
        self.out.print(format_args!("{}\n", text().trim_end()))
    }

    pub fn end(self) -> Result<Report> {
        if self.out.json {
            self.out.print(if self.is_empty { "[]\n" } else { "]\n" })?;
        }
        Ok(Report::NONE)
    }
}

/// Writes to standard output, for a command that has no [`Report`].
pub fn write_bytes(bytes: &[u8]) -> Result<()> {
    to_standard_output(io::stdout().write_all(bytes).and_then(|()| io::stdout().flush()))
}

fn to_standard_output(written: io::Result<()>) -> Result<()> {
    Ok(written.map_err(|error| cannot_write(STANDARD_OUTPUT, error))?)
}

/// Whoever reads our output has all that they want. Any other broken pipe is a failure.
#[derive(Debug)]
struct ReaderGone;

impl Display for ReaderGone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the reader has gone")
    }
}

impl std::error::Error for ReaderGone {}

/// The error for a failed write of a command's output.
pub fn cannot_write(name: impl Display, error: io::Error) -> io::Error {
    match error.kind() {
        kind @ io::ErrorKind::BrokenPipe => io::Error::new(kind, ReaderGone),
        kind => io::Error::new(kind, format!("cannot write {name}: {error}")),
    }
}

pub fn is_reader_gone(error: &anyhow::Error) -> bool {
    let stream = match error.downcast_ref() {
        Some(osd_initiator::Error::Stream(error)) => Some(error),
        _ => error.downcast_ref::<io::Error>(),
    };
    stream.and_then(io::Error::get_ref).is_some_and(|inner| inner.is::<ReaderGone>())
}

/// Sets a field to text, or if `bytes` are not UTF-8, to null with their hex in `KEY_hex`.
pub fn put_text(fields: &mut Value, key: &str, bytes: &[u8]) {
    fields[key] = json!(str::from_utf8(bytes).ok());
    if fields[key].is_null() {
        fields[format!("{key}_hex")] = json!(hex::encode(bytes));
    }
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

/// Lines of a label and a value, with the values in one column.
pub fn aligned(rows: impl IntoIterator<Item = (impl AsRef<str>, String)>) -> String {
    let rows: Vec<_> = rows.into_iter().collect();
    let width = rows.iter().map(|(label, _)| label.as_ref().len()).max().unwrap_or(0);
    let line = |(label, value): &(_, _)| format!("{:width$}  {value}", AsRef::<str>::as_ref(label));
    rows.iter().map(|row| line(row).trim_end().to_owned()).collect::<Vec<_>>().join("\n")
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
