mod query;
mod syntax;

use osd_function::{Filter, Function, Parameters, Result, Vec, format, reject};
use query::Query;
use syntax::{BLANKS, Place, find, is_usual_separator, separates};

const MAX_RECORD: usize = 64 << 10;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// Passes on the records of delimited text whose field meets a condition, each ended by LF.
pub struct Select {
    query: Query,
    /// The line on which the current record starts.
    line: u64,
    /// The current record so far, when it spans slices or needs a closer look.
    record: Vec<u8>,
    place: Place,
    breaks_in_record: u64,
    after_cr: bool,
}

impl Function for Select {
    fn new(parameters: &mut Parameters) -> Result<Self> {
        Ok(Self {
            query: Query::new(parameters)?,
            line: 1,
            record: Vec::new(),
            place: Place::default(),
            breaks_in_record: 0,
            after_cr: false,
        })
    }
}

impl Select {
    /// Deals in place with whole records that have nothing unusual, and returns the rest.
    fn take_plain<'a>(&mut self, mut input: &'a [u8], output: &mut Vec<u8>) -> &'a [u8] {
        let Some(separator) = self.query.separator.filter(|separator| *separator != BLANKS) else {
            return input;
        };
        let mut lines = 0;
        loop {
            let length = find(input, [b'\n', b'\r', b'"']);
            let rest = match input.split_at(length) {
                // The first byte may belong to a byte-order mark, or to an empty row.
                ([0xef | 0xfe | 0xff | b' ' | b'\t' | b',' | b';', ..], _) => break,
                ([first, ..], _) if *first == separator => break,
                (_, [b'\n', rest @ ..] | [b'\r', b'\n', rest @ ..]) if length <= MAX_RECORD => rest,
                _ => break,
            };
            let Some(wanted) = self.query.wants_plain(input, length, separator) else { break };
            if wanted {
                output.extend_from_slice(&input[..length]);
                output.push(b'\n');
            }
            (lines, input) = (lines + 1, rest);
        }
        self.line += lines;
        input
    }

    /// Goes on with one record of any kind, and returns what follows it.
    fn take_any<'a>(&mut self, input: &'a [u8], output: &mut Vec<u8>) -> Result<&'a [u8]> {
        let separator = self.query.separator;
        let separates = |byte| separator.map_or(is_usual_separator(byte), |it| separates(it, byte));
        for (index, &byte) in input.iter().enumerate() {
            let ends_crlf = core::mem::replace(&mut self.after_cr, byte == b'\r') && byte == b'\n';
            match byte {
                b'\n' if ends_crlf && self.record.is_empty() => return Ok(&input[index + 1..]),
                b'\n' if ends_crlf => continue,
                b'\n' | b'\r' if self.place != Place::Quoted => {
                    self.end_record(output)?;
                    return Ok(&input[index + 1..]);
                }
                _ if self.record.len() == MAX_RECORD && self.place == Place::Quoted => {
                    reject!("a quote is not closed")
                }
                _ if self.record.len() == MAX_RECORD => reject!("longer than 64 KiB"),
                b'\n' | b'\r' => {
                    self.breaks_in_record += 1;
                    self.record.push(b'\n');
                }
                _ => self.record.push(byte),
            }
            self.place = self.place.after(byte, separates);
            // Joining files leaves marks at the start of later lines too.
            if byte == BYTE_ORDER_MARK[2] && self.record == BYTE_ORDER_MARK {
                self.record.clear();
                self.place = Place::default();
            }
        }
        Ok(&[])
    }

    fn end_record(&mut self, output: &mut Vec<u8>) -> Result {
        if self.place == Place::Quoted {
            reject!("a quote is not closed");
        }
        if self.query.wants(&self.record)? {
            output.extend_from_slice(&self.record);
            output.push(b'\n');
        }
        self.line += 1 + core::mem::take(&mut self.breaks_in_record);
        self.record.clear();
        self.place = Place::default();
        Ok(())
    }
}

impl Filter for Select {
    fn filter(&mut self, mut input: &[u8], output: &mut Vec<u8>) -> Result {
        while !input.is_empty() {
            if self.query.started && self.record.is_empty() && !self.after_cr {
                input = self.take_plain(input, output);
            }
            input =
                self.take_any(input, output).map_err(|why| format!("line {}: {why}", self.line))?;
        }
        Ok(())
    }

    fn finish(&mut self, output: &mut Vec<u8>) -> Result {
        self.end_record(output).map_err(|why| format!("line {}: {why}", self.line))
    }
}
