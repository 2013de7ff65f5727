//! `record batch`.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail, ensure};
use clap::{Args, Parser};
use osd_initiator::protocol::record::Scope;
use osd_initiator::{Answer, Cause, Error, Limits, Sense};
use osd_program::printable;
use serde_json::{Value, json};

use super::record::{self, Read, Reset, Write};
use crate::files::Source;
use crate::output::{Report, counted};
use crate::session::Session;
use crate::{attribute, lines};

/// More than any operation has.
const MAX_WORDS: usize = 32;

/// Run reads, writes and resets in one container, all or none
///
/// Each line is a `read`, `write` or `reset` as on the command line. The data of a write is a
/// file, or starts with text:, hex: or u64:. Quote as in a shell; # starts a comment.
#[derive(Args)]
pub struct Batch {
    /// The operations, or - for standard input
    file: PathBuf,
}

#[derive(Parser)]
#[command(no_binary_name = true, disable_help_flag = true, disable_help_subcommand = true)]
enum Line {
    Read(Read),
    Write(Write),
    Reset(Reset),
}

#[derive(Clone, Copy)]
enum Kind {
    Read,
    Write,
    Reset(Scope),
}

impl Batch {
    pub fn run(self, session: &mut Session) -> Result<Report> {
        let (limits, batch) = (session.osd()?.limits(), osd_initiator::Batch::new());
        let mut builder = Builder { batch, container: None, limits, operations: 0, bytes: 0 };
        let lines = lines::parse(&self.file, session, |number, line| {
            Ok((number, builder.add(line, session)?))
        })?;

        let only_reads = lines.iter().all(|(_, kind)| matches!(kind, Kind::Read));
        let osd = if only_reads { session.osd()? } else { session.change()? };
        let answers =
            osd.batch(builder.container.unwrap_or(0), &builder.batch).map_err(|error| {
                let conflict = error.sense().filter(|sense| sense.cause == Cause::VersionConflict);
                match conflict.and_then(|sense| lines.get(usize::try_from(sense.detail).ok()?)) {
                    Some((line, _)) => anyhow!(error).context(format!("line {line}")),
                    None => error.into(),
                }
            })?;
        let results = lines.iter().zip(&answers).map(|((line, kind), answer)| {
            let (mut fields, text) = describe(*kind, answer);
            fields["line"] = json!(line);
            (fields, format!("line {line}: {text}\n"))
        });
        let (fields, text): (Vec<_>, String) = results.unzip();
        Ok(Report::new(fields.into(), text))
    }
}

struct Builder {
    batch: osd_initiator::Batch,
    container: Option<u64>,
    limits: Limits,
    operations: usize,
    bytes: u64,
}

impl Builder {
    fn add(&mut self, line: &str, session: &Session) -> Result<Kind> {
        self.operations += 1;
        if self.operations > self.limits.max_batch {
            let sense = Sense::new(Cause::BatchTooLarge).with_detail(self.limits.max_batch as u64);
            return Err(Error::from(sense).into());
        }
        let (container, kind) = match Line::try_parse_from(words(line)?).map_err(brief)? {
            Line::Read(read) => {
                let (container, records, condition) = read.parts()?;
                self.batch.read(records, condition);
                (container, Kind::Read)
            }
            Line::Write(write) => {
                let (container, records, versioning) = write.parts()?;
                let data = self.data(&write.file, session)?;
                self.batch.write(records, versioning, &data);
                (container, Kind::Write)
            }
            Line::Reset(reset) => {
                let (container, scope, condition) = reset.parts()?;
                self.batch.reset(scope, condition);
                (container, Kind::Reset(scope))
            }
        };
        let first = *self.container.get_or_insert(container);
        ensure!(
            container == first,
            "a batch stays in one container, and this one began in {first}"
        );
        Ok(kind)
    }

    fn data(&mut self, given: &Path, session: &Session) -> Result<Vec<u8>> {
        let limit = self.limits.max_data as u64;
        let text = given.as_os_str().as_bytes();
        let data = attribute::parse_literal(text).unwrap_or_else(|| {
            let path = std::ffi::OsStr::from_bytes(text.strip_prefix(b"file:").unwrap_or(text));
            Source::open(path.as_ref(), session)?.next(limit + 1)
        })?;
        self.bytes += data.len() as u64;
        ensure!(
            self.bytes <= limit,
            "the data does not fit one batch (the limit is {limit} bytes)"
        );
        Ok(data)
    }
}

fn words(line: &str) -> Result<Vec<String>> {
    let mut lexer = shlex::Shlex::new(line);
    let words: Vec<_> = lexer.by_ref().take(MAX_WORDS + 1).collect();
    ensure!(words.len() <= MAX_WORDS, "too many words for one operation");
    match lexer.had_error {
        true if line.ends_with('\\') => bail!("the line ends in a backslash"),
        true => bail!("a quote is not closed"),
        false => Ok(words),
    }
}

/// The parser's complaint, without its advice on a command line that this is not.
fn brief(error: clap::Error) -> anyhow::Error {
    match error.kind() {
        clap::error::ErrorKind::InvalidSubcommand => anyhow!("expected read, write or reset"),
        _ => anyhow!(osd_program::gist(&error)),
    }
}

fn describe(kind: Kind, answer: &Answer) -> (Value, String) {
    let mut fields = record::outcome_fields(&answer.outcome);
    let text = match kind {
        Kind::Write => record::written(&answer.outcome),
        Kind::Reset(scope) => record::was_reset(scope, &answer.outcome),
        Kind::Read => {
            fields["runs"] = answer.runs.iter().map(record::run_fields).collect();
            fields["hex"] = json!(hex::encode(&answer.data));
            let mut rest = &answer.data[..];
            let runs = answer.runs.iter().map(|run| {
                let bytes = printable(rest.split_off(..run.bytes() as usize).unwrap_or_default());
                let records = counted(run.count(), "record");
                format!("\n  {records} from {} at version {}: {bytes}", run.first, run.version)
            });
            record::summary("read", &answer.outcome) + &runs.collect::<String>()
        }
    };
    (fields, text)
}
