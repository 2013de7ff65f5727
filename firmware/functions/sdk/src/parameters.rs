//! Parameters as a person types them. No message repeats a value, which may be a secret.

use alloc::{format, vec::Vec};
use core::str::FromStr;

use crate::{Result, reject};

/// Words of the form `name=value` or `name="a value"`, between spaces or on lines of their own.
pub struct Parameters<'a> {
    left: Vec<(&'a str, &'a str)>,
}

impl<'a> Parameters<'a> {
    pub(crate) fn parse(text: &'a [u8]) -> Result<Self> {
        let Some(mut rest) = str::from_utf8(text).ok().filter(|_| !text.contains(&0)) else {
            reject!("the parameters are not UTF-8");
        };
        let mut left = Vec::new();
        loop {
            rest = rest.trim_start_matches(|c: char| c.is_ascii_whitespace() || c == '\u{feff}');
            if rest.is_empty() {
                return Ok(Self { left });
            }
            let number = left.len() + 1;
            let Some((name, value, after)) = split_word(rest) else {
                reject!("parameter {number} is not name=value");
            };
            let is_quoted = matches!(rest.as_bytes().get(name.len() + 1), Some(b'"' | b'\''));
            if !is_quoted && is_typeset(value.as_bytes()) {
                reject!("parameter {number} has a typographic quote or space; use plain ones");
            }
            if left.iter().any(|(earlier, _)| *earlier == name) {
                reject!("parameter {number} repeats an earlier one");
            }
            left.push((name, value));
            rest = after;
        }
    }

    pub(crate) fn finish(self) -> Result {
        match self.left.first() {
            None => Ok(()),
            // Anything else could be the start of a key.
            Some((name, _)) if name.len() <= 12 && name.bytes().all(|c| c.is_ascii_lowercase()) => {
                reject!("unknown parameter {name}")
            }
            Some(_) => reject!("a parameter has an unknown name"),
        }
    }

    /// Takes a value as it was typed.
    pub fn text(&mut self, name: &str) -> Option<&'a str> {
        let index = self.left.iter().position(|(given, _)| *given == name)?;
        Some(self.left.remove(index).1)
    }

    /// Takes a value that may be absent.
    pub fn optional<T: FromStr>(&mut self, name: &str) -> Result<Option<T>> {
        let parse = |text: &str| text.parse().map_err(|_| format!("{name} has a bad value"));
        self.text(name).map(parse).transpose()
    }

    /// Takes a value that must be there.
    pub fn required<T: FromStr>(&mut self, name: &str) -> Result<T> {
        self.optional(name)?.ok_or_else(|| format!("{name}= is missing"))
    }

    /// Takes hexadecimal bytes that must be there.
    pub fn hex(&mut self, name: &str) -> Result<Vec<u8>> {
        let Some(text) = self.text(name) else { reject!("{name}= is missing") };
        hex::decode(text.strip_prefix("0x").unwrap_or(text))
            .map_err(|_| format!("{name} is not pairs of hex digits"))
    }

    /// Takes one of a few words, and returns what stands beside it.
    pub fn choice<T: Copy>(&mut self, name: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let Some(text) = self.text(name) else { return Ok(None) };
        match choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text)) {
            Some((_, value)) => Ok(Some(*value)),
            None => {
                let start = format!("{name} is one of:");
                Err(choices.iter().fold(start, |message, (word, _)| message + " " + word))
            }
        }
    }
}

/// The name, the value, and the text after them.
fn split_word(text: &str) -> Option<(&str, &str, &str)> {
    // Indexing a string would bring its panic message, and 5 KiB of Unicode tables, into a module.
    let word_end = |text: &str| text.bytes().take_while(|c| !c.is_ascii_whitespace()).count();
    let until = |text: &str, mark: u8| text.bytes().position(|byte| byte == mark);
    let (name, rest) = text.split_at_checked(until(text, b'=')?)?;
    let (value, after) = match rest.as_bytes() {
        [_, quote @ (b'"' | b'\''), ..] => {
            let end = 2 + until(rest.get(2..)?, *quote)?;
            (rest.get(2..end)?, rest.get(end + 1..)?)
        }
        _ => rest.get(1..)?.split_at_checked(word_end(rest) - 1)?,
    };
    let is_word = !name.is_empty() && word_end(name) == name.len() && word_end(after) == 0;
    is_word.then_some((name, value, after))
}

/// Whether a word processor has put its own quotes or spaces in place of plain ones, which would
/// silently become part of the value.
fn is_typeset(mut value: &[u8]) -> bool {
    // Guillemets, and U+2018 to U+201F.
    if matches!(value, [0xc2, 0xab | 0xbb, ..] | [0xe2, 0x80, 0x98..=0x9f, ..]) {
        return true;
    }
    loop {
        match value {
            // U+00A0, U+2000 to U+200B, U+202F and U+3000.
            [0xc2, 0xa0, ..] | [0xe2, 0x80, 0x80..=0x8b | 0xaf, ..] | [0xe3, 0x80, 0x80, ..] => {
                return true;
            }
            [_, rest @ ..] => value = rest,
            [] => return false,
        }
    }
}
