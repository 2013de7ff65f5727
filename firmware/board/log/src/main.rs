//! `osd-board-log FIRMWARE LEVEL`: turns the defmt stream on standard input into lines of text.

#![forbid(unsafe_code)]
#![deny(clippy::print_stdout, clippy::print_stderr)]

use std::io::{self, Read, Write};
use std::{env, fs};

use anyhow::{Context, Result, bail};
use defmt_decoder::{DecodeError, Table};

const LEVELS: [&str; 5] = ["off", "error", "warn", "info", "debug"];

fn rank(level: &str) -> Option<usize> {
    LEVELS.iter().position(|known| *known == level)
}

fn main() -> Result<()> {
    let arguments: Vec<_> = env::args_os().skip(1).collect();
    let [firmware, level] = &arguments[..] else { bail!("usage: osd-board-log FIRMWARE LEVEL") };
    let wanted = level.to_str().and_then(rank);
    let wanted = wanted.with_context(|| format!("the level is one of {}", LEVELS.join(", ")))?;
    let table = fs::read(firmware).map_err(Into::into).and_then(|file| Table::parse(&file));
    let table = table.and_then(|table| table.context("it has no defmt table"));
    let table = table.with_context(|| format!("cannot use {firmware:?}"))?;

    let (mut decoder, mut buffer) = (table.new_stream_decoder(), [0; 4096]);
    while let length @ 1.. = io::stdin().read(&mut buffer)? {
        decoder.received(&buffer[..length]);
        loop {
            let (time, level, text) = match decoder.decode() {
                Ok(frame) => (
                    frame.display_timestamp().map_or(String::new(), |time| time.to_string()),
                    frame.level().map_or("info", |level| level.as_str()),
                    frame.display_message().to_string(),
                ),
                Err(DecodeError::UnexpectedEof) => break,
                Err(DecodeError::Malformed) => (String::new(), "warn", "a line was lost".into()),
            };
            if rank(level).is_some_and(|rank| rank <= wanted) {
                let line = format!("board {time:>10} {:>5} {text}\n", level.to_uppercase());
                // The board must be able to go on logging when nobody reads along.
                let _ = io::stdout().write_all(line.as_bytes());
            }
        }
    }
    Ok(())
}
